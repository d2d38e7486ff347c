//! A join's share of DataFusion's memory pool.
//!
//! The joins on one pool divide three quarters of it evenly, and the share changes as joins come
//! and go. The last quarter is left to other operators, some of which cannot spill. A join returns
//! what is over its share only when it next needs memory, and until then the others get less.
//!
//! The pool is never overdrawn, since it would then refuse operators that cannot spill even a
//! request for nothing. What a join cannot do without and the pool cannot give is a debt, and the
//! join is granted nothing more until the pool covers that too.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use parking_lot::Mutex;

/// The smallest budget of the core. A join may try for this much however many share the pool.
const LEAST_SHARE: usize = 64 << 10;

/// A pool, how many joins are using it, and the bytes that they hold.
struct Tenancy {
    pool: Arc<dyn MemoryPool>,
    joins: AtomicUsize,
    bytes: AtomicUsize,
}

static TENANCIES: Mutex<Vec<Weak<Tenancy>>> = Mutex::new(Vec::new());

pub(crate) struct PoolShare {
    tenancy: Arc<Tenancy>,
    /// What all joins on the pool may hold together.
    limit: Option<usize>,
    held: Mutex<Held>,
}

struct Held {
    /// What the join uses, debt included.
    bytes: usize,
    /// One a partition, so that a fair pool gives the join as much as it gives any other operator.
    reservations: Vec<MemoryReservation>,
}

impl Held {
    /// Asks the pool to cover `total` bytes, and says whether it covers them all.
    fn try_cover(&self, total: usize) -> bool {
        let each = total.div_ceil(self.reservations.len());
        self.reservations.iter().all(|reservation| reservation.try_resize(each).is_ok())
    }

    /// Returns to the pool what is reserved and not used.
    fn trim(&self) {
        let each = self.bytes.div_ceil(self.reservations.len());
        for reservation in &self.reservations {
            reservation.resize(reservation.size().min(each));
        }
    }
}

impl PoolShare {
    pub fn register(pool: &Arc<dyn MemoryPool>, partitions: usize) -> Arc<Self> {
        let mut tenancies = TENANCIES.lock();
        tenancies.retain(|tenancy| tenancy.strong_count() > 0);
        let known = tenancies
            .iter()
            .filter_map(Weak::upgrade)
            .find(|tenancy| Arc::ptr_eq(&tenancy.pool, pool));
        let tenancy = known.unwrap_or_else(|| {
            let tenancy =
                Arc::new(Tenancy { pool: Arc::clone(pool), joins: 0.into(), bytes: 0.into() });
            tenancies.push(Arc::downgrade(&tenancy));
            tenancy
        });
        drop(tenancies);
        tenancy.joins.fetch_add(1, Relaxed);

        let limit = match pool.memory_limit() {
            MemoryLimit::Finite(bytes) => Some((bytes / 4 * 3).max(LEAST_SHARE.min(bytes))),
            _ => None,
        };
        let consumer = |partition| {
            MemoryConsumer::new(format!("EarlyJoinExec[{partition}]"))
                .with_can_spill(true)
                .register(pool)
        };
        let held = Held { bytes: 0, reservations: (0..partitions).map(consumer).collect() };
        Arc::new(Self { tenancy, limit, held: Mutex::new(held) })
    }
}

impl earlyjoin::MemoryPool for PoolShare {
    fn limit(&self) -> Option<usize> {
        let share = |bytes: usize| bytes / self.tenancy.joins.load(Relaxed);
        self.limit.map(|bytes| share(bytes).max(LEAST_SHARE.min(bytes)))
    }

    fn try_grow(&self, bytes: usize) -> bool {
        let mut held = self.held.lock();
        let all = self.tenancy.bytes.fetch_add(bytes, Relaxed) + bytes;
        let granted =
            self.limit.is_none_or(|limit| all <= limit) && held.try_cover(held.bytes + bytes);
        if granted {
            held.bytes += bytes;
        } else {
            self.tenancy.bytes.fetch_sub(bytes, Relaxed);
            held.trim();
        }
        granted
    }

    fn grow(&self, bytes: usize) {
        let mut held = self.held.lock();
        self.tenancy.bytes.fetch_add(bytes, Relaxed);
        held.bytes += bytes;
        held.try_cover(held.bytes);
    }

    fn shrink(&self, bytes: usize) {
        let mut held = self.held.lock();
        self.tenancy.bytes.fetch_sub(bytes, Relaxed);
        held.bytes -= bytes;
        held.trim();
    }
}

impl Drop for PoolShare {
    fn drop(&mut self) {
        self.tenancy.joins.fetch_sub(1, Relaxed);
    }
}
