//! `INTERSECT` and `EXCEPT` on the core's set operations, with the multiplicities of the standard.

mod exec;
mod logical;

pub use exec::EarlySetExec;
pub(crate) use logical::{FindSetOperations, SetPlanner};
