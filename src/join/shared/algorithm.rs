//! The trait that every join of two inputs implements.

use crate::error::Result;
use crate::operator::Progress;
use crate::output::Output;
use crate::row::Rows;
use crate::side::Side;

/// One worker's part of a join.
pub(crate) trait JoinAlgorithm: Send {
    /// Takes up to half a morsel of rows. Rows whose null keys cannot match have been removed. It
    /// is called at most once after each step that accepted input.
    fn push(&mut self, side: Side, rows: Rows) -> Result<()>;

    /// No more rows will come on `side`. Called once a side, at the same moments as `push`.
    fn end(&mut self, side: Side) -> Result<()>;

    /// Does a bounded amount of work. `stalled` says that nothing is arriving.
    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress>;
}

/// Work that is done in steps, each bounded in time and in output.
pub(crate) trait Task: Send {
    fn step(&mut self, out: &mut Output) -> Result<()>;
    fn is_done(&self) -> bool;
}
