//! The classic sort-based joins, which sort their inputs one memory load at a time.

mod load;
pub(crate) mod pmj;
pub(crate) mod pmsj;
pub(crate) mod sort_merge;
