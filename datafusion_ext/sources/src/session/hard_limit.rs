//! The memory pool of a session that was given a limit.
//!
//! DataFusion's fair pool divides memory among all operators that could spill. A query with many
//! joins has dozens, most of them idle at any time, so each gets too little for even one batch.
//! Its greedy pool lets the first operator take everything. This one goes by what is in use: an
//! operator that can spill may hold up to twice what it leaves free. So one alone gets two thirds,
//! two get two fifths each, and there is always room for the next.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::common::{human_readable_size, resources_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};

/// How many times the free memory an operator that can spill may hold.
const HELD_PER_FREE: usize = 2;

#[derive(Debug)]
pub(super) struct ProportionalPool {
    limit: usize,
    used: AtomicUsize,
}

impl ProportionalPool {
    pub fn new(limit: usize) -> Self {
        Self { limit, used: AtomicUsize::new(0) }
    }
}

impl fmt::Display for ProportionalPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}(pool_size: {})", self.name(), human_readable_size(self.limit))
    }
}

impl MemoryPool for ProportionalPool {
    fn name(&self) -> &str {
        "proportional"
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        self.used.fetch_add(additional, Relaxed);
    }

    fn shrink(&self, _: &MemoryReservation, shrink: usize) {
        self.used.fetch_sub(shrink, Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let held = reservation.size();
        // An operator that holds nothing has nothing to spill, and would fail if it were refused.
        let can_yield = reservation.consumer().can_spill() && held > 0;
        let spare = if can_yield { held.saturating_add(additional) / HELD_PER_FREE } else { 0 };
        let grown = |used: usize| {
            let grown = used.checked_add(additional)?;
            (additional == 0 || grown.checked_add(spare)? <= self.limit).then_some(grown)
        };
        self.used.fetch_update(Relaxed, Relaxed, grown).map(drop).map_err(|used| {
            resources_datafusion_err!(
                "{} holds {} and cannot have {} more, since {} of the memory limit of {} are in use",
                reservation.consumer().name(),
                human_readable_size(held),
                human_readable_size(additional),
                human_readable_size(used),
                human_readable_size(self.limit)
            )
        })
    }

    fn reserved(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.limit)
    }
}
