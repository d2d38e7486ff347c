//! The algorithms of the papers, each family with its own machinery.

pub(crate) mod block_nested_loop;
pub(crate) mod diner;
pub(crate) mod hash;
pub(crate) mod multiway;
pub(crate) mod partitioned;
pub(crate) mod sort;
mod stamps;
