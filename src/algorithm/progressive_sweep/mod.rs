//! `progressive-sweep`: sorted runs, joined in growing rounds by all workers, for any condition.
//!
//! Workers sort arriving rows into runs. A run is *old* once it has met all old runs of the other
//! input. A round joins new × all and old × new, and makes them all old, so every pair comes out
//! once. It is cut into key ranges, and a pair belongs to the range in which its later row starts.
//! Rounds double as the joined sample of PMSJ does, and a stall starts one at once.

mod scheduler;

use std::sync::Arc;

use parking_lot::Mutex;

use self::scheduler::{Scheduler, Share};
use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::output::Output;
use crate::spec::{Both, Side};
use crate::storage::{Pending, Piece};
use crate::task::sorted::Merge;
use crate::task::{Context, Machine, Progress, Task};

/// The most rows sorted at once; more would leave the second-level cache.
const CHUNK_ROWS: u64 = 64 << 10;
/// Steps of a round between two looks at the input, while input is arriving.
const STEPS_PER_LOOK: u64 = 32;

pub(super) fn machines(context: &Arc<Context>) -> Vec<Box<dyn Machine>> {
    let scheduler = Arc::new(Mutex::new(Scheduler::new(context)));
    let worker = |_| {
        let (context, scheduler) = (Arc::clone(context), Arc::clone(&scheduler));
        Box::new(Worker { context, scheduler, pending: Both::default(), merge: None, steps: 0 })
            as Box<dyn Machine>
    };
    (0..context.workers).map(worker).collect()
}

struct Worker {
    context: Arc<Context>,
    scheduler: Arc<Mutex<Scheduler>>,
    pending: Both<Pending>,
    /// A share of the current job, and its number.
    merge: Option<(usize, Box<Merge>)>,
    steps: u64,
}

impl Worker {
    fn publish(&mut self, side: Side) -> Result<()> {
        let Some(rows) = self.pending[side].take()? else { return Ok(()) };
        let sorted = self.context.label(side, self.context.order().sort(&rows)?)?;
        self.scheduler.lock().publish(side, sorted);
        Ok(())
    }
}

impl Machine for Worker {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        let stored = self.scheduler.lock().note_arrival(side, rows.len());
        if !self.pending[side].has_room_for(&rows, self.context.unit) {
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
        if let Some((_, merge)) = &mut self.merge {
            merge.step(out)?;
            if let Some((number, merge)) = self.merge.take_if(|(_, merge)| merge.is_done()) {
                let merged = merge.finish();
                self.scheduler.lock().finish(number, merged);
            }
            self.steps += 1;
            let look = stalled || self.steps.is_multiple_of(STEPS_PER_LOOK);
            return Ok(look
                .then(|| self.scheduler.lock().wanted())
                .flatten()
                .map_or(Progress::Busy, Progress::Open));
        }

        let mut scheduler = self.scheduler.lock();
        scheduler.retry_funding();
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
            Ok((number, Share::Merge(merge))) => self.merge = Some((number, merge)),
            Ok((number, Share::Settle(side, piece))) => {
                out.settle(side, &Piece::load(&[piece])?);
                self.scheduler.lock().finish(number, Both::default());
            }
        }
        Ok(Progress::Busy)
    }
}
