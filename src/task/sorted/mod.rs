//! What the sort-based algorithms share: sorted runs, and the merge that also joins them.

mod area;
mod load;
mod merge;
mod pairs;
mod reader;
mod run;
mod sweep;

pub(crate) use load::Load;
pub(crate) use merge::{KeyRange, Merge, reduce_runs};
pub(crate) use pairs::RunPairs;
pub(crate) use reader::{Reader, next_frontier};
pub(crate) use run::{Run, Segment, take_smallest};
pub(crate) use sweep::Sweep;
