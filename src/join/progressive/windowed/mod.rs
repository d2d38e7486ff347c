//! The windowed join: a symmetric join that forgets each row once the other input's watermark has
//! passed its window, and so can run for ever.
//!
//! Each morsel becomes a *segment*, which never changes and has an index by key and time. Small
//! segments are merged, so that a new row has few to visit. When memory is short, segments are
//! written to disk as numbered *blocks*.
//!
//! # Why every pair comes out once
//!
//! - Under one lock, a new segment is stored and takes note of the other input's segments. It then
//!   meets those. So of two segments that are in memory together, the later meets the earlier.
//! - A new segment owes a meeting to each block that is on disk by then. It remembers up to which
//!   number it has paid, and payments are put off until enough rows share a read, or input stalls.
//! - All debts are paid before a segment goes to disk. So its blocks have met all other blocks and
//!   all segments so far, and only later segments owe them anything.
//! - The *frontier* of an input is its watermark, or the first time among its rows that are in an
//!   unfinished or owed meeting. A row expires when the other input's frontier has passed its
//!   window. No pair of it is then left to find, so it comes out if it is unmatched.

mod scheduler;
mod segment;
mod store;

use std::sync::Arc;

use parking_lot::Mutex;

use self::scheduler::{Scheduler, Task};
use self::segment::Segment;
use crate::error::Result;
use crate::join::shared::time::{Leisure, Period, TimeAlgorithm, TimeContext, Work, times};
use crate::output::Output;
use crate::row::Rows;
use crate::side::Side;
use crate::spill::BlockRef;

/// The range of a partner's time less a row's own. Unless it is said, that row is a left one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Offsets {
    pub least: i128,
    pub most: i128,
}

impl Offsets {
    pub fn seen_from(self, side: Side) -> Self {
        match side {
            Side::Left => self,
            Side::Right => Self { least: -self.most, most: -self.least },
        }
    }

    /// Whether a time in `own` may have a partner in `other`.
    fn link(self, own: Period, other: Period) -> bool {
        own.first + self.least <= other.last && other.first <= own.last + self.most
    }
}

/// One instance for each worker of `context`.
pub(crate) fn start(context: &Arc<TimeContext>, offsets: Offsets) -> Vec<Box<dyn TimeAlgorithm>> {
    let scheduler = Arc::new(Mutex::new(Scheduler::new(context, offsets)));
    let worker = |number| {
        let context = Arc::clone(context);
        let scheduler = Arc::clone(&scheduler);
        Box::new(Worker { context, offsets, scheduler, number, task: None }) as _
    };
    (0..context.workers).map(worker).collect()
}

struct Worker {
    context: Arc<TimeContext>,
    offsets: Offsets,
    scheduler: Arc<Mutex<Scheduler>>,
    number: usize,
    task: Option<Task>,
}

impl Worker {
    /// Takes one step of `task`, and returns what is left of it.
    fn run(&self, task: Task, out: &mut Output) -> Result<Option<Task>> {
        match task {
            Task::Meet(mut meeting) => {
                if !meeting.step(self.offsets, out)? {
                    return Ok(Some(Task::Meet(meeting)));
                }
            }
            Task::Merge(side, parts, mut reservation) => {
                let rows = Rows::concat(&parts.iter().map(|p| p.rows.clone()).collect::<Vec<_>>())?;
                reservation.resize(reservation.bytes().min(Segment::bytes_for(&rows)));
                let merged = Segment::new(rows, Some(reservation));
                // Built now, so that no new row waits for it.
                merged.index(&self.context.plan.layout);
                self.scheduler.lock().replace(side, &parts, merged);
            }
            Task::Expire(side, rows, range) => {
                let rows = BlockRef::load(&[rows])?;
                let expiring = (0..).zip(times(&rows)).filter(|&(_, &t)| range.contains(&t.into()));
                let unmatched: Vec<u32> = out.with_marks(side, &rows, |marks| {
                    expiring.map(|(row, _)| row).filter(|&row| !marks.has_matched(row)).collect()
                });
                out.unmatchable(side, &rows, unmatched.into_iter());
            }
        }
        self.scheduler.lock().finish(self.number);
        Ok(None)
    }
}

impl TimeAlgorithm for Worker {
    fn push(&mut self, side: Side, rows: Rows, _: &mut Output) -> Result<()> {
        debug_assert!(self.task.is_none());
        let rows = rows.compact()?;
        self.task = self.scheduler.lock().add(self.number, side, rows)?;
        Ok(())
    }

    fn step(&mut self, leisure: Leisure, out: &mut Output) -> Result<Work> {
        let task = match self.task.take() {
            Some(task) => task,
            None => {
                let mut scheduler = self.scheduler.lock();
                let watermarks = self.context.clock.watermarks();
                match scheduler.next(self.number, watermarks, leisure) {
                    Some(task) => task,
                    None if scheduler.flush()? => return Ok(Work::Some),
                    None if scheduler.is_done(watermarks) => return Ok(Work::Done),
                    None => return Ok(Work::None),
                }
            }
        };
        self.task = self.run(task, out)?;
        Ok(Work::Some)
    }
}
