//! Keeps the workers of a join in time from running far ahead of one that is held up.
//!
//! No row expires while a worker has an earlier batch in hand. If that worker loses its core for a
//! while, the others would fill the memory and spill. So they read only so many bytes past it.

use std::sync::Arc;

use parking_lot::Mutex;

/// The workers may be ahead of the slowest by this fraction of the memory limit.
const LEAD_SHARE: usize = 16;

pub(crate) struct Pace {
    greatest_lead: u64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    bytes_read: u64,
    /// For each worker that has work in hand, the bytes that had been read when it began.
    starts: Vec<u64>,
}

/// Says that a worker has work in hand.
pub(crate) struct InHand {
    pace: Arc<Pace>,
    start: u64,
}

impl Pace {
    pub fn new(memory_limit: usize) -> Arc<Self> {
        let greatest_lead = (memory_limit / LEAD_SHARE) as u64;
        Arc::new(Self { greatest_lead, state: Mutex::default() })
    }

    pub fn note_read(&self, bytes: usize) {
        self.state.lock().bytes_read += bytes as u64;
    }

    pub fn begin(self: &Arc<Self>) -> InHand {
        let state = &mut *self.state.lock();
        state.starts.push(state.bytes_read);
        InHand { pace: Arc::clone(self), start: state.bytes_read }
    }

    /// Whether a worker that has nothing in hand may read another batch.
    pub fn allows_reading(&self) -> bool {
        let state = self.state.lock();
        state.starts.iter().all(|start| state.bytes_read - start <= self.greatest_lead)
    }
}

impl Drop for InHand {
    fn drop(&mut self) {
        let starts = &mut self.pace.state.lock().starts;
        if let Some(index) = starts.iter().position(|&start| start == self.start) {
            starts.swap_remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_stops_some_way_past_unfinished_work() {
        let pace = Pace::new(LEAD_SHARE * 100);
        let held_up = pace.begin();
        pace.note_read(100);
        let _later = pace.begin();
        assert!(pace.allows_reading());
        pace.note_read(1);
        assert!(!pace.allows_reading());
        drop(held_up);
        assert!(pace.allows_reading());
    }
}
