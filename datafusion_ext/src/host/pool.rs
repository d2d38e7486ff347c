//! A join's share of DataFusion's memory pool.
//!
//! The joins on one pool divide three quarters of it evenly, so a share changes as joins start and
//! end. The last quarter is left to other operators, some of which cannot spill. A join that holds
//! more than its share gives the excess back the next time that it needs memory. Until then the
//! other joins get less than theirs.
//!
//! A join that builds a table cannot give memory back, and mostly needs little. So it takes what it
//! needs, up to a part of what is free of tables, and only the rest is divided.
//!
//! A join never reserves more than the pool has free, because an overdrawn pool refuses every
//! request, even one for zero bytes from an operator that cannot spill. When the pool cannot give a
//! join the memory that it needs to go on at all, the join uses that memory without a reservation.
//! Each of its later requests asks for the unreserved bytes too, and is refused unless all fit.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use parking_lot::Mutex;

/// The smallest budget of the core. A join may ask for this much however many share the pool.
const MIN_SHARE: usize = 64 << 10;

/// The name under which a join reserves a table. That cannot spill, but may be refused: the join
/// then goes on without one.
pub const TABLE_CONSUMER: &str = "EarlyJoinExec[table]";

/// A pool, how many joins are using it, and the bytes that they hold.
struct PoolUsage {
    pool: Arc<dyn MemoryPool>,
    joins: AtomicUsize,
    bytes: AtomicUsize,
    /// The part of `bytes` that is in tables.
    table_bytes: AtomicUsize,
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
            let usage = Arc::new(PoolUsage {
                pool: Arc::clone(pool),
                joins: 0.into(),
                bytes: 0.into(),
                table_bytes: 0.into(),
            });
            pools.push(Arc::downgrade(&usage));
            usage
        })
    }
}

pub(crate) struct PoolShare {
    usage: Arc<PoolUsage>,
    /// What all joins on the pool may hold together.
    limit: Option<usize>,
    claim: Claim,
    reserved: Mutex<Reserved>,
}

#[derive(Clone, Copy)]
enum Claim {
    /// It counts as this many joins when the pool is divided.
    Shares(usize),
    /// It may hold this many bytes for a table.
    Table(usize),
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
    /// The share of an operator that can spill.
    pub fn register(pool: &Arc<dyn MemoryPool>, partitions: usize) -> Arc<Self> {
        Self::for_join(pool, partitions, false)
    }

    /// If it `leaves_room`, a second share is kept free for the joins below it that start later.
    pub fn for_join(pool: &Arc<dyn MemoryPool>, partitions: usize, leaves_room: bool) -> Arc<Self> {
        let usage = POOL_REGISTRY.usage_of(pool);
        let shares = 1 + usize::from(leaves_room);
        usage.joins.fetch_add(shares, Relaxed);
        let consumer = |partition| {
            MemoryConsumer::new(format!("EarlyJoinExec[{partition}]"))
                .with_can_spill(true)
                .register(pool)
        };
        Self::new(usage, Claim::Shares(shares), (0..partitions).map(consumer).collect())
    }

    /// The memory for a table, and for the batches that it is built from.
    pub fn for_table(pool: &Arc<dyn MemoryPool>) -> Arc<Self> {
        let usage = POOL_REGISTRY.usage_of(pool);
        let free =
            limit_of(pool).unwrap_or(usize::MAX).saturating_sub(usage.table_bytes.load(Relaxed));
        let most = (free / usage.joins.load(Relaxed).max(1)) / 4 * 3;
        Self::new(
            usage,
            Claim::Table(most),
            vec![MemoryConsumer::new(TABLE_CONSUMER).register(pool)],
        )
    }

    fn new(usage: Arc<PoolUsage>, claim: Claim, reservations: Vec<MemoryReservation>) -> Arc<Self> {
        let limit = limit_of(&usage.pool);
        let reserved = Reserved { bytes: 0, reservations };
        Arc::new(Self { usage, limit, claim, reserved: Mutex::new(reserved) })
    }

    /// The counters that its bytes are part of.
    fn totals(&self) -> impl Iterator<Item = &AtomicUsize> {
        let tables = matches!(self.claim, Claim::Table(_)).then_some(&self.usage.table_bytes);
        [&self.usage.bytes].into_iter().chain(tables)
    }
}

/// What all joins on `pool` may hold together.
pub(crate) fn limit_of(pool: &Arc<dyn MemoryPool>) -> Option<usize> {
    match pool.memory_limit() {
        MemoryLimit::Finite(bytes) => Some((bytes / 4 * 3).max(MIN_SHARE.min(bytes))),
        _ => None,
    }
}

impl earlyjoin::MemoryPool for PoolShare {
    fn limit(&self) -> Option<usize> {
        let all = self.limit?;
        let PoolUsage { joins, table_bytes, .. } = &*self.usage;
        Some(match self.claim {
            Claim::Table(most) => most,
            Claim::Shares(_) => {
                let share = all.saturating_sub(table_bytes.load(Relaxed)) / joins.load(Relaxed);
                share.max(MIN_SHARE.min(all))
            }
        })
    }

    fn try_grow(&self, bytes: usize) -> bool {
        let mut reserved = self.reserved.lock();
        self.totals().for_each(|total| _ = total.fetch_add(bytes, Relaxed));
        let granted = self.limit.is_none_or(|limit| self.usage.bytes.load(Relaxed) <= limit)
            && reserved.try_reserve(reserved.bytes + bytes);
        if granted {
            reserved.bytes += bytes;
        } else {
            self.totals().for_each(|total| _ = total.fetch_sub(bytes, Relaxed));
            reserved.release_unused();
        }
        granted
    }

    fn grow(&self, bytes: usize) {
        let mut reserved = self.reserved.lock();
        self.totals().for_each(|total| _ = total.fetch_add(bytes, Relaxed));
        reserved.bytes += bytes;
        reserved.try_reserve(reserved.bytes);
    }

    fn shrink(&self, bytes: usize) {
        let mut reserved = self.reserved.lock();
        self.totals().for_each(|total| _ = total.fetch_sub(bytes, Relaxed));
        reserved.bytes -= bytes;
        reserved.release_unused();
    }
}

impl Drop for PoolShare {
    fn drop(&mut self) {
        if let Claim::Shares(shares) = self.claim {
            self.usage.joins.fetch_sub(shares, Relaxed);
        }
    }
}
