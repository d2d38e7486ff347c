//! Work that algorithms share, cut into steps that are bounded in time and in output.

mod block_join;
mod context;
mod probe;
mod split;

pub(crate) use block_join::{BlockJoin, Operand};
pub(crate) use context::{Context, Resources};
pub(crate) use probe::{Indexed, Probe};
