//! Joins two sorted blocks in memory, and hands the pairs to the output.

use crate::error::Result;
use crate::kernel::pairs::Pairs;
use crate::kernel::strings::Packed;
use crate::kernel::sweep::{Line, SweepCursor};
use crate::output::Output;
use crate::row::{Order, Rows};
use crate::side::{Both, Side};

pub(crate) struct Sweep {
    rows: Both<Rows>,
    /// When the groups are byte strings, these numbers stand in for them.
    ranks: Option<Both<Vec<u64>>>,
    cursor: SweepCursor,
    /// A semi, anti or mark join first skims, and then sweeps only the rows still without a match.
    skimming: Option<Side>,
}

impl Sweep {
    pub fn new(rows: Both<Rows>, out: &Output) -> Self {
        let skimming = out.plan().join_type.tested();
        let cursor = skimming.map_or_else(SweepCursor::default, SweepCursor::skimming);
        Self { ranks: ranks(out.plan().layout.order(), &rows), rows, cursor, skimming }
    }

    fn is_at_end(&self) -> bool {
        self.cursor.is_done(Both::from_fn(|side| self.rows[side].len()))
    }

    pub fn is_done(&self) -> bool {
        self.is_at_end() && self.skimming.is_none()
    }

    /// Finds about one batch of pairs. `skip` drops those that have been returned before. It is not
    /// called for a semi, anti or mark join, where a repeated pair does no harm.
    pub fn step(
        &mut self,
        out: &mut Output,
        skip: impl FnOnce(Both<&Rows>, &mut Pairs),
    ) -> Result<()> {
        let order = out.plan().layout.order();
        let rows = Both::from_fn(|side| &self.rows[side]);
        let lines = Both::from_fn(|side| {
            let groups = self.ranks.as_ref().map_or(rows[side].norm_keys(), |ranks| &ranks[side]);
            let (lows, highs) = order.keys(rows[side]).extent.unwrap_or((groups, groups));
            Line { groups, lows, highs }
        });
        let limit = out.pairs_at_once(0);
        let mut pairs = Both::from_fn(|side| Vec::with_capacity(limit.min(4 * rows[side].len())));
        if order.dimensions < 2 {
            self.cursor.advance(lines, limit, &mut pairs, |_, _| true);
        } else {
            let others: Vec<_> = (1..order.dimensions)
                .map(|dimension| rows.0.map(|rows| order.extent(rows, dimension)))
                .collect();
            let overlap = |l: usize, r: usize| {
                others
                    .iter()
                    .all(|[left, right]| (left.0[l] <= right.1[r]) & (right.0[r] <= left.1[l]))
            };
            self.cursor.advance(lines, limit, &mut pairs, overlap);
        }
        if out.plan().join_type.tested().is_none() {
            skip(rows, &mut pairs);
        }
        out.candidates(rows, pairs)?;

        if let Some(side) = self.skimming.filter(|_| self.is_at_end()) {
            let unmatched = out.unmatched(side, &self.rows[side]);
            self.rows[side] = self.rows[side].gather(unmatched)?;
            (self.ranks, self.cursor, self.skimming) =
                (ranks(order, &self.rows), SweepCursor::default(), None);
        }
        Ok(())
    }
}

/// Numbers the distinct keys of both blocks in order.
fn ranks(order: Order, rows: &Both<Rows>) -> Option<Both<Vec<u64>>> {
    let keys: Both<Packed<'_>> =
        Both([order.keys(&rows[Side::Left]).bytes?, order.keys(&rows[Side::Right]).bytes?]);
    let mut ranks = Both::from_fn(|side| Vec::with_capacity(rows[side].len()));
    let next = |side: Side, ranks: &Vec<u64>| {
        (ranks.len() < rows[side].len()).then(|| keys[side].value(ranks.len()))
    };
    let mut rank = 0;
    while let Some(least) = Side::BOTH.into_iter().filter_map(|side| next(side, &ranks[side])).min()
    {
        for side in Side::BOTH {
            while next(side, &ranks[side]) == Some(least) {
                ranks[side].push(rank);
            }
        }
        rank += 1;
    }
    Some(ranks)
}
