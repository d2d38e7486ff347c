//! The algorithms that `auto` runs. They use all cores, and return every match during a stall.

pub(crate) mod asof;
pub(crate) mod disjunction;
pub(super) mod hash;
mod lock;
pub(crate) mod pipelined;
mod round_policy;
pub(super) mod sweep;
pub(crate) mod windowed;
