//! Adapts a [`JoinAlgorithm`] to the [`Operator`] that the runtime runs.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::NullBuffer;

use super::algorithm::JoinAlgorithm;
use super::context::JoinContext;
use crate::error::Result;
use crate::operator::{Operator, Progress};
use crate::output::Output;
use crate::side::Side;
use crate::spec::InputName;

/// One worker of a join of two inputs.
pub(crate) struct BinaryJoin {
    context: Arc<JoinContext>,
    algorithm: Box<dyn JoinAlgorithm>,
    output: Output,
}

impl BinaryJoin {
    pub fn new(context: &Arc<JoinContext>, algorithm: Box<dyn JoinAlgorithm>) -> Self {
        Self { context: Arc::clone(context), algorithm, output: context.output() }
    }

    /// Takes rows, of which only the `eligible` can match.
    pub fn push_eligible(
        &mut self,
        side: Side,
        batch: &RecordBatch,
        eligible: Option<NullBuffer>,
    ) -> Result<()> {
        let (mut rows, valid) = self.context.plan.layout.admit(side, batch)?;
        let valid = NullBuffer::union(valid.as_ref(), eligible.as_ref());
        if let Some(valid) = valid.filter(|valid| valid.null_count() > 0) {
            self.output.unmatchable(side, &rows, (!valid.inner()).set_indices_u32());
            rows = rows.gather(valid.inner().set_indices_u32().collect())?;
        }
        if rows.is_empty() { Ok(()) } else { self.algorithm.push(side, rows) }
    }
}

impl Operator for BinaryJoin {
    fn input_name(&self, input: usize) -> InputName {
        InputName::Side(Side::BOTH[input])
    }

    fn admitted_bytes(&self, input: usize, batch: &RecordBatch, rows: usize) -> usize {
        self.context.plan.layout.admitted_bytes(Side::BOTH[input], batch, rows)
    }

    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()> {
        self.push_eligible(Side::BOTH[input], batch, None)
    }

    fn end(&mut self, input: usize) -> Result<()> {
        self.algorithm.end(Side::BOTH[input])
    }

    fn step(&mut self, stalled: bool) -> Result<Progress<usize>> {
        Ok(match self.algorithm.step(stalled, &mut self.output)? {
            Progress::Busy => Progress::Busy,
            Progress::AcceptsInput(side) => Progress::AcceptsInput(side as usize),
            Progress::NeedsInput(side) => Progress::NeedsInput(side as usize),
            Progress::Blocked => Progress::Blocked,
            Progress::Done => Progress::Done,
        })
    }

    fn has_batch(&self) -> bool {
        self.output.has_batch()
    }

    fn totalled_rows(&self) -> Option<usize> {
        self.output.totalled_rows()
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        self.output.next_batch()
    }
}
