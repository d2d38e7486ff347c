//! What a join has done so far, readable from any thread.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// What the inputs were doing when a row came out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Phase {
    /// Input was arriving.
    Arriving,
    /// An input was still open, but nothing was arriving.
    Stalled,
    /// Both inputs had ended.
    Finishing,
}

/// A live view of a join's counters. Clones share them, and they outlive the join.
#[derive(Debug, Clone, Default)]
pub struct Metrics(Arc<Counters>);

#[derive(Debug, Default)]
struct Counters {
    started: OnceLock<Instant>,
    first_row: OnceLock<Duration>,
    rows: [AtomicU64; 3],
    busy_nanos: AtomicU64,
    locked_nanos: AtomicU64,
    peak_memory: AtomicU64,
    written: AtomicU64,
    read: AtomicU64,
    late: AtomicU64,
}

impl Metrics {
    /// How long after the join started its first row came out.
    pub fn time_to_first_row(&self) -> Option<Duration> {
        self.0.first_row.get().copied()
    }

    /// The rows returned in one phase.
    pub fn rows(&self, phase: Phase) -> u64 {
        self.0.rows[phase as usize].load(Relaxed)
    }

    /// The time spent joining, summed over threads. Producing the inputs does not count.
    pub fn busy_time(&self) -> Duration {
        Duration::from_nanos(self.0.busy_nanos.load(Relaxed))
    }

    /// The part of that time in which a worker of a progressive join kept the others from its scheduler.
    #[doc(hidden)]
    pub fn locked_time(&self) -> Duration {
        Duration::from_nanos(self.0.locked_nanos.load(Relaxed))
    }

    /// The most memory that the join has had reserved at once.
    pub fn peak_memory_bytes(&self) -> u64 {
        self.0.peak_memory.load(Relaxed)
    }

    /// The bytes written to spill files.
    pub fn spill_bytes_written(&self) -> u64 {
        self.0.written.load(Relaxed)
    }

    /// The bytes read back from spill files.
    pub fn spill_bytes_read(&self) -> u64 {
        self.0.read.load(Relaxed)
    }

    /// The rows that were dropped because they came after the watermark had passed them.
    pub fn late_rows(&self) -> u64 {
        self.0.late.load(Relaxed)
    }

    pub(crate) fn note_late(&self, rows: usize) {
        self.0.late.fetch_add(rows as u64, Relaxed);
    }

    pub(crate) fn note_start(&self) -> Instant {
        *self.0.started.get_or_init(Instant::now)
    }

    pub(crate) fn note_rows(&self, phase: Phase, rows: usize) {
        self.0.first_row.get_or_init(|| self.note_start().elapsed());
        self.0.rows[phase as usize].fetch_add(rows as u64, Relaxed);
    }

    pub(crate) fn note_busy(&self, time: Duration) {
        self.0.busy_nanos.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    pub(crate) fn note_locked(&self, time: Duration) {
        self.0.locked_nanos.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    pub(crate) fn note_memory(&self, bytes: usize) {
        self.0.peak_memory.fetch_max(bytes as u64, Relaxed);
    }

    pub(crate) fn note_written(&self, bytes: usize) {
        self.0.written.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn note_read(&self, bytes: usize) {
        self.0.read.fetch_add(bytes as u64, Relaxed);
    }
}
