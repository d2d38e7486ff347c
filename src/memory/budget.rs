//! The memory budget. Every byte is held through a [`Reservation`], which returns it when dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::metrics::Metrics;

/// Memory that a join shares with other work, such as a query engine's pool.
pub trait MemoryPool: Send + Sync {
    /// The most that this join should hold now, if there is a limit. It may change while it runs.
    fn limit(&self) -> Option<usize>;
    /// Takes `bytes` if they are free. The join spills when it is refused.
    fn try_grow(&self, bytes: usize) -> bool;
    /// Takes `bytes` that the join cannot do without, even if they are not free.
    fn grow(&self, bytes: usize);
    /// Returns `bytes` taken earlier.
    fn shrink(&self, bytes: usize);
}

/// A limit for one join alone, which its [`Budget`] keeps.
pub(crate) struct FixedPool(pub Option<usize>);

impl MemoryPool for FixedPool {
    fn limit(&self) -> Option<usize> {
        self.0
    }

    fn try_grow(&self, _: usize) -> bool {
        true
    }

    fn grow(&self, _: usize) {}

    fn shrink(&self, _: usize) {}
}

/// One join's account with its pool.
pub(crate) struct Budget {
    pool: Arc<dyn MemoryPool>,
    used: AtomicUsize,
    metrics: Metrics,
}

impl Budget {
    pub fn new(pool: Arc<dyn MemoryPool>, metrics: Metrics) -> Arc<Self> {
        Arc::new(Self { pool, used: AtomicUsize::new(0), metrics })
    }

    pub fn limit(&self) -> usize {
        self.pool.limit().unwrap_or(usize::MAX)
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    /// A reservation of nothing, to grow later.
    pub fn reservation(self: &Arc<Self>) -> Reservation {
        Reservation { budget: Arc::clone(self), bytes: 0 }
    }

    pub fn try_reserve(self: &Arc<Self>, bytes: usize) -> Option<Reservation> {
        let mut reservation = self.reservation();
        reservation.try_resize(bytes).then_some(reservation)
    }

    fn try_take(&self, bytes: usize) -> bool {
        // The last sixteenth is left for the small needs that cannot be refused.
        let ceiling = self.limit() - self.limit() / 16;
        let add = |used: usize| used.checked_add(bytes).filter(|&total| total <= ceiling);
        let Ok(before) = self.used.fetch_update(Relaxed, Relaxed, add) else { return false };
        let granted = self.pool.try_grow(bytes);
        if granted {
            self.metrics.note_memory(before + bytes);
        } else {
            self.used.fetch_sub(bytes, Relaxed);
        }
        granted
    }
}

/// Bytes held from a [`Budget`].
pub(crate) struct Reservation {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Moves all its bytes to a new reservation.
    pub fn take(&mut self) -> Self {
        Self { budget: Arc::clone(&self.budget), bytes: std::mem::take(&mut self.bytes) }
    }

    /// Moves `bytes` of it, or all if it has fewer, to a new reservation.
    pub fn split(&mut self, bytes: usize) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { budget: Arc::clone(&self.budget), bytes }
    }

    /// Takes over the bytes of another reservation from the same budget.
    pub fn absorb(&mut self, mut other: Self) {
        debug_assert!(Arc::ptr_eq(&self.budget, &other.budget));
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Changes the size, unless the budget refuses the growth.
    pub fn try_resize(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes {
            self.resize(bytes);
        } else if self.budget.try_take(bytes - self.bytes) {
            self.bytes = bytes;
        }
        self.bytes == bytes
    }

    /// Changes the size, whatever the budget says.
    pub fn resize(&mut self, bytes: usize) {
        let budget = &self.budget;
        let change = bytes.abs_diff(self.bytes);
        if bytes > self.bytes {
            budget.pool.grow(change);
            budget.metrics.note_memory(budget.used.fetch_add(change, Relaxed) + change);
        } else if change > 0 {
            budget.pool.shrink(change);
            budget.used.fetch_sub(change, Relaxed);
        }
        self.bytes = bytes;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

/// A size for an error message.
pub(crate) fn size_text(bytes: usize) -> String {
    match bytes {
        ..1024 => format!("{bytes} bytes"),
        1024..0x10_0000 => format!("{} KiB", bytes >> 10),
        _ => format!("{:.1} MiB", bytes as f64 / f64::from(1 << 20)),
    }
}
