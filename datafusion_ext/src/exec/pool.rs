//! A join's share of DataFusion's memory pool.
//!
//! The joins on one pool divide three quarters of it evenly, and the share changes as joins come
//! and go. The last quarter is left to other operators, some of which cannot spill. A join returns
//! what is over its share only when it next needs memory, and until then the others get less.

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
    /// The bytes held, spread evenly over one consumer a partition: a fair pool then gives the join
    /// as much as it gives any other operator.
    held: Mutex<(usize, Vec<MemoryReservation>)>,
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
        Arc::new(Self {
            tenancy,
            limit,
            held: Mutex::new((0, (0..partitions).map(consumer).collect())),
        })
    }
}

fn resize(held: &mut (usize, Vec<MemoryReservation>), total: usize) {
    held.0 = total;
    held.1.iter().for_each(|reservation| reservation.resize(total.div_ceil(held.1.len())));
}

impl earlyjoin::MemoryPool for PoolShare {
    fn limit(&self) -> Option<usize> {
        let share = |bytes: usize| bytes / self.tenancy.joins.load(Relaxed);
        self.limit.map(|bytes| share(bytes).max(LEAST_SHARE.min(bytes)))
    }

    fn try_grow(&self, bytes: usize) -> bool {
        let mut held = self.held.lock();
        let (before, each) = (held.0, (held.0 + bytes).div_ceil(held.1.len()));
        let all = self.tenancy.bytes.fetch_add(bytes, Relaxed) + bytes;
        let granted = self.limit.is_none_or(|limit| all <= limit)
            && held.1.iter().all(|reservation| reservation.try_resize(each).is_ok());
        self.tenancy.bytes.fetch_sub(if granted { 0 } else { bytes }, Relaxed);
        resize(&mut held, if granted { before + bytes } else { before });
        granted
    }

    fn grow(&self, bytes: usize) {
        let mut held = self.held.lock();
        self.tenancy.bytes.fetch_add(bytes, Relaxed);
        let total = held.0 + bytes;
        resize(&mut held, total);
    }

    fn shrink(&self, bytes: usize) {
        let mut held = self.held.lock();
        self.tenancy.bytes.fetch_sub(bytes, Relaxed);
        let total = held.0 - bytes;
        resize(&mut held, total);
    }
}

impl Drop for PoolShare {
    fn drop(&mut self) {
        self.tenancy.joins.fetch_sub(1, Relaxed);
    }
}
