//! The one shape of every algorithm.

use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::output::Output;
use crate::spec::Side;

/// What a machine can do next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress<I = Side> {
    /// More work, and no input until it is done.
    Busy,
    /// More work, but input is welcome first, from this one if there is a choice.
    Open(I),
    /// Nothing, until input arrives or stalls.
    Starved(I),
    /// Nothing, until another worker gets further.
    Blocked,
    /// Every row has gone to the output.
    Done,
}

/// One worker's part of a join.
pub(crate) trait Machine: Send {
    /// Takes up to half a unit of rows, none with a null that cannot match. Called only after a
    /// step that welcomed input, and once.
    fn push(&mut self, side: Side, rows: Rows) -> Result<()>;

    /// No more rows will come on `side`. Called once a side, at the same moments as `push`.
    fn end(&mut self, side: Side) -> Result<()>;

    /// Does a bounded amount of work. `stalled` says that nothing is arriving.
    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress>;
}

/// A piece of work that goes in bounded steps.
pub(crate) trait Task: Send {
    fn step(&mut self, out: &mut Output) -> Result<()>;
    fn is_done(&self) -> bool;
}
