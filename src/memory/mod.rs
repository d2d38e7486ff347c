//! The memory budget, and the reservations that hold parts of it.

mod budget;
mod reserved;

pub use budget::MemoryPool;
pub(crate) use budget::{Budget, FixedPool, Reservation, size_text};
pub(crate) use reserved::ReservedBatch;
