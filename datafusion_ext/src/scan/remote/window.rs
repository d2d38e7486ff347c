//! Bounds the bytes that a scan has asked for and not yet decoded.
//!
//! A window doubles whenever it is full and a reader still has to wait. So it comes to hold the
//! product of the store's latency and the rate at which the query reads.

use std::sync::{Arc, Weak};

use datafusion::execution::memory_pool::{
    MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use parking_lot::Mutex;
use tokio::sync::watch;

const FIRST_SIZE: usize = 32 << 20;
/// All windows together get this part of a memory limit, out of the quarter that joins leave.
const PART_OF_LIMIT: usize = 5;

/// The bytes in all windows on one pool. It changes whenever a scan may have room again.
struct Budget {
    pool: Arc<dyn MemoryPool>,
    bytes: watch::Sender<usize>,
}

static BUDGETS: Mutex<Vec<Weak<Budget>>> = Mutex::new(Vec::new());

impl Budget {
    fn of(pool: &Arc<dyn MemoryPool>) -> Arc<Self> {
        let mut budgets = BUDGETS.lock();
        budgets.retain(|budget| budget.strong_count() > 0);
        let known = budgets.iter().filter_map(Weak::upgrade).find(|b| Arc::ptr_eq(&b.pool, pool));
        known.unwrap_or_else(|| {
            let budget = Arc::new(Self { pool: Arc::clone(pool), bytes: watch::Sender::new(0) });
            budgets.push(Arc::downgrade(&budget));
            budget
        })
    }
}

pub(super) struct Window {
    budget: Arc<Budget>,
    /// The most bytes in the budget.
    limit: usize,
    /// How many partitions read from it. Each may always have a row group.
    readers: usize,
    reservation: MemoryReservation,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    size: usize,
    bytes: usize,
    leases: usize,
    /// Whether a partition has asked for rows yet.
    is_read: bool,
    is_full: bool,
}

/// The room for one row group, which is given back when this is dropped.
pub(super) struct Lease {
    window: Arc<Window>,
    bytes: usize,
    reservation: MemoryReservation,
}

impl Window {
    pub fn new(pool: &Arc<dyn MemoryPool>, most_bytes: usize, readers: usize) -> Arc<Self> {
        let limit = match pool.memory_limit() {
            MemoryLimit::Finite(bytes) => most_bytes.min(bytes / PART_OF_LIMIT),
            _ => most_bytes,
        };
        Arc::new(Self {
            budget: Budget::of(pool),
            limit,
            readers,
            reservation: MemoryConsumer::new("ReadAhead").register(pool),
            state: Mutex::new(State { size: FIRST_SIZE, ..State::default() }),
        })
    }

    pub async fn lease(self: &Arc<Self>, bytes: usize) -> Lease {
        let mut changes = self.budget.bytes.subscribe();
        loop {
            let mut lease = None;
            self.budget.bytes.send_if_modified(|all| {
                lease = self.try_lease(bytes, all);
                false
            });
            match lease {
                Some(lease) => return lease,
                None => _ = changes.changed().await,
            }
        }
    }

    fn try_lease(self: &Arc<Self>, bytes: usize, all: &mut usize) -> Option<Lease> {
        let mut state = self.state.lock();
        // Scans whose turn has not come leave half of the budget to those that are being read.
        let limit = if state.is_read { self.limit } else { self.limit / 2 };
        let is_needed = state.is_read && state.leases < self.readers;
        state.is_full = state.bytes + bytes > state.size;
        let reservation = self.reservation.new_empty();
        let fits = !state.is_full && *all + bytes <= limit;
        let is_reserved = (fits || is_needed) && reservation.try_grow(bytes).is_ok();
        if !is_reserved && !is_needed {
            return None;
        }
        *all += bytes;
        state.bytes += bytes;
        state.leases += 1;
        Some(Lease { window: Arc::clone(self), bytes, reservation })
    }

    /// A partition asks for a row group. Says whether that is the first time.
    pub fn note_read(&self) -> bool {
        let is_first = !std::mem::replace(&mut self.state.lock().is_read, true);
        if is_first {
            self.wake();
        }
        is_first
    }

    /// Waits until a partition has asked for a row group.
    pub async fn until_read(&self) {
        let mut changes = self.budget.bytes.subscribe();
        while !self.state.lock().is_read {
            _ = changes.changed().await;
        }
    }

    /// A partition has decoded all that had arrived.
    pub fn note_starved(&self) {
        let mut state = self.state.lock();
        if std::mem::take(&mut state.is_full) {
            state.size = state.size.saturating_mul(2);
            drop(state);
            self.wake();
        }
    }

    fn wake(&self) {
        self.budget.bytes.send_modify(|_| ());
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.reservation.free();
        self.window.budget.bytes.send_modify(|all| {
            let mut state = self.window.state.lock();
            *all -= self.bytes;
            state.bytes -= self.bytes;
            state.leases -= 1;
        });
    }
}
