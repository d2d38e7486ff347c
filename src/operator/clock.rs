//! Watermarks: how far in event time the inputs of an operator have come.
//!
//! The *watermark* of an input is a time that none of its later rows is before. Each partition has
//! its own, which trails its greatest time by the allowed lateness, or which its source announces.
//! An input without an event time stays at [`START`] until it ends, and then every input is at
//! [`END`].
//!
//! Workers store their batches in any order, so a batch carries a [`Hold`] from the moment that it
//! is read. An operator sees the least of all partitions and all holds. Therefore every row before
//! the watermark that it sees has been stored.
//!
//! A partition that runs ahead of another only adds rows that nothing can match yet. Past an
//! allowance it is left unread, unless the one behind stays silent. That is what keeps the state of
//! an operator flat when its sources run at different speeds.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::util::display::array_value_to_string;
use parking_lot::Mutex;

use super::axis::{Axis, FAR};
use super::{Pace, Workspace};
use crate::error::{Error, Problem, Result};
use crate::metrics::Metrics;
use crate::side::{Both, Side};

/// Before every time, even after a span is added to it.
pub(crate) const START: i128 = -FAR << 8;
/// After every time, even after a span is taken from it.
pub(crate) const END: i128 = FAR << 8;

/// How far out of order the rows of one input may be.
#[derive(Debug, Clone)]
pub(crate) struct Disorder {
    pub axis: Axis,
    pub lateness: i128,
    pub drops_late_rows: bool,
}

/// When one input counts as ahead of the other.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Alignment {
    /// How far beyond its own time a row of each input can find a match.
    pub reach: Both<i128>,
    /// An input without which no row comes out, so that the other is ahead until it has ended.
    pub first: Option<Side>,
}

pub(crate) struct Clock {
    disorder: Both<Option<Disorder>>,
    alignment: Alignment,
    /// The rows by which the partitions of an input may always be ahead.
    allowance: usize,
    /// There is none without an event time, where no row expires anyway.
    pub pace: Option<Arc<Pace>>,
    metrics: Metrics,
    state: Mutex<State>,
}

struct State {
    partitions: Both<Vec<Partition>>,
    holds: Both<Vec<i128>>,
}

#[derive(Clone)]
struct Partition {
    watermark: i128,
    /// The greatest time that it has delivered or announced.
    latest: i128,
    /// For its recent batches, the watermark before each and its rows.
    lead: VecDeque<(i128, usize)>,
    lead_rows: usize,
    /// Further allowance, which it got while another partition was silent.
    grace: usize,
    /// Whether it is read however far ahead it gets, because those behind have fallen silent.
    is_let_go: bool,
}

const UNREAD: Partition = Partition {
    watermark: START,
    latest: START,
    lead: VecDeque::new(),
    lead_rows: 0,
    grace: 0,
    is_let_go: false,
};

/// Keeps the watermark of an input from passing a time.
pub(crate) struct Hold {
    clock: Arc<Clock>,
    side: Side,
    time: i128,
}

impl Drop for Hold {
    fn drop(&mut self) {
        let holds = &mut self.clock.state.lock().holds[self.side];
        if let Some(index) = holds.iter().position(|&time| time == self.time) {
            holds.swap_remove(index);
        }
    }
}

impl State {
    /// Notes that a partition has spoken. If others were let go in its silence, they are held again
    /// at twice their lead, in case that much is usual.
    fn hear(&mut self, side: Side, partition: usize) {
        if !self.partitions[side][partition].is_let_go {
            for own in self.partitions.0.iter_mut().flatten().filter(|own| own.is_let_go) {
                own.grace = 2 * own.lead_rows;
                own.is_let_go = false;
            }
        }
    }

    fn watermark(&self, side: Side) -> i128 {
        let partitions = self.partitions[side].iter().map(|partition| partition.watermark);
        partitions.chain(self.holds[side].iter().copied()).min().unwrap_or(END)
    }
}

impl Clock {
    /// A clock for inputs of one partition each.
    pub fn new(
        disorder: Both<Option<Disorder>>,
        alignment: Alignment,
        workspace: &Workspace,
    ) -> Arc<Self> {
        let state = State { partitions: Both::from_fn(|_| vec![UNREAD]), holds: Both::default() };
        let has_event_time = disorder.iter().any(Option::is_some);
        Arc::new(Self {
            pace: has_event_time.then(|| Pace::new(workspace.budget.limit())),
            disorder,
            alignment,
            allowance: (workspace.budget.limit() / 1024).clamp(256, 1 << 16),
            metrics: workspace.metrics.clone(),
            state: Mutex::new(state),
        })
    }

    /// Must be called before any batch.
    pub fn set_partitions(&self, side: Side, partitions: usize) {
        self.state.lock().partitions[side] = vec![UNREAD; partitions];
    }

    pub fn has_event_time(&self, side: Side) -> bool {
        self.disorder[side].is_some()
    }

    pub fn watermarks(&self) -> Both<i128> {
        let state = self.state.lock();
        Both::from_fn(|side| state.watermark(side))
    }

    /// Keeps the watermark of `side` where it is.
    pub fn hold(self: &Arc<Self>, side: Side) -> Hold {
        let mut state = self.state.lock();
        let time = state.watermark(side);
        state.holds[side].push(time);
        Hold { clock: Arc::clone(self), side, time }
    }

