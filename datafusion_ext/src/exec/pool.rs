//! A join's share of DataFusion's memory pool.
//!
//! The joins on one pool divide three quarters of it evenly, so a share changes as joins start and
//! end. The last quarter is left to other operators, some of which cannot spill. A join that holds
//! more than its share gives the excess back the next time that it needs memory. Until then the
//! other joins get less than theirs.
//!
//! A join never reserves more than the pool has free, because an overdrawn pool refuses every
//! request, even one for zero bytes from an operator that cannot spill. When the pool cannot give a
//! join the memory that it needs to go on at all, the join uses that memory without a reservation.
//! Each of its later requests asks for the unreserved bytes too, and is refused unless all fit.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use parking_lot::Mutex;

/// The smallest budget of the core. A join may ask for this much however many share the pool.
const MIN_SHARE: usize = 64 << 10;

/// A pool, how many joins are using it, and the bytes that they hold.
struct PoolUsage {
    pool: Arc<dyn MemoryPool>,
    joins: AtomicUsize,
    bytes: AtomicUsize,
}

/// Every pool that a join is using. DataFusion's pools have no place to keep such counts.
struct PoolRegistry(Mutex<Vec<Weak<PoolUsage>>>);

static POOL_REGISTRY: PoolRegistry = PoolRegistry(Mutex::new(Vec::new()));

impl PoolRegistry {
    fn usage_of(&self, pool: &Arc<dyn MemoryPool>) -> Arc<PoolUsage> {
        let mut pools = self.0.lock();
        pools.retain(|usage| usage.strong_count() > 0);
        let known =
            pools.iter().filter_map(Weak::upgrade).find(|usage| Arc::ptr_eq(&usage.pool, pool));
        known.unwrap_or_else(|| {
            let usage =
                Arc::new(PoolUsage { pool: Arc::clone(pool), joins: 0.into(), bytes: 0.into() });
            pools.push(Arc::downgrade(&usage));
            usage
        })
    }
}

pub(crate) struct PoolShare {
    usage: Arc<PoolUsage>,
    /// What all joins on the pool may hold together.
    limit: Option<usize>,
    reserved: Mutex<Reserved>,
}

struct Reserved {
    /// What the join uses, including any bytes that the pool could not reserve.
    bytes: usize,
    /// One for each partition, so that a fair pool gives the join as much as it gives any other operator.
    reservations: Vec<MemoryReservation>,
}

impl Reserved {
    /// Asks the pool to reserve `total` bytes in all, and says whether it has.
    fn try_reserve(&self, total: usize) -> bool {
        let each = total.div_ceil(self.reservations.len());
        self.reservations.iter().all(|reservation| reservation.try_resize(each).is_ok())
    }

    /// Returns to the pool what is reserved and not used.
    fn release_unused(&self) {
        let each = self.bytes.div_ceil(self.reservations.len());
        for reservation in &self.reservations {
            reservation.resize(reservation.size().min(each));
        }
    }
}

impl PoolShare {
    pub fn register(pool: &Arc<dyn MemoryPool>, partitions: usize) -> Arc<Self> {
        let usage = POOL_REGISTRY.usage_of(pool);
        usage.joins.fetch_add(1, Relaxed);

        let limit = match pool.memory_limit() {
            MemoryLimit::Finite(bytes) => Some((bytes / 4 * 3).max(MIN_SHARE.min(bytes))),
            _ => None,
        };
        let consumer = |partition| {
            MemoryConsumer::new(format!("EarlyJoinExec[{partition}]"))
                .with_can_spill(true)
                .register(pool)
        };
        let reserved = Reserved { bytes: 0, reservations: (0..partitions).map(consumer).collect() };
        Arc::new(Self { usage, limit, reserved: Mutex::new(reserved) })
    }
}

impl earlyjoin::MemoryPool for PoolShare {
    fn limit(&self) -> Option<usize> {
        let share = |bytes: usize| bytes / self.usage.joins.load(Relaxed);
        self.limit.map(|bytes| share(bytes).max(MIN_SHARE.min(bytes)))
    }

    fn try_grow(&self, bytes: usize) -> bool {
        let mut reserved = self.reserved.lock();
        let all = self.usage.bytes.fetch_add(bytes, Relaxed) + bytes;
        let granted = self.limit.is_none_or(|limit| all <= limit)
            && reserved.try_reserve(reserved.bytes + bytes);
        if granted {
            reserved.bytes += bytes;
        } else {
            self.usage.bytes.fetch_sub(bytes, Relaxed);
            reserved.release_unused();
        }
        granted
    }

    fn grow(&self, bytes: usize) {
        let mut reserved = self.reserved.lock();
        self.usage.bytes.fetch_add(bytes, Relaxed);
        reserved.bytes += bytes;
        reserved.try_reserve(reserved.bytes);
    }

    fn shrink(&self, bytes: usize) {
        let mut reserved = self.reserved.lock();
        self.usage.bytes.fetch_sub(bytes, Relaxed);
        reserved.bytes -= bytes;
        reserved.release_unused();
    }
}

impl Drop for PoolShare {
    fn drop(&mut self) {
        self.usage.joins.fetch_sub(1, Relaxed);
    }
}
