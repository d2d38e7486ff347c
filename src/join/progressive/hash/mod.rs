//! `progressive-hash`: radix partitions, joined in rounds that grow with the input.
//!
//! Workers group arriving rows by partition into immutable chunks, and append those to a shared
//! [`store`]. A *region* is a range of partitions. It remembers how many chunks of each input it
//! has joined, and a *round* extends that rectangle to all that have arrived.
//!
//! # Example
//!
//! A region has joined 2 left chunks with 3 right ones, and now there are 5 and 6. The next round
//! joins the new left rows with all right rows (A), and the old left rows with the new right ones
//! (B).
//!
//! ```text
//!                     right chunks
//!                     0   1   2   3   4   5
//!                   +-----------+-----------+
//! left chunks    0  |  joined   |     B     |
//!                1  |  before   |           |
//!                   +-----------+-----------+
//!                2  |                       |
//!                3  |           A           |
//!                4  |                       |
//!                   +-----------------------+
//! ```
//!
//! A round reads all stored rows of its region, so rounds come when the inputs have about doubled,
//! which keeps their total cost near twice that of the last. A stall starts one at once. The
//! doubling follows Dittrich, Seeger, Taylor and Widmayer, "On Producing Join Results Early"
//! (2003).
//!
//! # Invariants
//!
//! Together these make every pair come out exactly once.
//!
//! - Rows with equal keys are in one partition, and each partition is in exactly one region. When a
//!   region grows too large for the cache it is halved, and both halves inherit its rectangle.
//! - A rectangle only grows, and a flush does not change the order of the rows in a partition.
//! - A region has one round at a time.
//!
//! # Two shortcuts
//!
//! When one input has ended and is small, dense or wide, it is [built](build) into one table. Later
//! rows of the other input probe that table as they arrive. They are never stored, so they are in no
//! round. If such a table is expected, the batches for it are [`deferred`], and never partitioned.
//!
//! When memory first runs out and some key values give far more pairs than others, those values
//! stay [`resident`]: their rows go on meeting in memory while the others spill.

mod build;
mod chunk;
mod deferred;
mod flush;
mod policy;
mod resident;
mod scheduler;
mod store;
mod values;

use std::collections::VecDeque;
use std::sync::Arc;

use self::build::BuiltTable;
use self::chunk::Chunk;
use self::deferred::DeferredBatch;
use self::flush::Flush;
use self::resident::Eviction;
use self::scheduler::{Assignment, HashScheduler, Round};
use self::store::RoundRows;
use self::values::SortedOut;
use super::lock::TimedLock;
use crate::error::Result;
use crate::join::shared::{BlockJoin, JoinAlgorithm, JoinContext, Probe, Task as _};
use crate::operator::Progress;
use crate::output::Output;
use crate::row::{Pending, Rows};
use crate::side::{Both, Side};

/// How many steps a round takes before the worker accepts input again. Decoding input pushes the
/// round's table out of the cache.
const STEPS_PER_LOOK: u64 = 48;
/// The most rows in a chunk: its places should stay in the second-level cache.
const CHUNK_ROWS: usize = 96 << 10;
/// The fewest rows in a deferred batch, unless they fill a morsel.
const DEFERRED_ROWS: usize = 4 << 10;

pub(crate) fn start(context: &Arc<JoinContext>) -> Vec<Box<dyn JoinAlgorithm>> {
    let scheduler = HashScheduler::new(context);
    let bits = scheduler.bits;
    let scheduler = Arc::new(TimedLock::new(scheduler, &context.metrics));
    let worker = |_| {
        Box::new(ProgressiveHash {
            context: Arc::clone(context),
            scheduler: Arc::clone(&scheduler),
            bits,
            pending: Both::default(),
            ending: Vec::new(),
            built: None,
            probes: VecDeque::new(),
            task: None,
            steps: 0,
        }) as Box<dyn JoinAlgorithm>
    };
    (0..context.workers).map(worker).collect()
}

enum Activity {
    Round(Round, Box<BlockJoin>),
    Flush(Flush),
    Evict(Eviction),
    /// The chunk keeps the reservation of the rows that probe.
    Backlog(Chunk, Probe, Arc<BuiltTable>),
}

