//! Runs one machine: cuts arriving batches into units, feeds them when the machine welcomes them,
//! and drains the output before every step, so that a step never adds to a backlog.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::RecordBatch;

use crate::error::{Error, Result};
use crate::metrics::Phase;
use crate::output::Output;
use crate::spec::{Both, Side};
use crate::storage::{Reservation, size_text};
use crate::task::{Context, Machine, Progress};

/// The most rows fed at once.
const UNIT_ROWS: usize = 1 << 16;
/// The largest row that 32-bit offsets can hold beside others.
const GREATEST_ROW: usize = 512 << 20;
/// How many copies of a row a worker may hold: gathered, indexed, probing and in the output.
const ROW_COPIES: usize = 4;

pub(super) enum Turn {
    Output(RecordBatch),
    Worked,
    /// Nothing happens until input arrives, or a stall is reported.
    Starved(Side),
    /// Nothing happens until another worker gets further.
    Blocked,
    Done,
}

pub(super) struct Worker {
    context: Arc<Context>,
    machine: Box<dyn Machine>,
    output: Output,
    /// Batches not fed yet; `None` is the end of an input.
    inbox: VecDeque<(Side, Option<RecordBatch>)>,
    /// The side that the machine prefers, while it welcomes input.
    welcome: Option<Side>,
    pub ended: Both<bool>,
    pub stalled: bool,
    /// Covers rows that are larger than a unit, beyond the workspace.
    large_rows: Reservation,
}

impl Worker {
    pub fn new(context: &Arc<Context>, machine: Box<dyn Machine>) -> Self {
        Self {
            context: Arc::clone(context),
            machine,
            output: context.output(),
            inbox: VecDeque::new(),
            welcome: None,
            ended: Both::default(),
            stalled: false,
            large_rows: context.budget.reservation(),
        }
    }

    pub fn push(&mut self, side: Side, batch: RecordBatch) -> Result<()> {
        if self.ended[side] {
            return Err(Error::Invalid(format!(
                "a batch arrived after the {side} input had ended"
            )));
        }
        self.context.plan.layout.check(side, &batch)?;
        if batch.num_rows() > 0 {
            self.stalled = false;
            self.inbox.push_back((side, Some(batch)));
        }
        Ok(())
    }

    pub fn end(&mut self, side: Side) {
        if !std::mem::replace(&mut self.ended[side], true) {
            self.inbox.push_back((side, None));
        }
    }

    /// The input to read, if a batch would be taken at once.
    pub fn wants(&self) -> Option<Side> {
        let preferred = self.welcome.filter(|_| self.inbox.is_empty())?;
        [preferred, preferred.other()].into_iter().find(|&side| !self.ended[side])
    }

    pub fn step(&mut self) -> Result<Turn> {
        let began = Instant::now();
        let turn = self.take_turn();
        self.context.metrics.note_busy(began.elapsed());
        turn
    }

    fn take_turn(&mut self) -> Result<Turn> {
        if !self.output.has_batch() {
            if self.welcome.take().is_some()
                && let Some((side, batch)) = self.inbox.pop_front()
            {
                match batch {
                    Some(batch) => self.feed(side, batch)?,
                    None => self.machine.end(side)?,
                }
            }
            let progress =
                self.machine.step(self.stalled && self.inbox.is_empty(), &mut self.output)?;
            if let Progress::Open(side) | Progress::Starved(side) = progress {
                self.welcome = Some(side);
            }
            if !self.output.has_batch() {
                return Ok(match progress {
                    Progress::Starved(_) if self.inbox.is_empty() => {
                        self.wants().map_or(Turn::Blocked, Turn::Starved)
                    }
                    Progress::Busy | Progress::Open(_) | Progress::Starved(_) => Turn::Worked,
                    Progress::Blocked => Turn::Blocked,
                    Progress::Done => Turn::Done,
                });
            }
        }
        Ok(self.output.next_batch()?.map_or(Turn::Worked, |batch| {
            self.context.metrics.note_rows(self.phase(), batch.num_rows());
            Turn::Output(batch)
        }))
    }

    fn phase(&self) -> Phase {
        match self.inbox.iter().any(|(_, batch)| batch.is_some()) {
            false if self.ended == Both([true; 2]) => Phase::Finishing,
            false if self.stalled => Phase::Stalled,
            _ => Phase::Arriving,
        }
    }

    /// Gives the machine the first unit of `batch`, and keeps the rest for later.
    fn feed(&mut self, side: Side, mut batch: RecordBatch) -> Result<()> {
        let (layout, most) = (&self.context.plan.layout, self.context.unit / 2);
        let mut len = batch.num_rows().min(UNIT_ROWS);
        let mut bytes = layout.admitted_bytes(side, &batch, len);
        while bytes > most && len > 1 {
            len = (len / bytes.div_ceil(most)).max(1);
            bytes = layout.admitted_bytes(side, &batch, len);
        }
        if bytes > most {
            let greatest = GREATEST_ROW.min(self.context.budget.limit() / ROW_COPIES);
            if bytes > greatest {
                let (bytes, greatest) = (size_text(bytes), size_text(greatest));
                return Err(Error::Memory(format!(
                    "a row of the {side} input takes {bytes}, and this join has room for rows of {greatest}"
                )));
            }
            self.large_rows.resize(self.large_rows.bytes().max(ROW_COPIES * (bytes - most)));
        }
        if len < batch.num_rows() {
            self.inbox.push_front((side, Some(batch.slice(len, batch.num_rows() - len))));
            batch = batch.slice(0, len);
        }

        let (mut rows, valid) = layout.admit(side, &batch)?;
        if let Some(valid) = valid {
            self.output.unmatchable(side, &rows, (!valid.inner()).set_indices_u32());
            rows = rows.gather(valid.inner().set_indices_u32().collect())?;
        }
        if rows.is_empty() { Ok(()) } else { self.machine.push(side, rows) }
    }
}
