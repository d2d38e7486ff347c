//! Grouping, duplicate elimination and set operations.

mod accumulator;
mod grouper;
mod hashing;
mod keys;
mod level;
mod plan;
mod sorting;
mod table;

pub(crate) use grouper::GrouperSpec;
pub(crate) use plan::GroupPlan;
pub(crate) use table::GroupTable;
