//! The re-entrant nested loop over flushed blocks. It can stop after any step and go on later.
//!
//! The first `joined` blocks of each input have all met. The outer input's next few blocks are
//! joined with that many inner blocks, and then count as joined. When the outer input has no new block,
//! the inputs swap roles.

use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::output::Output;
use crate::spec::{Both, Side};
use crate::storage::{Piece, Pile, Reservation};
use crate::task::Context;
use crate::task::sorted::{Segment, Sweep};

/// The size of the outer blocks together, where the budget allows.
const OUTER_UNITS: usize = 6;

/// A sorted block, with the earliest departure and the latest arrival among its rows.
struct Block {
    segment: Segment,
    departed: u64,
    latest_arrival: u64,
}

impl Block {
    fn may_match(&self, other: &Self) -> bool {
        (self.latest_arrival > other.departed || other.latest_arrival > self.departed)
            && self.segment.reaches(&other.segment.first)
            && other.segment.reaches(&self.segment.first)
    }
}

/// Consecutive outer blocks, which are read and merged when the first inner block needs them.
struct Outer {
    end: usize,
    rows: Option<Rows>,
    _memory: Reservation,
}

pub(super) struct Reactive {
    blocks: Both<Vec<Block>>,
    joined: Both<usize>,
    outer: Side,
    /// The outer blocks being joined, and the next inner block.
    loaded: Option<Outer>,
    inner: usize,
    sweep: Option<Sweep>,
}

impl Default for Reactive {
    fn default() -> Self {
        Self {
            blocks: Both::default(),
            joined: Both::default(),
            outer: Side::Left,
            loaded: None,
            inner: 0,
            sweep: None,
        }
    }
}

/// The last two columns of a block.
fn stamps(rows: &Rows) -> (&[u64], &[u64]) {
    (rows.words(rows.columns().len() - 2), rows.last_words())
}

impl Reactive {
    pub fn add(&mut self, context: &Context, side: Side, rows: &Rows, piece: Piece) {
        let (arrivals, departures) = stamps(rows);
        let segment = Segment::new(context.order(), rows, 0..rows.len(), piece);
        let latest_arrival = arrivals.iter().copied().max().unwrap_or(0);
        self.blocks[side].push(Block { segment, departed: departures[0], latest_arrival });
    }

    /// Says whether there was anything to do.
    pub fn step(&mut self, context: &Context, out: &mut Output) -> Result<bool> {
        if let Some(sweep) = &mut self.sweep {
            sweep.step(out, |rows, pairs| {
                let [(left_in, left_out), (right_in, right_out)] = rows.0.map(stamps);
                pairs.retain(|l, r| left_in[l] > right_out[r] || right_in[r] > left_out[l]);
            })?;
            self.sweep.take_if(|sweep| sweep.is_done());
            return Ok(true);
        }
        if self.joined[self.outer] == self.blocks[self.outer].len() {
            self.outer = self.outer.other();
        }
        let (outer, inner) = (self.outer, self.outer.other());
        let waiting = &self.blocks[outer][self.joined[outer]..];
        if waiting.is_empty() {
            return Ok(false);
        }
        let pile = |blocks: &[Block]| {
            blocks.iter().map(|block| block.segment.piece.clone()).collect::<Pile>()
        };
        let loaded = self.loaded.get_or_insert_with(|| {
            // Merging holds the rows three times over. Memory beyond the workspace is only free at the end.
            let mut memory = context.budget.reservation();
            memory.try_resize(3 * OUTER_UNITS * context.unit);
            let (most, pile) = (context.unit.max(memory.bytes() / 3), pile(waiting));
            Outer {
                end: self.joined[outer] + pile.run_end(0..waiting.len(), |_, bytes| bytes <= most),
                rows: None,
                _memory: memory,
            }
        });
        let blocks = &self.blocks[outer][self.joined[outer]..loaded.end];
        let may_match =
            |index: &usize| blocks.iter().any(|block| block.may_match(&self.blocks[inner][*index]));
        let Some(next) = (self.inner..self.joined[inner]).find(may_match) else {
            (self.joined[outer], self.inner, self.loaded) = (loaded.end, 0, None);
            return Ok(true);
        };
        let rows = loaded
            .rows
            .take()
            .map_or_else(|| context.order().merge(&[Piece::load(pile(blocks).pieces())?]), Ok)?;
        let inner_rows =
            Piece::load(std::slice::from_ref(&self.blocks[inner][next].segment.piece))?;
        self.sweep = Some(Sweep::new(Both::with(outer, rows.clone(), inner_rows), out));
        (loaded.rows, self.inner) = (Some(rows), next + 1);
        Ok(true)
    }

    /// After the last step: settles one block, and says whether there was one.
    pub fn settle(&mut self, out: &mut Output) -> Result<bool> {
        for side in Side::BOTH {
            if out.plan().join_type.returns_unmatched(side)
                && let Some(block) = self.blocks[side].pop()
            {
                self.joined[side] = self.blocks[side].len();
                out.settle(side, &Piece::load(&[block.segment.piece])?);
                return Ok(true);
            }
        }
        Ok(false)
    }
}