struct ProgressiveHash {
    context: Arc<JoinContext>,
    scheduler: Arc<TimedLock<HashScheduler>>,
    bits: u32,
    pending: Both<Pending>,
    /// Inputs that have ended, but not yet been reported to the scheduler.
    ending: Vec<Side>,
    built: Option<Arc<BuiltTable>>,
    /// Rows that are to probe the built table, which another worker may still be building.
    probes: VecDeque<Probe>,
    task: Option<Activity>,
    /// Steps of rounds so far.
    steps: u64,
}

impl JoinAlgorithm for ProgressiveHash {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        let mut scheduler = self.scheduler.lock();
        let stored = scheduler.note_arrival(side, rows.len());
        // Chunks start small, so that the first rounds come at once.
        let enough = match scheduler.defers(side) {
            true => DEFERRED_ROWS,
            false => CHUNK_ROWS,
        }
        .min((stored / 8) as usize);
        drop(scheduler);
        if self.built.is_some() {
            self.probes.push_back(Probe::new(rows, 0));
            return Ok(());
        }
        if !self.pending[side].has_room_for(&rows, self.context.morsel_bytes) {
            self.publish(side, false)?;
        }
        self.pending[side].push(rows)?;
        if self.pending[side].rows() >= enough {
            self.publish(side, false)?;
        }
        Ok(())
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.ending.push(side);
        self.publish(side, true)
    }

    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress> {
        if let Some(probe) = self.probes.front_mut() {
            if self.built.is_none() {
                self.built = self.scheduler.lock().built();
            }
            let Some(built) = &self.built else { return Ok(Progress::Blocked) };
            probe.step(&**built, None, out)?;
            if probe.is_done() {
                out.emit_unmatched(built.side.other(), &probe.rows);
                self.probes.pop_front();
            }
            return Ok(Progress::Busy);
        }
        for side in self.ending.drain(..) {
            self.scheduler.lock().end(side);
        }
        match self.task.take() {
            Some(task) => self.continue_task(task, stalled, out),
            None => self.find_task(stalled, out),
        }
    }
}

impl ProgressiveHash {
    /// Makes the pending rows of `side` visible to all workers, or has them probe the built table.
    /// Unless `all` must go, a few resident rows wait for more, so that their chunks are not tiny.
    fn publish(&mut self, side: Side, all: bool) -> Result<()> {
        let mut parts = self.pending[side].take_parts();
        if parts.is_empty() {
            return Ok(());
        }
        if self.scheduler.lock().defers(side) {
            parts = vec![Rows::concat(&parts)?];
            let batch = DeferredBatch::new(&self.context, &parts[0])?;
            if self.scheduler.lock().defer(side, batch) {
                return Ok(());
            }
        }
        self.store(side, &parts, all)
    }

    /// Stores one or more `parts`, none of them empty.
    fn store(&mut self, side: Side, parts: &[Rows], all: bool) -> Result<()> {
        let chunk_of = |parts: &[Rows]| Chunk::new(&self.context, side, parts, self.bits);
        let chunk = |rows: &Rows| {
            (!rows.is_empty()).then(|| chunk_of(std::slice::from_ref(rows))).transpose()
        };
        loop {
            let scheduler = self.scheduler.lock();
            let only_probes = scheduler.only_probes();
            let departed = scheduler.departed();
            drop(scheduler);
            if only_probes {
                self.probes.push_back(Probe::new(Rows::concat(parts)?, 0));
                return Ok(());
            }
            let (stored, resident, waiting) = match &departed {
                Some(values) => {
                    let rows = Rows::concat(parts)?;
                    let SortedOut { staying, gone } = values.sort_out(&rows);
                    let stored = chunk(&rows.gather(gone)?)?;
                    let staying = rows.gather(staying)?;
                    match !all && 3 * staying.bytes() < rows.bytes() {
                        true => (stored, None, Some(staying)),
                        false => (stored, chunk(&staying)?, None),
                    }
                }
                None => (Some(chunk_of(parts)?), None, None),
            };
            if self.scheduler.lock().publish(side, departed.as_ref(), stored, resident) {
                let waiting = waiting.filter(|rows| !rows.is_empty());
                return waiting.map_or(Ok(()), |rows| self.pending[side].push(rows));
            }
        }
    }

