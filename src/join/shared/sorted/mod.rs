//! The merge of sorted runs that also joins them, which all sort-based algorithms use.

mod area;
mod merge;
mod pairs;
mod sweep;

pub(crate) use merge::{Merge, reduce_runs};
pub(crate) use pairs::RunPairs;
pub(crate) use sweep::Sweep;
