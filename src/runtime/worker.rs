//! Runs one operator: cuts arriving batches into morsels, feeds them when the operator accepts
//! them, and drains the output before every step, so that a step never adds to a backlog.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

use super::inputs::Event;
use crate::error::{Error, Problem, Result};
use crate::memory::{Reservation, size_text};
use crate::metrics::Phase;
use crate::operator::{Clock, Hold, InHand, Operator, Pace, Progress, Workspace};
use crate::row::check_batch;
use crate::side::Side;

/// The most rows fed at once.
const MORSEL_ROWS: usize = 1 << 16;
/// The largest row that 32-bit offsets can hold beside others.
const GREATEST_ROW: usize = 512 << 20;
/// How many copies of a row a worker may hold: gathered, indexed, probing and in the output.
const ROW_COPIES: usize = 4;

/// What one step of a worker gave: a batch, or else the state that its operator is in.
pub(crate) enum Turn {
    Output(RecordBatch),
    NoOutput(Progress<usize>),
}

enum Delivery {
    /// The watermark does not pass these rows until the operator has them all.
    Batch(RecordBatch, Option<Hold>),
    End,
}

/// One thread's share of a running operator.
pub(crate) struct Worker {
    workspace: Arc<Workspace>,
    schemas: Vec<SchemaRef>,
    operator: Box<dyn Operator>,
    pub clock: Option<Arc<Clock>>,
    /// It has this from when it takes a batch or a task until it accepts input again.
    in_hand: Option<InHand>,
    /// What has not been fed to the operator yet, each with the number of its input.
    inbox: VecDeque<(usize, Delivery)>,
    /// The input that the operator prefers, while it accepts any.
    wanted: Option<usize>,
    pub ended: Vec<bool>,
    pub stalled: bool,
    /// Covers rows that are larger than a morsel, beyond the workspace.
    large_rows: Reservation,
}

impl Worker {
    pub fn new(
        workspace: &Arc<Workspace>,
        schemas: &[SchemaRef],
        operator: impl Operator + 'static,
    ) -> Self {
        Self {
            workspace: Arc::clone(workspace),
            schemas: schemas.to_vec(),
            clock: operator.clock(),
            operator: Box::new(operator),
            in_hand: None,
            inbox: VecDeque::new(),
            wanted: None,
            ended: vec![false; schemas.len()],
            stalled: false,
            large_rows: workspace.budget.reservation(),
        }
    }

    /// Fails for a number that no input has.
    pub fn check_input(&self, input: usize) -> Result<()> {
        self.workspace.errors.apply(Problem::check_input(input, self.schemas.len()))
    }

    /// Takes the next event of one partition of an input.
    pub fn deliver(&mut self, input: usize, partition: usize, event: Event) -> Result<()> {
        self.check_input(input)?;
        let name = self.operator.input_name(input);
        let batch = match event {
            Event::Batch(batch) => batch,
            Event::Watermark(time) => {
                let announce =
                    |clock: &Arc<Clock>| clock.announce(Side::BOTH[input], partition, time);
                return match self.clock.as_ref().is_some_and(announce) {
                    true => Ok(()),
                    false => {
                        Err(Error::Invalid(format!("{name} has no event time, so no watermark")))
                    }
                };
            }
        };
        if self.ended[input] {
            return Err(Error::Invalid(format!("a batch arrived after {name} had ended")));
        }
        self.workspace.errors.apply(check_batch(name, &self.schemas[input], &batch))?;
        if let Some(pace) = self.pace() {
            pace.note_read(self.operator.admitted_bytes(input, &batch, batch.num_rows()));
        }
        self.begin_work();
        let (batch, hold) = match &self.clock {
            Some(clock) => {
                let admitted = clock.admit(Side::BOTH[input], partition, batch);
                self.workspace.errors.apply(admitted).map(|(batch, hold)| (batch, Some(hold)))?
            }
            None => (batch, None),
        };
        if batch.num_rows() > 0 {
            self.stalled = false;
            self.inbox.push_back((input, Delivery::Batch(batch, hold)));
        }
        Ok(())
    }

