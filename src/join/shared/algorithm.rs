//! The one shape of every algorithm.

use crate::error::Result;
use crate::operator::Progress;
use crate::output::Output;
use crate::row::Rows;
use crate::side::Side;

/// One worker's part of a join.
pub(crate) trait JoinAlgorithm: Send {
    /// Takes up to half a morsel of rows, none with a null that cannot match. Called only after a
    /// step that welcomed input, and once.
    fn push(&mut self, side: Side, rows: Rows) -> Result<()>;

    /// No more rows will come on `side`. Called once a side, at the same moments as `push`.
    fn end(&mut self, side: Side) -> Result<()>;

    /// Does a bounded amount of work. `stalled` says that nothing is arriving.
    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress>;
}

/// A block of work that goes in bounded steps.
pub(crate) trait Task: Send {
    fn step(&mut self, out: &mut Output) -> Result<()>;
    fn is_done(&self) -> bool;
}
