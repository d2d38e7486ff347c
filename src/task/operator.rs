//! What the drivers run: anything with numbered inputs that turns batches into batches in steps.

use std::sync::Arc;

use arrow::array::RecordBatch;

use super::{Context, Machine, Progress};
use crate::error::Result;
use crate::output::Output;
use crate::spec::{InputName, Side};

pub(crate) trait Operator: Send {
    fn input_name(&self, input: usize) -> InputName;

    /// About how many bytes the first `rows` of `batch` take once pushed.
    fn admitted_bytes(&self, input: usize, batch: &RecordBatch, rows: usize) -> usize;

    /// Takes up to half a unit of rows. Called only after a step that welcomed input, and once.
    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()>;

    /// Called once for each input, at the same moments as `push`.
    fn end(&mut self, input: usize) -> Result<()>;

    /// Does a bounded amount of work. `stalled` says that nothing is arriving.
    fn step(&mut self, stalled: bool) -> Result<Progress<usize>>;

    fn has_batch(&self) -> bool;

    fn next_batch(&mut self) -> Result<Option<RecordBatch>>;
}

/// One worker of a join of two inputs.
pub(crate) struct Binary {
    context: Arc<Context>,
    machine: Box<dyn Machine>,
    output: Output,
}

impl Binary {
    pub fn new(context: &Arc<Context>, machine: Box<dyn Machine>) -> Self {
        Self { context: Arc::clone(context), machine, output: context.output() }
    }
}

impl Operator for Binary {
    fn input_name(&self, input: usize) -> InputName {
        InputName::Side(Side::BOTH[input])
    }

    fn admitted_bytes(&self, input: usize, batch: &RecordBatch, rows: usize) -> usize {
        self.context.plan.layout.admitted_bytes(Side::BOTH[input], batch, rows)
    }

    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()> {
        let side = Side::BOTH[input];
        let (mut rows, valid) = self.context.plan.layout.admit(side, batch)?;
        if let Some(valid) = valid {
            self.output.unmatchable(side, &rows, (!valid.inner()).set_indices_u32());
            rows = rows.gather(valid.inner().set_indices_u32().collect())?;
        }
        if rows.is_empty() { Ok(()) } else { self.machine.push(side, rows) }
    }

    fn end(&mut self, input: usize) -> Result<()> {
        self.machine.end(Side::BOTH[input])
    }

    fn step(&mut self, stalled: bool) -> Result<Progress<usize>> {
        Ok(match self.machine.step(stalled, &mut self.output)? {
            Progress::Busy => Progress::Busy,
            Progress::Open(side) => Progress::Open(side as usize),
            Progress::Starved(side) => Progress::Starved(side as usize),
            Progress::Blocked => Progress::Blocked,
            Progress::Done => Progress::Done,
        })
    }

    fn has_batch(&self) -> bool {
        self.output.has_batch()
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        self.output.next_batch()
    }
}
