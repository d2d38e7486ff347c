//! The lock around a scheduler. The time for which it is held bounds what more cores can gain, so
//! that time is counted.

use std::ops::{Deref, DerefMut};
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use crate::metrics::Metrics;

pub(super) struct TimedLock<T> {
    value: Mutex<T>,
    metrics: Metrics,
}

pub(super) struct TimedGuard<'a, T> {
    value: MutexGuard<'a, T>,
    since: Instant,
    metrics: &'a Metrics,
}

impl<T> TimedLock<T> {
    pub fn new(value: T, metrics: &Metrics) -> Self {
        Self { value: Mutex::new(value), metrics: metrics.clone() }
    }

    pub fn lock(&self) -> TimedGuard<'_, T> {
        TimedGuard { value: self.value.lock(), since: Instant::now(), metrics: &self.metrics }
    }
}

impl<T> Deref for TimedGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for TimedGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T> Drop for TimedGuard<'_, T> {
    fn drop(&mut self) {
        self.metrics.note_locked(self.since.elapsed());
    }
}