    /// Tells the scheduler of finished work, and frees the buffers which that has made needless.
    fn tell(&self, news: impl FnOnce(&mut HashScheduler)) {
        let mut scheduler = self.scheduler.lock();
        news(&mut scheduler);
        let released = scheduler.take_released();
        drop(scheduler);
        drop(released);
    }

    fn input_status(&self) -> Progress {
        self.scheduler.lock().wanted().map_or(Progress::Busy, Progress::AcceptsInput)
    }

    fn continue_task(
        &mut self,
        task: Activity,
        stalled: bool,
        out: &mut Output,
    ) -> Result<Progress> {
        match task {
            Activity::Round(round, mut join) => {
                join.step(out)?;
                if join.is_done() {
                    drop(join);
                    self.tell(|scheduler| scheduler.finish_round(round));
                } else {
                    self.task = Some(Activity::Round(round, join));
                }
                self.steps += 1;
                let look = stalled || self.steps.is_multiple_of(STEPS_PER_LOOK);
                Ok(if look { self.input_status() } else { Progress::Busy })
            }
            Activity::Flush(mut flush) => {
                flush.step(&self.context)?;
                match flush.is_done() {
                    true => self.tell(|scheduler| scheduler.finish_flush(flush)),
                    false => self.task = Some(Activity::Flush(flush)),
                }
                Ok(Progress::Busy)
            }
            Activity::Evict(mut eviction) => {
                eviction.step(&self.context)?;
                match eviction.is_done() {
                    true => self.scheduler.lock().finish_eviction(eviction),
                    false => self.task = Some(Activity::Evict(eviction)),
                }
                Ok(Progress::Busy)
            }
            Activity::Backlog(chunk, mut probe, built) => {
                probe.step(&*built, None, out)?;
                if probe.is_done() {
                    out.emit_unmatched(built.side.other(), &probe.rows);
                    self.scheduler.lock().finish_backlog();
                } else {
                    self.task = Some(Activity::Backlog(chunk, probe, built));
                }
                Ok(Progress::Busy)
            }
        }
    }

    fn find_task(&mut self, stalled: bool, out: &mut Output) -> Result<Progress> {
        let mut scheduler = self.scheduler.lock();
        if self.built.is_none() {
            self.built = scheduler.built();
        }
        scheduler.retry_reservations();
        let hurry = self.built.is_some() || (stalled && scheduler.wanted().is_some());
        if hurry && self.pending.iter().any(|pending| pending.rows() > 0) {
            drop(scheduler);
            self.publish(Side::Left, true)?;
            self.publish(Side::Right, true)?;
            return Ok(Progress::Busy);
        }
        let job = scheduler.next_assignment(stalled);
        let released = scheduler.take_released();
        drop(scheduler);
        drop(released);
        match job {
            Assignment::Wait(progress) => return Ok(progress),
            Assignment::Round(round, rows) => {
                let operands = Both(rows.0.map(RoundRows::into_operand));
                let join = Box::new(BlockJoin::new(&self.context, operands));
                self.task = Some(Activity::Round(round, join));
            }
            Assignment::Flush(flush) => self.task = Some(Activity::Flush(flush)),
            Assignment::Evict(eviction) => self.task = Some(Activity::Evict(eviction)),
            Assignment::Store(side, batches) => {
                let parts = batches.iter().map(|one| one.batch.rows.decoded());
                let parts: Vec<_> = parts.collect::<Result<_>>()?;
                // Their reservations go first, so that the chunk can have them.
                drop(batches);
                self.store(side, &parts, true)?;
                self.scheduler.lock().finish_storing(parts.len());
            }
            Assignment::Insert(insertion) => {
                let inserted = insertion.run(&self.context)?;
                self.scheduler.lock().finish_insertion(inserted);
            }
            Assignment::FinishTable(build) => {
                let built = build.finish(&self.context)?;
                self.scheduler.lock().finish_build(built);
            }
            Assignment::Backlog(chunk, built) => {
                let probe = Probe::new(chunk.load()?, built.old_rows);
                self.task = Some(Activity::Backlog(chunk, probe, built));
            }
            Assignment::EmitUnmatched(side, rows) => out.emit_unmatched(side, &rows.decoded()?),
        }
        Ok(Progress::Busy)
    }
}
