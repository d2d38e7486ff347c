//! `progressive-sweep`: sorted runs, joined in growing rounds by all workers, for any condition.
//!
//! Workers sort arriving rows into runs. A run is *old* once it has met all old runs of the other
//! input. A round joins new × all and old × new, and makes them all old, so every pair comes out
//! once. It is cut into key ranges, and a pair belongs to the range in which its later row starts.
//! Rounds double as the joined sample of PMSJ does, and a stall starts one at once. A round
//! that a stall has started gives way to input after every step.

mod runs;
mod scheduler;

use std::sync::Arc;

use self::scheduler::{Share, SweepScheduler, Ticket};
use super::lock::TimedLock;
use crate::error::Result;
use crate::join::shared::sorted::Merge;
use crate::join::shared::{JoinAlgorithm, JoinContext, Task};
use crate::operator::Progress;
use crate::output::Output;
use crate::row::{Pending, Rows};
use crate::side::{Both, Side};
use crate::spill::BlockRef;

/// The most rows sorted at once; more would leave the second-level cache.
const CHUNK_ROWS: u64 = 64 << 10;
/// Steps between two looks at the input, in a job that began while input was arriving.
const STEPS_PER_LOOK: u64 = 32;

pub(crate) fn start(context: &Arc<JoinContext>) -> Vec<Box<dyn JoinAlgorithm>> {
    let scheduler = Arc::new(TimedLock::new(SweepScheduler::new(context), &context.metrics));
    let worker = |_| {
        let context = Arc::clone(context);
        let scheduler = Arc::clone(&scheduler);
        Box::new(ProgressiveSweep {
            context,
            scheduler,
            pending: Both::default(),
            merges: Vec::new(),
            steps: 0,
        }) as Box<dyn JoinAlgorithm>
    };
    (0..context.workers).map(worker).collect()
}

struct ProgressiveSweep {
    context: Arc<JoinContext>,
    scheduler: Arc<TimedLock<SweepScheduler>>,
    pending: Both<Pending>,
    /// The share that it works on is the last. One before it has been put aside for a flush.
    merges: Vec<(Ticket, Box<Merge>)>,
    steps: u64,
}

impl ProgressiveSweep {
    fn publish(&mut self, side: Side) -> Result<()> {
        let Some(rows) = self.pending[side].take_sorted(self.context.order())? else {
            return Ok(());
        };
        let sorted = self.context.assign_row_ids(side, rows)?;
        self.scheduler.lock().publish(side, sorted);
        Ok(())
    }
}

impl JoinAlgorithm for ProgressiveSweep {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        let stored = self.scheduler.lock().note_arrival(side, rows.len());
        if !self.pending[side].has_room_for(&rows, self.context.morsel_bytes) {
            self.publish(side)?;
        }
        self.pending[side].push(rows)?;
        if self.pending[side].rows() as u64 >= CHUNK_ROWS.min(stored / 4) {
            self.publish(side)
        } else {
            Ok(())
        }
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.publish(side)?;
        self.scheduler.lock().end(side);
        Ok(())
    }

    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress> {
        if self.merges.last().is_some_and(|(ticket, _)| !ticket.is_flush)
            && let Some((ticket, Share::Merge(merge))) = self.scheduler.lock().flush_share()
        {
            self.merges.push((ticket, merge));
        }
        if let Some((ticket, merge)) = self.merges.last_mut() {
            merge.step(out)?;
            self.steps += 1;
            let look = stalled || ticket.gives_way || self.steps.is_multiple_of(STEPS_PER_LOOK);
            if let Some((ticket, merge)) = self.merges.pop_if(|(_, merge)| merge.is_done()) {
                let merged = merge.finish();
                self.scheduler.lock().finish(ticket, merged);
            }
            return Ok(look
                .then(|| self.scheduler.lock().wanted())
                .flatten()
                .map_or(Progress::Busy, Progress::AcceptsInput));
        }

        let mut scheduler = self.scheduler.lock();
        scheduler.retry_reservations();
        if stalled
            && scheduler.wanted().is_some()
            && self.pending.iter().any(|pending| pending.rows() > 0)
        {
            drop(scheduler);
            Side::BOTH.into_iter().try_for_each(|side| self.publish(side))?;
            return Ok(Progress::Busy);
        }
        let share = scheduler.next_share(stalled);
        drop(scheduler);
        match share {
            Err(progress) => return Ok(progress),
            Ok((ticket, Share::Merge(merge))) => self.merges.push((ticket, merge)),
            Ok((ticket, Share::EmitUnmatched(side, block_ref))) => {
                out.emit_unmatched(side, &BlockRef::load(&[block_ref])?);
                self.scheduler.lock().finish(ticket, Both::default());
            }
        }
        Ok(Progress::Busy)
    }
}
