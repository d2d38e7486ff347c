//! The re-entrant nested loop over flushed blocks. It can stop after any step and go on later.
//!
//! The first `joined` blocks of each input have all met. The outer input's next few blocks are
//! joined with that many inner blocks, and then count as joined. When the outer input has no new
//! block, the inputs swap roles.

use crate::error::Result;
use crate::join::classic::stamps::{Moment, Stay};
use crate::join::shared::JoinContext;
use crate::join::shared::sorted::Sweep;
use crate::memory::Reservation;
use crate::output::Output;
use crate::row::{Annotation, Rows};
use crate::side::{Both, Side};
use crate::spill::{BlockList, BlockRef, Segment};

/// How many morsels of outer blocks are joined at once, if the budget allows.
const OUTER_MORSELS: usize = 6;

/// A sorted block, with the earliest departure and the latest arrival among its rows.
struct FlushedBlock {
    segment: Segment,
    departed: Moment,
    latest_arrival: Moment,
}

impl FlushedBlock {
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
    blocks: Both<Vec<FlushedBlock>>,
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

/// The time that each of `rows` spent in memory, by row number.
fn stays(rows: &Rows) -> impl Fn(usize) -> Stay {
    let arrivals = rows.expect_annotation(Annotation::Arrival);
    let departures = rows.expect_annotation(Annotation::Departure);
    |row| Stay { arrived: arrivals[row], departed: departures[row] }
}

impl Reactive {
    pub fn add(&mut self, context: &JoinContext, side: Side, rows: &Rows, block_ref: BlockRef) {
        let stay = stays(rows);
        let segment = Segment::new(context.order(), rows, 0..rows.len(), block_ref);
        let latest_arrival = (0..rows.len()).map(|row| stay(row).arrived).max().unwrap_or(0);
        self.blocks[side].push(FlushedBlock {
            segment,
            departed: stay(0).departed,
            latest_arrival,
        });
    }

    /// Says whether there was anything to do.
    pub fn step(&mut self, context: &JoinContext, out: &mut Output) -> Result<bool> {
        if let Some(sweep) = &mut self.sweep {
            sweep.step(out, |rows, pairs| {
                let [left, right] = rows.0.map(stays);
                pairs.retain(|l, r| !left(l).overlaps(right(r)));
            })?;
            self.sweep.take_if(|sweep| sweep.is_done());
            return Ok(true);
        }
        if self.joined[self.outer] == self.blocks[self.outer].len() {
            self.outer = self.outer.other();
        }
        let outer = self.outer;
        let inner = self.outer.other();
        let waiting = &self.blocks[outer][self.joined[outer]..];
        if waiting.is_empty() {
            return Ok(false);
        }
        let list = |blocks: &[FlushedBlock]| {
            blocks.iter().map(|block| block.segment.block_ref.clone()).collect::<BlockList>()
        };
        let loaded = self.loaded.get_or_insert_with(|| {
            // Merging holds the rows three times over. Memory beyond the workspace is only free at
            // the end.
            let mut memory = context.budget.reservation();
            memory.try_resize(3 * OUTER_MORSELS * context.morsel_bytes);
            let most = context.morsel_bytes.max(memory.bytes() / 3);
            let list = list(waiting);
            Outer {
                end: self.joined[outer] + list.run_end(0..waiting.len(), |_, bytes| bytes <= most),
                rows: None,
                _memory: memory,
            }
        });
        let blocks = &self.blocks[outer][self.joined[outer]..loaded.end];
        let may_match =
            |index: &usize| blocks.iter().any(|block| block.may_match(&self.blocks[inner][*index]));
        let Some(next) = (self.inner..self.joined[inner]).find(may_match) else {
            self.joined[outer] = loaded.end;
            self.inner = 0;
            self.loaded = None;
            return Ok(true);
        };
        let rows = loaded.rows.take().map_or_else(
            || context.order().merge(&[BlockRef::load(list(blocks).block_refs())?]),
            Ok,
        )?;
        let inner_rows =
            BlockRef::load(std::slice::from_ref(&self.blocks[inner][next].segment.block_ref))?;
        self.sweep = Some(Sweep::new(Both::with(outer, rows.clone(), inner_rows), out));
        loaded.rows = Some(rows);
        self.inner = next + 1;
        Ok(true)
    }

    /// After the last step: emits the unmatched rows of one block, and says whether there was one.
    pub fn emit_unmatched(&mut self, out: &mut Output) -> Result<bool> {
        for side in Side::BOTH {
            if out.plan().join_type.returns_unmatched(side)
                && let Some(block) = self.blocks[side].pop()
            {
                self.joined[side] = self.blocks[side].len();
                out.emit_unmatched(side, &BlockRef::load(&[block.segment.block_ref])?);
                return Ok(true);
            }
        }
        Ok(false)
    }
}