    pub fn end(&mut self, input: usize) {
        if !std::mem::replace(&mut self.ended[input], true) {
            self.clock.iter().for_each(|clock| clock.end(Side::BOTH[input], None));
            self.inbox.push_back((input, Delivery::End));
        }
    }

    fn pace(&self) -> Option<&Arc<Pace>> {
        self.clock.as_ref()?.pace.as_ref()
    }

    fn begin_work(&mut self) {
        if self.in_hand.is_none() {
            self.in_hand = self.pace().map(Pace::begin);
        }
    }

    /// The input to read, if a batch would be taken at once.
    pub fn wants(&self) -> Option<usize> {
        let may_read =
            self.inbox.is_empty() && self.pace().is_none_or(|pace| pace.allows_reading());
        let preferred = self.wanted.filter(|_| may_read)?;
        (preferred..self.ended.len()).chain(0..preferred).find(|&input| !self.ended[input])
    }

    pub fn step(&mut self) -> Result<Turn> {
        let began = Instant::now();
        let turn = self.take_turn();
        self.workspace.metrics.note_busy(began.elapsed());
        self.workspace.errors.apply(turn)
    }

    fn take_turn(&mut self) -> Result<Turn> {
        if !self.operator.has_batch() {
            self.begin_work();
            if self.wanted.take().is_some()
                && let Some((input, delivery)) = self.inbox.pop_front()
            {
                match delivery {
                    Delivery::Batch(batch, hold) => self.feed(input, batch, hold)?,
                    Delivery::End => self.operator.end(input)?,
                }
            }
            let progress = self.operator.step(self.stalled && self.inbox.is_empty())?;
            if let Progress::AcceptsInput(input) | Progress::NeedsInput(input) = progress {
                self.wanted = Some(input);
            }
            if progress != Progress::Busy && self.inbox.is_empty() {
                self.in_hand = None;
            }
            if !self.operator.has_batch() {
                return Ok(Turn::NoOutput(match progress {
                    Progress::NeedsInput(_) if self.inbox.is_empty() => {
                        self.wants().map_or(Progress::Blocked, Progress::NeedsInput)
                    }
                    Progress::NeedsInput(_) => Progress::Busy,
                    other => other,
                }));
            }
        }
        let totalled = self.operator.totalled_rows();
        Ok(self.operator.next_batch()?.map_or(Turn::NoOutput(Progress::Busy), |batch| {
            self.workspace.metrics.note_rows(self.phase(), totalled.unwrap_or(batch.num_rows()));
            Turn::Output(batch)
        }))
    }

    fn phase(&self) -> Phase {
        match self.inbox.iter().any(|(_, delivery)| matches!(delivery, Delivery::Batch(..))) {
            false if !self.ended.contains(&false) => Phase::Finishing,
            false if self.stalled => Phase::Stalled,
            _ => Phase::Arriving,
        }
    }

    /// Gives the operator the first morsel of `batch`, and keeps the rest for later.
    fn feed(&mut self, input: usize, mut batch: RecordBatch, mut hold: Option<Hold>) -> Result<()> {
        let most = self.workspace.morsel_bytes / 2;
        let mut len = batch.num_rows().min(MORSEL_ROWS);
        let mut bytes = self.operator.admitted_bytes(input, &batch, len);
        while bytes > most && len > 1 {
            len = (len / bytes.div_ceil(most)).max(1);
            bytes = self.operator.admitted_bytes(input, &batch, len);
        }
        if bytes > most {
            let greatest = GREATEST_ROW.min(self.workspace.budget.limit() / ROW_COPIES);
            if bytes > greatest {
                let problem = Problem::RowTooLarge { input, bytes, limit: greatest };
                let name = self.operator.input_name(input);
                let bytes = size_text(bytes);
                let greatest = size_text(greatest);
                return Err(problem.error(format!(
                    "a row of {name} takes {bytes}, and this join has room for rows of {greatest}"
                )));
            }
            self.large_rows.resize(self.large_rows.bytes().max(ROW_COPIES * (bytes - most)));
        }
        if len < batch.num_rows() {
            let rest = batch.slice(len, batch.num_rows() - len);
            self.inbox.push_front((input, Delivery::Batch(rest, hold.take())));
            batch = batch.slice(0, len);
        }
        self.operator.push(input, &batch)
    }
}
