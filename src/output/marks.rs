//! Remembers which rows have matched, for outer, semi, anti and mark joins.
//!
//! A stored row carries a row id through every copy and spill, and has one bit here. Setting a
//! bit is atomic, so exactly one worker sees a row's first match.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{RwLock, RwLockReadGuard};

use crate::error::{Problem, Result};
use crate::memory::{Reservation, size_text};
use crate::row::{Annotation, Rows};

/// One bit for each row id handed out.
pub(crate) struct Marks(RwLock<Inner>);

struct Inner {
    bits: Bits,
    /// The next row id.
    len: u64,
    reservation: Reservation,
}

impl Marks {
    pub fn new(reservation: Reservation) -> Self {
        Self(RwLock::new(Inner { bits: Bits::new(0), len: 0, reservation }))
    }

    /// `rows` with a column of new row ids. The bits may take up to `most` bytes.
    pub fn assign_row_ids(&self, rows: &Rows, most: usize) -> Result<Rows> {
        let mut inner = self.0.write();
        let ids = inner.len..inner.len + rows.len() as u64;
        let words = (ids.end.div_ceil(64) - inner.bits.first_word) as usize;
        if words > inner.bits.words.len() {
            if words * 8 > most {
                let problem = Problem::TooManyRowsToTrack { rows: ids.end, limit: most };
                return Err(problem.error(format!(
                    "remembering which of {} rows have matched takes more than {}; raise the memory limit",
                    ids.end,
                    size_text(most)
                )));
            }
            let have = inner.bits.words.len();
            let words = words + words / 32;
            inner.bits.words.reserve_exact(words - have);
            inner.bits.words.resize_with(words, AtomicU64::default);
            inner.reservation.resize(words * 8);
        }
        inner.len = ids.end;
        drop(inner);
        Ok(rows.annotate(Annotation::RowId, ids.collect()))
    }

    /// Frees the bits of the row ids before `id`, which no row has any more.
    pub fn forget_before(&self, id: u64) {
        let dead = |inner: &Inner| (id.min(inner.len) / 64).saturating_sub(inner.bits.first_word);
        let is_due = |inner: &Inner| dead(inner) as usize > inner.bits.words.len() / 2;
        if !is_due(&self.0.read()) {
            return;
        }
        let inner = &mut *self.0.write();
        let dead = dead(inner);
        inner.bits.words = inner.bits.words.split_off(dead as usize);
        inner.bits.first_word += dead;
        inner.reservation.resize(inner.bits.words.len() * 8);
    }

    pub fn bits(&self) -> parking_lot::MappedRwLockReadGuard<'_, Bits> {
        RwLockReadGuard::map(self.0.read(), |inner| &inner.bits)
    }
}

/// Bits that any thread can set.
pub(crate) struct Bits {
    words: Vec<AtomicU64>,
    /// How many words at the start have been freed.
    first_word: u64,
}

impl Bits {
    pub fn new(len: usize) -> Self {
        let words = std::iter::repeat_with(AtomicU64::default).take(len.div_ceil(64)).collect();
        Self { words, first_word: 0 }
    }

    pub fn grow(&mut self, len: usize) {
        self.words.resize_with(len.div_ceil(64), AtomicU64::default);
    }

    #[inline]
    fn word(&self, index: u64) -> &AtomicU64 {
        &self.words[(index / 64 - self.first_word) as usize]
    }

    #[inline]
    pub fn get(&self, index: u64) -> bool {
        self.word(index).load(Relaxed) >> (index % 64) & 1 == 1
    }

    /// Sets a bit, and says whether this call was the one that changed it.
    #[inline]
    pub fn set(&self, index: u64) -> bool {
        let bit = 1 << (index % 64);
        !self.get(index) && self.word(index).fetch_or(bit, Relaxed) & bit == 0
    }
}
