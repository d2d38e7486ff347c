//! Rows in memory, together with the reservation that covers them.

use std::sync::{Arc, OnceLock};

use super::budget::{Budget, Reservation};
use crate::row::{Packing, Rows};

/// Rows in memory, with the reservation that covers them. Both are freed when the last reader is
/// done.
pub(crate) struct ReservedBatch {
    pub rows: Rows,
    pub packing: Packing,
    /// Unset while the rows live in a worker's workspace or under another reservation.
    reservation: OnceLock<Reservation>,
}

impl ReservedBatch {
    pub fn new(rows: Rows) -> Arc<Self> {
        Self::packed(rows, Packing::default())
    }

    pub fn packed(rows: Rows, packing: Packing) -> Arc<Self> {
        Arc::new(Self { rows, packing, reservation: OnceLock::new() })
    }

    pub fn is_reserved(&self) -> bool {
        self.reservation.get().is_some()
    }

    /// Replaces the rows by a subset of them, `rows`, and shrinks the reservation to `bytes`. The
    /// batch must have no other reader.
    pub fn narrow(self: Arc<Self>, rows: Rows, bytes: usize) -> Arc<Self> {
        let packing = self.packing.clone();
        let mut reservation = Arc::into_inner(self).map(|old| old.reservation).unwrap_or_default();
        if let Some(reservation) = reservation.get_mut() {
            reservation.resize(bytes);
        }
        Arc::new(Self { rows, packing, reservation })
    }

    /// Reserves `bytes` for the rows unless they have a reservation, and says whether they have one
    /// now.
    pub fn try_reserve(&self, budget: &Arc<Budget>, bytes: usize) -> bool {
        self.is_reserved()
            || budget
                .try_reserve(bytes)
                .is_some_and(|reservation| self.reservation.set(reservation).is_ok())
    }
}
