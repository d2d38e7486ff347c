//! Joins two sorted blocks in memory, and hands the output exactly the pairs of one group whose
//! extents overlap in every dimension.

use crate::error::Result;
use crate::kernel::pairs::Pairs;
use crate::kernel::strings::Packed;
use crate::kernel::sweep::{Line, RangeCursor, SweepCursor};
use crate::output::Output;
use crate::row::{Order, Rows};
use crate::side::{Both, Side};

pub(crate) struct Sweep {
    rows: Both<Rows>,
    /// When the groups are byte strings, these numbers stand in for them.
    ranks: Option<Both<Vec<u64>>>,
    cursor: Cursor,
    /// A semi, anti or mark join first skims, and then sweeps only the rows still without a match.
    skimming: Option<Side>,
    /// Whether an extent is inverted, once a pair has made that matter.
    inverted: Option<bool>,
}

enum Cursor {
    General(SweepCursor),
    OneDimension(RangeCursor),
}

impl Cursor {
    fn new(order: Order, skimming: Option<Side>) -> Self {
        match skimming {
            Some(tested) => Self::General(SweepCursor::skimming(tested)),
            None if order.dimensions == 1 => Self::OneDimension(RangeCursor::default()),
            None => Self::General(SweepCursor::default()),
        }
    }
}

impl Sweep {
    pub fn new(rows: Both<Rows>, out: &Output) -> Self {
        let order = out.plan().layout.order();
        let skimming = out.plan().join_type.tested();
        let cursor = Cursor::new(order, skimming);
        Self { ranks: ranks(order, &rows), rows, cursor, skimming, inverted: None }
    }

    fn is_at_end(&self) -> bool {
        let rows = Both::from_fn(|side| self.rows[side].len());
        match &self.cursor {
            Cursor::General(cursor) => cursor.is_done(rows),
            Cursor::OneDimension(cursor) => cursor.is_done(rows),
        }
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
        let room = || Both::from_fn(|side| Vec::with_capacity(limit.min(4 * rows[side].len())));
        let mut pairs;
        match &mut self.cursor {
            Cursor::OneDimension(cursor) => pairs = cursor.advance(lines, limit),
            Cursor::General(cursor) if order.dimensions < 2 => {
                pairs = room();
                cursor.advance(lines, limit, &mut pairs, |_, _| true);
            }
            Cursor::General(cursor) => {
                let others: Vec<_> = (1..order.dimensions)
                    .map(|dimension| rows.0.map(|rows| order.extent(rows, dimension)))
                    .collect();
                let overlap = |l: usize, r: usize| {
                    others
                        .iter()
                        .all(|[left, right]| (left.0[l] <= right.1[r]) & (right.0[r] <= left.1[l]))
                };
                pairs = room();
                cursor.advance(lines, limit, &mut pairs, overlap);
            }
        }
        // A few pairs are tested sooner than all extents are.
        let is_few = 16 * pairs[Side::Left].len() < rows.iter().map(|rows| rows.len()).sum();
        let inverted = || lines.iter().any(Line::has_inverted_extent);
        if order.dimensions > 0 && (is_few || *self.inverted.get_or_insert_with(inverted)) {
            let [left, right] = lines.0;
            pairs
                .retain(|l, r| (left.lows[l] <= right.highs[r]) & (right.lows[r] <= left.highs[l]));
        }
        if out.plan().join_type.tested().is_none() {
            skip(rows, &mut pairs);
        }
        out.candidates(rows, pairs)?;

        if let Some(side) = self.skimming.filter(|_| self.is_at_end()) {
            let unmatched = out.unmatched(side, &self.rows[side]);
            self.rows[side] = self.rows[side].gather(unmatched)?;
            self.ranks = ranks(order, &self.rows);
            self.cursor = Cursor::new(order, None);
            self.skimming = None;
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
