//! `block-nested-loop`: every pair of rows is tested, in a square of blocks that widens.
//!
//! A block is *old* once it has met all old blocks of the other input. A round takes the fresh
//! blocks of one input as a strip in memory, reads the other input's old blocks past it, and makes
//! the strip old. So every pair comes out once. While all fits in memory a strip is one block;
//! after that it fills the memory, which makes the fewest reads. After the block ripple join of
//! Haas and Hellerstein (1999).
//!
//! One worker reads the inputs and runs the rounds. All workers test the pairs of blocks.

mod pairs;

use std::collections::VecDeque;
use std::sync::Arc;

use self::pairs::PairTester;
use crate::error::Result;
use crate::join::shared::{JoinAlgorithm, JoinContext};
use crate::memory::ReservedBatch;
use crate::operator::Progress;
use crate::output::Output;
use crate::row::{Pending, Rows};
use crate::side::{Both, Side};
use crate::spill::BlockRef;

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
    tester: PairTester,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Vec<Box<dyn JoinAlgorithm>> {
    let queue = Arc::default();
    let first: Box<dyn JoinAlgorithm> = Box::new(NestedLoops {
        context: Arc::clone(context),
        pending: Both::default(),
        fresh: Both::default(),
        old: Both::default(),
        arrived: Both::default(),
        ended: Both::default(),
        filling: None,
        round: None,
        finished: VecDeque::new(),
        tester: PairTester::new(&queue),
    });
    let others = (1..context.workers).map(|_| Box::new(PairTester::new(&queue)) as _);
    std::iter::once(first).chain(others).collect()
}

struct StripPass {
    side: Side,
    strip: Vec<Arc<ReservedBatch>>,
    /// How many pairs of an old block and a block of the strip have been offered.
    begun: usize,
    passing: Option<Rows>,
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

    /// Offers the next pair of `round` if a worker is free for it, and says whether it did.
    fn offer(&self, round: &mut StripPass) -> Result<bool> {
        let block = round.begun / round.strip.len();
        let place = round.begun % round.strip.len();
        let Some(block_ref) = self.old[round.side.other()].get(block) else { return Ok(false) };
        if self.unfinished_pairs() >= self.context.workers {
            return Ok(false);
        }
        let passing = match round.passing.take().filter(|_| place > 0) {
            Some(rows) => rows,
            None => BlockRef::load(std::slice::from_ref(block_ref))?,
        };
        let pair = Both::with(round.side, round.strip[place].rows.clone(), passing.clone());
        self.tester.queue.lock().waiting.push_back(pair);
        round.passing = Some(passing);
        round.begun += 1;
        Ok(true)
    }

    fn unfinished_pairs(&self) -> usize {
        let queue = self.tester.queue.lock();
        queue.waiting.len() + queue.running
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
                self.round = Some(StripPass { side, strip, begun: 0, passing: None });
                return Ok(Progress::Busy);
            }
        }
        Ok(if self.ended == Both([true; 2]) {
            self.tester.queue.lock().is_closed = true;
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
        if !self.offer(&mut round)? && !self.tester.test(out)? {
            let all = round.strip.len() * self.old[round.side.other()].len();
            if round.begun == all && self.unfinished_pairs() == 0 {
                return self.retire(round).map(|()| Progress::Busy);
            }
            self.round = Some(round);
            return Ok(Progress::Blocked);
        }
        let room = round.strip.iter().all(|batch| batch.is_reserved()) && !self.is_full();
        self.round = Some(round);
        Ok(if stalled && room { Progress::AcceptsInput(self.preferred()) } else { Progress::Busy })
    }
}
