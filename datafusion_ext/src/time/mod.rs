//! time

pub mod internals {}

pub(crate) fn install(_builder: &mut datafusion::execution::SessionStateBuilder) {}

/// A table with an event time.
pub struct EventTimeTable;
