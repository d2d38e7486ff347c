//! Work that algorithms share, cut into steps that are bounded in time and in output.

mod block_join;
pub(crate) mod buckets;
mod context;
pub(crate) mod groups;
mod machine;
pub(crate) mod multiway;
mod operator;
mod pace;
mod probe;
pub(crate) mod sorted;
mod split;
mod workspace;

pub(crate) use block_join::{BlockJoin, Operand};
pub(crate) use context::Context;
pub(crate) use machine::{Machine, Progress, Task};
pub(crate) use operator::{Binary, Operator};
pub(crate) use pace::Pace;
pub(crate) use probe::{Indexed, Probe};
pub(crate) use workspace::{Resources, Workspace};
