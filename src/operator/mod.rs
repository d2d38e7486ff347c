//! What the runtime runs. An operator has numbered inputs, and turns batches into batches in steps.

mod axis;
mod clock;
mod pace;
mod workspace;

use std::sync::Arc;

use arrow::array::RecordBatch;
pub use axis::Span;
pub(crate) use axis::{Axis, FAR};
pub(crate) use clock::{Alignment, Clock, Disorder, END, Hold, START};
pub(crate) use pace::{InHand, Pace};
pub(crate) use workspace::{Resources, Spawner, Workspace};

use crate::error::Result;
use crate::side::Side;
use crate::spec::InputName;

/// What an operator can do next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress<I = Side> {
    /// It has more work, and accepts no input until that is done.
    Busy,
    /// It has more work, but accepts input first, and prefers this one.
    AcceptsInput(I),
    /// It can do nothing until input arrives or stalls, and prefers this input.
    NeedsInput(I),
    /// It can do nothing until another worker gets further.
    Blocked,
    /// Every row has gone to the output.
    Done,
}

pub(crate) trait Operator: Send {
    fn input_name(&self, input: usize) -> InputName;

    /// About how many bytes the first `rows` of `batch` take once pushed.
    fn admitted_bytes(&self, input: usize, batch: &RecordBatch, rows: usize) -> usize;

    /// Takes up to half a morsel of rows. It is called at most once after each step that accepted
    /// input.
    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()>;

    /// Called once for each input, at the same moments as `push`.
    fn end(&mut self, input: usize) -> Result<()>;

    /// Does a bounded amount of work. `stalled` says that nothing is arriving.
    fn step(&mut self, stalled: bool) -> Result<Progress<usize>>;

    /// The watermarks that all its workers share, if it goes by any. The runtime advances them.
    fn clock(&self) -> Option<Arc<Clock>> {
        None
    }

    fn has_batch(&self) -> bool;

    /// How many rows of the result the next batch stands for, if it holds only their totals.
    fn totalled_rows(&self) -> Option<usize> {
        None
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>>;
}
