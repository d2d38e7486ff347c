//! The algorithms: state machines that know nothing of threads, clocks or async runtimes.
//!
//! Each is a policy over the layers below: what to index, what to flush, what to do in a stall,
//! and how to know that a pair is already out. No algorithm imports another.

mod progressive_hash;

use std::sync::Arc;

use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::output::{Output, Plan};
use crate::spec::{Algorithm, Side};
use crate::task::{Context, Resources};

/// What a machine can do next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    /// More work, and no input until it is done.
    Busy,
    /// More work, but input is welcome first, from this side if there is a choice.
    Open(Side),
    /// Nothing, until input arrives or stalls.
    Starved(Side),
    /// Nothing, until another worker gets further.
    Blocked,
    /// Every row has gone to the output.
    Done,
}

/// One worker's part of a join.
pub(crate) trait Machine: Send {
    /// Takes about a unit of rows, none with a null key that cannot match. Called only after a
    /// step that welcomed input, and once.
    fn push(&mut self, side: Side, rows: Rows) -> Result<()>;

    /// No more rows will come on `side`. Called once a side, at the same moments as `push`.
    fn end(&mut self, side: Side) -> Result<()>;

    /// Does a bounded amount of work. `stalled` says that nothing is arriving.
    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress>;
}

type Machines = Vec<Box<dyn Machine>>;

/// Starts a join on up to `workers` machines. Any batch may go to any of them.
pub(crate) fn start(
    algorithm: Algorithm,
    plan: Arc<Plan>,
    resources: Resources,
    workers: usize,
) -> Result<(Arc<Context>, Machines)> {
    let context = Context::new(plan, resources, workers)?;
    let machines = match algorithm {
        Algorithm::ProgressiveHash => progressive_hash::machines(&context),
    };
    Ok((context, machines))
}
