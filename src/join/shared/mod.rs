//! What the families of algorithms share: their trait, block joins, probing and merging.

mod algorithm;
mod binary;
mod block_join;
mod context;
mod probe;
pub(crate) mod sorted;
mod split;
pub(crate) mod time;

pub(crate) use algorithm::{JoinAlgorithm, Task};
pub(crate) use binary::BinaryJoin;
pub(crate) use block_join::{BlockJoin, Operand};
pub(crate) use context::JoinContext;
pub(crate) use probe::{Index, Probe};
