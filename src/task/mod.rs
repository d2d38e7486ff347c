//! Work that algorithms share, cut into steps that are bounded in time and in output.

mod block_join;
pub(crate) mod buckets;
mod context;
mod machine;
mod pace;
mod probe;
pub(crate) mod sorted;
mod split;

pub(crate) use block_join::{BlockJoin, Operand};
pub(crate) use context::{Context, Resources};
pub(crate) use machine::{Machine, Progress, Task};
pub(crate) use pace::Pace;
pub(crate) use probe::{Indexed, Probe};
