//! time

pub mod internals {}

pub(crate) fn install(_builder: &mut datafusion::execution::SessionStateBuilder) {}
