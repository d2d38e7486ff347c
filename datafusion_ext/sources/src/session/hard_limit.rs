//! The memory pool of a session that was given a limit.
//!
//! DataFusion's fair pool divides memory among all operators that could spill. A query with many
//! joins has dozens, most of them idle at any time, so each gets too little for even one batch.
//! Its greedy pool lets the first operator take everything. This one goes by what is in use: an
//! operator that can spill may hold up to twice what it leaves free. So one alone gets two thirds,
//! two get two fifths each, and there is room for the next. Operators that cannot spill may fill
//! that room, so a small request that would be fatal to refuse may overdraw the pool a little.

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::{human_readable_size, resources_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation};

/// How many times the free memory an operator that can spill may hold.
const HELD_PER_FREE: usize = 2;

/// As fractions of the limit: what an operator may hold and still be small, and the overdraft.
const SMALL_SHARE: usize = 16;
const OVERDRAFT_SHARE: usize = 8;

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
        let wanted = held.saturating_add(additional);
        let most = match can_yield {
            true => self.limit.saturating_sub(wanted / HELD_PER_FREE),
            false if wanted > self.limit / SMALL_SHARE => self.limit,
            false => self.limit.saturating_add(self.limit / OVERDRAFT_SHARE),
        };
        let grown = |used: usize| {
            let grown = used.checked_add(additional)?;
            (additional == 0 || grown <= most).then_some(grown)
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::execution::memory_pool::MemoryConsumer;

    use super::*;

    #[test]
    fn a_spiller_leaves_room_and_only_small_requests_overdraw() {
        let pool: Arc<dyn MemoryPool> = Arc::new(ProportionalPool::new(960));
        let consumer = |spills| MemoryConsumer::new("").with_can_spill(spills).register(&pool);
        let _idle: Vec<_> = (0..50).map(|_| consumer(true)).collect();
        let (spiller, fixed) = (consumer(true), consumer(false));
        assert!(spiller.try_grow(40).is_ok() && spiller.try_grow(600).is_ok());
        assert!(spiller.try_grow(1).is_err());
        assert!(fixed.try_grow(320).is_ok() && fixed.try_grow(1).is_err());
        let small = [consumer(true), consumer(false), consumer(false)];
        assert_eq!(small.each_ref().map(|one| one.try_grow(60).is_ok()), [true, true, false]);
    }
}
