//! The re-entrant nested loop over flushed blocks. It can stop after any step and go on later.
//!
//! The first `joined` blocks of each input have all met. The outer input's next block is joined
//! with that many inner blocks, and then counts as joined. When the outer input has no new block,
//! the inputs swap roles.

use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::output::Output;
use crate::spec::{Both, Side};
use crate::storage::Piece;
use crate::task::Context;
use crate::task::sorted::{Segment, Sweep};

/// A sorted block, with the earliest departure and the latest arrival among its rows.
struct Block {
    segment: Segment,
    departed: u64,
    latest_arrival: u64,
}

pub(super) struct Reactive {
    blocks: Both<Vec<Block>>,
    joined: Both<usize>,
    outer: Side,
    /// The outer block while it is loaded, and the next inner block.
    loaded: Option<Rows>,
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
    pub fn step(&mut self, out: &mut Output) -> Result<bool> {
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
        let Some(block) = self.blocks[outer].get(self.joined[outer]) else { return Ok(false) };
        let may_match = |other: &Block| {
            (block.latest_arrival > other.departed || other.latest_arrival > block.departed)
                && block.segment.reaches(&other.segment.first)
                && other.segment.reaches(&block.segment.first)
        };
        let Some(next) =
            (self.inner..self.joined[inner]).find(|&index| may_match(&self.blocks[inner][index]))
        else {
            (self.joined[outer], self.inner, self.loaded) = (self.joined[outer] + 1, 0, None);
            return Ok(true);
        };
        let load = |block: &Block| Piece::load(std::slice::from_ref(&block.segment.piece));
        let rows = self.loaded.take().map_or_else(|| load(block), Ok)?;
        self.sweep = Some(Sweep::new(
            Both::with(outer, rows.clone(), load(&self.blocks[inner][next])?),
            out,
        ));
        (self.loaded, self.inner) = (Some(rows), next + 1);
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
