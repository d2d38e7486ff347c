//! The synchronous API: the caller delivers events and asks for steps, all on its own thread.

use std::marker::PhantomData;

use arrow::array::RecordBatch;

use super::inputs::Event;
use super::worker::{Turn, Worker};
use crate::error::{Error, Result};
use crate::operator::Progress;
use crate::side::Side;
use crate::spec::InputId;

/// What a [`PushJoin`] did in one step.
#[derive(Debug)]
#[non_exhaustive]
pub enum Step<I = Side, T = RecordBatch> {
    /// Some rows of the result.
    Output(T),
    /// It did a bounded amount of work. Step again; it is also a good moment to push.
    Working,
    /// It can do nothing until a batch arrives, an input ends or a stall is reported. It would
    /// rather have a batch of this input, but takes any.
    Input(I),
    /// The result is complete. This can happen before an input has ended.
    Done,
}

/// A join, set operation or grouping that is driven by its caller, as an operator of a dataflow
/// engine is. `I` names its inputs.
///
/// ```
/// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
/// use earlyjoin::{Join, Side, Step};
///
/// let users = record_batch!(("id", Int64, [1, 2]), ("name", Utf8, ["Ada", "Bo"]))?;
/// let visits = record_batch!(("user", Int64, [2, 2, 3]))?;
/// let mut join = Join::builder(users.schema(), visits.schema()).on(0, 0).build()?.start()?;
///
/// join.push(Side::Left, users)?;
/// join.push(Side::Right, visits)?;
/// join.stall(); // Neither input has ended, but nothing more is here yet.
///
/// let mut rows = 0;
/// loop {
///     match join.step()? {
///         Step::Output(batch) => rows += batch.num_rows(),
///         Step::Input(_) | Step::Done => break,
///         _ => {}
///     }
/// }
/// assert_eq!(rows, 2);
/// # Ok::<(), earlyjoin::Error>(())
/// ```
pub struct PushJoin<I = Side> {
    state: Lifecycle,
    inputs: PhantomData<I>,
}

/// Memory and files are released on leaving `Running`.
enum Lifecycle {
    Running(Box<Worker>),
    Done,
    Failed(Error),
}

impl<I: InputId> PushJoin<I> {
    pub(crate) fn new(worker: Worker) -> Self {
        Self { state: Lifecycle::Running(Box::new(worker)), inputs: PhantomData }
    }

    pub(crate) fn fail(&mut self, error: Error) {
        self.state = Lifecycle::Failed(error);
    }

    /// Delivers a batch. It waits outside the memory budget until [`Self::step`] has taken it, so
    /// step until [`Self::wants_input`] before pushing another.
    pub fn push(&mut self, input: I, batch: RecordBatch) -> Result<()> {
        self.deliver(input, Event::Batch(batch))
    }

    /// Says that no later row of `input` has an [event time](crate::EventTime) before `time`, which
    /// is in the units that its column stores. That lets the join go on while the input is idle.
    pub fn advance_watermark(&mut self, input: I, time: i64) -> Result<()> {
        self.deliver(input, Event::Watermark(time))
    }

    fn deliver(&mut self, input: I, event: Event) -> Result<()> {
        match &mut self.state {
            Lifecycle::Running(worker) => worker
                .deliver(input.number(), 0, event)
                .inspect_err(|error| self.state = Lifecycle::Failed(error.clone())),
            Lifecycle::Done => Ok(()),
            Lifecycle::Failed(error) => Err(error.clone()),
        }
    }

    /// Says that `input` has delivered its last batch.
    pub fn end(&mut self, input: I) {
        if let Lifecycle::Running(worker) = &mut self.state {
            match worker.check_input(input.number()) {
                Ok(()) => worker.end(input.number()),
                Err(error) => self.state = Lifecycle::Failed(error),
            }
        }
    }

    /// Says that nothing is arriving. Until the next batch, steps go to the work that was put off.
    pub fn stall(&mut self) {
        if let Lifecycle::Running(worker) = &mut self.state {
            worker.stalled = true;
        }
    }

    /// Whether the next step would take a batch, although there may be other work to do.
    pub fn wants_input(&self) -> bool {
        matches!(&self.state, Lifecycle::Running(worker) if worker.wants().is_some())
    }

    /// Does a bounded amount of work. After an error, every call returns that error.
    pub fn step(&mut self) -> Result<Step<I>> {
        let turn = match &mut self.state {
            Lifecycle::Running(worker) => worker.step(),
            Lifecycle::Done => return Ok(Step::Done),
            Lifecycle::Failed(error) => return Err(error.clone()),
        };
        Ok(match turn.inspect_err(|error| self.state = Lifecycle::Failed(error.clone()))? {
            Turn::Output(batch) => Step::Output(batch),
            Turn::NoOutput(Progress::Busy | Progress::AcceptsInput(_) | Progress::Blocked) => {
                Step::Working
            }
            Turn::NoOutput(Progress::NeedsInput(input)) => Step::Input(I::from_number(input)),
            Turn::NoOutput(Progress::Done) => {
                self.state = Lifecycle::Done;
                Step::Done
            }
        })
    }
}

impl<I> std::fmt::Debug for PushJoin<I> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PushJoin").finish_non_exhaustive()
    }
}
