//! `block-nested-loop`: every pair of rows is tested, in a square of blocks that widens.
//!
//! A block is *old* once it has met all old blocks of the other input. A round takes the fresh
//! blocks of one input as a strip in memory, reads the other input's old blocks past it, and makes
//! the strip old. So every pair comes out once. While all fits in memory a strip is one block;
//! after that it fills the memory, which makes the fewest reads. After the block ripple join of
//! Haas and Hellerstein (1999).

use std::collections::VecDeque;
use std::sync::Arc;

use crate::error::Result;
use crate::join::shared::{JoinAlgorithm, JoinContext};
use crate::memory::ReservedBatch;
use crate::operator::Progress;
use crate::output::Output;
use crate::row::{Pending, Rows};
use crate::side::{Both, Side};
use crate::spill::BlockRef;

/// Normalised keys compared in one step.
const WORK: usize = 1 << 20;

struct NestedLoops {
    context: Arc<JoinContext>,
    pending: Both<Pending>,
    fresh: Both<Vec<Arc<ReservedBatch>>>,
    old: Both<Vec<BlockRef>>,
    arrived: Both<u64>,
    ended: Both<bool>,
    /// The input whose strip is filling, once blocks have gone to disk.
    filling: Option<Side>,
    round: Option<StripPass>,
    /// Blocks that will meet no more rows.
    finished: VecDeque<(Side, BlockRef)>,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    Box::new(NestedLoops {
        context: Arc::clone(context),
        pending: Both::default(),
        fresh: Both::default(),
        old: Both::default(),
        arrived: Both::default(),
        ended: Both::default(),
        filling: None,
        round: None,
        finished: VecDeque::new(),
    })
}

struct StripPass {
    side: Side,
    strip: Vec<Arc<ReservedBatch>>,
    /// How many pairs of an old block and a block of the strip have been started.
    begun: usize,
    passing: Option<Rows>,
    loops: Option<RowLoops>,
}

/// The pairs of two blocks. The inner rows of a semi, anti or mark join drop out as they match.
struct RowLoops {
    rows: Both<Rows>,
    inner_side: Side,
    inner: Vec<u32>,
    /// The next outer row, and where in `inner` it goes on.
    next: (usize, usize),
}

impl RowLoops {
    fn new(rows: Both<Rows>, out: &mut Output) -> Self {
        let tested = out.plan().join_type.tested();
        let inner_side = tested.unwrap_or(rows.least(Rows::len).other());
        let inner = match tested {
            Some(side) => out.unmatched(side, &rows[side]),
            None => (0..rows[inner_side].len() as u32).collect(),
        };
        Self { rows, inner_side, inner, next: (0, 0) }
    }

    fn is_done(&self) -> bool {
        self.inner.is_empty() || self.next.0 == self.rows[self.inner_side.other()].len()
    }

    fn step(&mut self, out: &mut Output) -> Result<()> {
        let (side, limit) = (self.inner_side, out.pairs_at_once(0));
        let (inner_keys, outer_keys) =
            (self.rows[side].norm_keys(), self.rows[side.other()].norm_keys());
        let (mut inner, mut outer, mut work) = (Vec::new(), Vec::new(), 0);
        while !self.is_done() && inner.len() < limit && work < WORK {
            let ((row, start), norm_key) = (self.next, outer_keys[self.next.0]);
            let end = self.inner.len().min(start + limit);
            let some = &self.inner[start..end];
            // A slice of normalised keys is searched with vector instructions, and most have no
            // match.
            if inner_keys[some[0] as usize..=some[some.len() - 1] as usize].contains(&norm_key) {
                inner.extend(some.iter().filter(|&&other| inner_keys[other as usize] == norm_key));
                outer.resize(inner.len(), row as u32);
            }
            work += some.len() + 16;
            self.next = if end == self.inner.len() { (row + 1, 0) } else { (row, end) };
        }
        out.candidates(Both::from_fn(|side| &self.rows[side]), Both::with(side, inner, outer))?;
        if out.plan().join_type.tested().is_some() && !self.is_done() {
            let resume = self.inner[self.next.1];
            out.with_marks(side, &self.rows[side], |marks| {
                self.inner.retain(|&row| !marks.has_matched(row))
            });
            self.next.1 = self.inner.partition_point(|&row| row < resume);
            if self.next.1 == self.inner.len() {
                self.next = (self.next.0 + 1, 0);
            }
        }
        Ok(())
    }
}

