//! Where rows wait: in memory that the budget has granted, or in Arrow IPC blocks on disk.

mod disk;
mod files;
mod memory;
mod parts;
mod pending;
mod piece;

pub(crate) use disk::{Block, Disk};
pub(crate) use files::Folder;
pub use files::{SpillFile, SpillStore};
pub use memory::MemoryPool;
pub(crate) use memory::{Budget, FixedPool, Reservation, size_text};
pub(crate) use parts::Parts;
pub(crate) use pending::Pending;
pub(crate) use piece::{Held, Piece, Pile};