    /// Takes the next batch of a partition, and returns its rows that are in time.
    pub fn admit(
        self: &Arc<Self>,
        side: Side,
        partition: usize,
        mut batch: RecordBatch,
    ) -> Result<(RecordBatch, Hold)> {
        let before = self.state.lock().partitions[side][partition].watermark;
        let mut watermark = before;
        let mut latest = START;
        if let Some(disorder) = &self.disorder[side] {
            let (times, valid) = disorder.axis.words(batch.column(disorder.axis.column))?;
            let mut in_time = Vec::new();
            for (row, &time) in times.iter().enumerate() {
                let time = i128::from(time);
                if valid.as_ref().is_some_and(|valid| valid.is_null(row)) {
                    continue;
                } else if time >= watermark {
                    latest = latest.max(time);
                    watermark = watermark.max(time - disorder.lateness);
                } else if disorder.drops_late_rows {
                    in_time.resize(times.len(), true);
                    in_time[row] = false;
                } else {
                    return Err(too_late(side, &disorder.axis, &batch, row, watermark - time));
                }
            }
            if !in_time.is_empty() {
                batch = filter_record_batch(&batch, &BooleanArray::from(in_time))?;
                self.metrics.note_late(times.len() - batch.num_rows());
            }
        }

        let state = &mut *self.state.lock();
        state.holds[side].push(before);
        state.hear(side, partition);
        let own = &mut state.partitions[side][partition];
        own.watermark = watermark;
        own.latest = own.latest.max(latest);
        match own.lead.back_mut() {
            Some((time, rows)) if *time == before => *rows += batch.num_rows(),
            _ => own.lead.push_back((before, batch.num_rows())),
        }
        own.lead_rows += batch.num_rows();
        own.grace = own.grace.saturating_sub(batch.num_rows().div_ceil(16));
        self.is_over_allowance(state, side, partition);
        Ok((batch, Hold { clock: Arc::clone(self), side, time: before }))
    }

    /// Takes a source's word that no later row of a partition is before `ticks`. Says whether the
    /// input has an event time.
    pub fn announce(&self, side: Side, partition: usize, ticks: i64) -> bool {
        let Some(disorder) = &self.disorder[side] else { return false };
        let state = &mut *self.state.lock();
        state.hear(side, partition);
        let own = &mut state.partitions[side][partition];
        own.watermark = own.watermark.max(disorder.axis.word(ticks));
        own.latest = own.latest.max(own.watermark);
        true
    }

    /// Ends one partition of an input, or all.
    pub fn end(&self, side: Side, partition: Option<usize>) {
        for (index, own) in self.state.lock().partitions[side].iter_mut().enumerate() {
            if partition.is_none_or(|partition| partition == index) {
                *own = Partition { watermark: END, latest: END, ..UNREAD };
            }
        }
    }

    /// Whether a partition should be left unread for now. The one that is furthest behind never is.
    pub fn is_ahead(&self, side: Side, partition: usize) -> bool {
        self.is_over_allowance(&mut self.state.lock(), side, partition)
    }

    /// Lets the partitions that are ahead go on, for as long as the others are silent.
    pub fn relent(&self) {
        let state = &mut *self.state.lock();
        for side in Side::BOTH {
            for partition in 0..state.partitions[side].len() {
                let is_ahead = self.is_over_allowance(state, side, partition);
                state.partitions[side][partition].is_let_go |= is_ahead;
            }
        }
    }

    /// Also forgets the batches that the other partitions have caught up with.
    fn is_over_allowance(&self, state: &mut State, side: Side, partition: usize) -> bool {
        let allowance = self.allowance / state.partitions[side].len();
        if state.partitions[side][partition].lead_rows <= allowance {
            return false;
        }
        let mut horizon = END;
        for other in Side::BOTH {
            let reach = if other == side { 0 } else { self.alignment.reach[other].max(0) };
            for (index, behind) in state.partitions[other].iter().enumerate() {
                if self.alignment.first == Some(other) && other != side && behind.latest < END {
                    horizon = START - 1;
                } else if self.has_event_time(other)
                    && self.has_event_time(side)
                    && (other, index) != (side, partition)
                {
                    horizon = horizon.min(behind.latest + reach);
                }
            }
        }
        let own = &mut state.partitions[side][partition];
        while let Some((_, rows)) = own.lead.pop_front_if(|(time, _)| *time <= horizon) {
            own.lead_rows -= rows;
        }
        own.is_let_go &= own.lead_rows > allowance;
        own.lead_rows > allowance + own.grace && !own.is_let_go
    }
}

/// The error for `row`, whose time is `behind` the watermark.
fn too_late(side: Side, axis: &Axis, batch: &RecordBatch, row: usize, behind: i128) -> Error {
    // Arrow cannot print the timestamps of a named zone unless it is built with their database.
    let time = array_value_to_string(batch.column(axis.column), row);
    let time = time.map_or(String::new(), |time| format!(" of {time}"));
    let problem = Problem::LateRow { input: side as usize, column: axis.column };
    problem.error(format!(
        "a row of the {side} input is late: its '{}'{time} is {} before the watermark; \
         allow more lateness, or choose to drop late rows",
        axis.name,
        axis.span(behind)
    ))
}