impl NestedLoops {
    fn close_block(&mut self, side: Side) -> Result<()> {
        if let Some(rows) = self.pending[side].take()? {
            self.fresh[side]
                .push(ReservedBatch::new(self.context.assign_row_ids(side, rows.compact()?)?));
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        let reserved = |batch: &Arc<ReservedBatch>| {
            batch.try_reserve(&self.context.budget, batch.rows.bytes())
        };
        !self.fresh.iter().flatten().all(reserved)
    }

    fn preferred(&self) -> Side {
        self.filling.unwrap_or(self.context.behind(self.arrived))
    }

    /// Does one step of `round`, and says whether there is more to do.
    fn widen(&self, round: &mut StripPass, out: &mut Output) -> Result<bool> {
        if let Some(loops) = round.loops.as_mut().filter(|loops| !loops.is_done()) {
            return loops.step(out).map(|()| true);
        }
        let (block, place) = (round.begun / round.strip.len(), round.begun % round.strip.len());
        let Some(block_ref) = self.old[round.side.other()].get(block) else { return Ok(false) };
        let passing = match round.passing.take().filter(|_| place > 0) {
            Some(rows) => rows,
            None => BlockRef::load(std::slice::from_ref(block_ref))?,
        };
        round.loops = Some(RowLoops::new(
            Both::with(round.side, round.strip[place].rows.clone(), passing.clone()),
            out,
        ));
        (round.passing, round.begun) = (Some(passing), round.begun + 1);
        Ok(true)
    }

    /// Makes the blocks of a strip old. Old blocks stay in memory until the budget first runs out.
    fn retire(&mut self, StripPass { side, strip, .. }: StripPass) -> Result<()> {
        let full = !strip.iter().all(|batch| batch.is_reserved());
        self.old[side].extend(strip.into_iter().map(BlockRef::from));
        if self.is_complete(side.other()) {
            return Ok(());
        }
        if full || self.filling.is_some() {
            self.filling = Some(self.context.behind(self.arrived));
            for side in Side::BOTH {
                for block_ref in &mut self.old[side] {
                    if let BlockRef::Memory(batch, _) = block_ref {
                        *block_ref = self.context.disk.write(side, &batch.rows)?.into();
                    }
                }
            }
        }
        Ok(())
    }

    /// Whether all rows of `side` are old.
    fn is_complete(&self, side: Side) -> bool {
        self.ended[side] && self.fresh[side].is_empty()
    }

    fn find_work(&mut self, stalled: bool) -> Result<Progress> {
        for side in Side::BOTH {
            if self.is_complete(side.other()) && !self.old[side].is_empty() {
                let emits_unmatched = self.context.plan.join_type.returns_unmatched(side);
                self.finished.extend(
                    self.old[side]
                        .drain(..)
                        .filter(|_| emits_unmatched)
                        .map(|block_ref| (side, block_ref)),
                );
                return Ok(Progress::Busy);
            }
        }
        for side in Side::BOTH {
            if stalled && !self.is_full() {
                self.close_block(side)?;
            }
            let full = self.is_full();
            let due = full || stalled || self.filling.is_none() || self.ended[side];
            if due && !self.fresh[side].is_empty() {
                let strip = std::mem::take(&mut self.fresh[side]);
                self.round = Some(StripPass { side, strip, begun: 0, passing: None, loops: None });
                return Ok(Progress::Busy);
            }
        }
        Ok(if self.ended == Both([true; 2]) {
            Progress::Done
        } else {
            Progress::NeedsInput(self.preferred())
        })
    }
}

impl JoinAlgorithm for NestedLoops {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        if !self.pending[side].has_room_for(&rows, self.context.morsel_bytes) {
            self.close_block(side)?;
        }
        self.arrived[side] += rows.len() as u64;
        self.pending[side].push(rows)?;
        // Blocks start small, so that the first rows come at once.
        if self.pending[side].rows() as u64 >= (self.arrived[side] / 4).min(8192) {
            self.close_block(side)?;
        }
        Ok(())
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.ended[side] = true;
        self.close_block(side)
    }

    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress> {
        if let Some((side, block_ref)) = self.finished.pop_front() {
            out.emit_unmatched(side, &BlockRef::load(&[block_ref])?);
            return Ok(Progress::Busy);
        }
        let Some(mut round) = self.round.take() else { return self.find_work(stalled) };
        if !self.widen(&mut round, out)? {
            return self.retire(round).map(|()| Progress::Busy);
        }
        let room = round.strip.iter().all(|batch| batch.is_reserved()) && !self.is_full();
        self.round = Some(round);
        Ok(if stalled && room { Progress::AcceptsInput(self.preferred()) } else { Progress::Busy })
    }
}
