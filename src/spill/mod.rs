//! Blocks of rows in Arrow IPC files, references to blocks in memory or on disk, and sorted runs.

mod batches;
mod block_ref;
mod disk;
mod encoder;
mod files;
mod run;
mod run_reader;

pub use batches::{BatchSpill, SpilledBatch};
pub(crate) use block_ref::{BlockList, BlockRef};
pub(crate) use disk::{Block, Disk};
pub(crate) use files::Folder;
pub use files::{Faithful, SpillFile, SpillStore};
pub(crate) use run::{Segment, SortedRun, take_smallest};
pub(crate) use run_reader::{RunReader, next_frontier};
