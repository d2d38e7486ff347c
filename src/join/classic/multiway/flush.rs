//! Moves rows from memory to disk.
//!
//! The store of a victim is emptied, and its parts are dealt out to the workers. Each writes the
//! rows that leave, and inserts those that stay again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::MultiwayContext;
use super::history::StampedBlock;
use super::store::{Arrivals, StoredRows};
use crate::error::Result;
use crate::join::classic::stamps::Moment;
use crate::kernel::partition::seed;
use crate::memory::Reservation;
use crate::row::{Annotation, Pending, Rows};
use crate::side::Side;

/// The rows of `input` whose normalised key number `key` is one that `leaves`.
pub(super) struct Victim {
    pub input: usize,
    pub key: usize,
    pub leaves: Box<dyn Fn(u64) -> bool + Send + Sync>,
}

impl Victim {
    pub fn all_of(input: usize) -> Self {
        Self { input, key: 0, leaves: Box::new(|_| true) }
    }
}

/// A victim, and what its store knew of each row, by the row's old number.
struct EmptiedStore {
    victim: Victim,
    hits: Vec<AtomicU8>,
    arrivals: Arrivals,
}

/// One worker's part of a flush.
pub(super) struct FlushShare {
    pub input: usize,
    /// The parts still to divide, each with the old number of its first row, and their memory.
    parts: Vec<(u32, Rows, Reservation)>,
    /// `None` if there are no parts.
    source: Option<Arc<EmptiedStore>>,
    /// Rows that are to be written, with their times of arrival.
    leaving: Pending,
    pub written: Vec<StampedBlock>,
}

impl FlushShare {
    fn new(input: usize, source: Option<Arc<EmptiedStore>>) -> Self {
        Self { input, parts: Vec::new(), source, leaving: Pending::default(), written: Vec::new() }
    }

    /// Empties the store of `victim` into at most one share for each worker.
    pub fn of_victim(context: &MultiwayContext, victim: Victim) -> Vec<Self> {
        let input = victim.input;
        let store = &context.stores[victim.input];
        let (StoredRows { parts, hits, mut reservation, .. }, arrivals) = store.take();
        let total_rows = parts.rows();
        let total_memory = reservation.bytes();
        let source = Arc::new(EmptiedStore { victim, hits, arrivals });
        let count = context.workspace.workers;
        let mut shares: Vec<_> =
            (0..count).map(|_| Self::new(input, Some(Arc::clone(&source)))).collect();
        // Whatever the parts do not account for, the times of arrival, is spread over the rows.
        let rest = total_memory - store.memory_for(total_rows, parts.bytes(), 0);
        let mut first = 0;
        for part in parts.into_all() {
            let bytes =
                store.memory_for(part.len(), part.bytes(), 0) + rest * part.len() / total_rows;
            let len = part.len();
            let memory = reservation.split(bytes);
            shares[first * count / total_rows].parts.push((first as u32, part, memory));
            first += len;
        }
        shares.retain(|share| !share.parts.is_empty());
        shares
    }

    /// A share that writes `rows`, for which there is no room even in an empty memory.
    pub fn of_arrival(input: usize, rows: &Rows, arrived: Moment) -> Result<Self> {
        let mut share = Self::new(input, None);
        share.leaving.push(rows.annotate(Annotation::Arrival, vec![arrived; rows.len()]))?;
        Ok(share)
    }

    pub fn is_done(&self) -> bool {
        self.parts.is_empty() && self.leaving.rows() == 0
    }

    /// Divides one part, or writes the rows that have gathered.
    pub fn step(&mut self, context: &MultiwayContext) -> Result<()> {
        if self.leaving.bytes() < context.workspace.morsel_bytes / 2
            && let (Some(source), Some(part)) = (self.source.clone(), self.parts.pop())
        {
            return self.divide(context, &source, part);
        }
        let Some(rows) = self.leaving.take()? else { return Ok(()) };
        for (partition, rows) in partitions(context, &rows)? {
            let departed = context.scheduler.lock().clock.tick();
            let stamped = rows.annotate(Annotation::Departure, vec![departed; rows.len()]);
            let block = context.stores[self.input].disk.write(Side::Left, &stamped)?;
            self.written.push(StampedBlock::new(block, partition, departed));
        }
        Ok(())
    }

    fn divide(
        &mut self,
        context: &MultiwayContext,
        EmptiedStore { victim, hits, arrivals }: &EmptiedStore,
        (first, part, memory): (u32, Rows, Reservation),
    ) -> Result<()> {
        let keys = part.words(context.graph.nodes[self.input].keys[victim.key].stored.start);
        let mut leave = vec![0; part.len()];
        let mut stay = vec![0; part.len()];
        let mut leaving = 0;
        for (row, &key) in keys.iter().enumerate() {
            // Writing to both lists avoids a branch that no predictor can learn.
            leave[leaving] = row as u32;
            stay[row - leaving] = row as u32;
            leaving += usize::from((victim.leaves)(key));
        }
        leave.truncate(leaving);
        stay.truncate(part.len() - leaving);

        let times = arrivals.of_range(first..first + part.len() as u32);
        if !leave.is_empty() {
            let times = leave.iter().map(|&row| times[row as usize]).collect();
            self.leaving.push(part.gather(leave)?.annotate(Annotation::Arrival, times))?;
        }
        if !stay.is_empty() {
            // Hits halve at each flush, so that they follow a drift.
            let hits = stay.iter().map(|&row| hits[(first + row) as usize].load(Relaxed) / 2);
            let hits: Vec<_> = hits.collect();
            let mut stretches = Vec::<(u32, Moment)>::new();
            for (&row, place) in stay.iter().zip(0..) {
                if stretches.last().is_none_or(|&(_, time)| time != times[row as usize]) {
                    stretches.push((place, times[row as usize]));
                }
            }
            let store = &context.stores[self.input];
            let numbers = store.insert(&part.gather(stay)?, &hits, stretches.len(), memory)?;
            stretches.iter_mut().for_each(|(first, _)| *first += numbers.start);
            store.arrivals.write().add(&stretches);
        }
        Ok(())
    }
}

/// Cuts `rows` into blocks of at most half a morsel, each within one partition of their first key.
pub(super) fn partitions(context: &MultiwayContext, rows: &Rows) -> Result<Vec<(usize, Rows)>> {
    let (rows, offsets) = rows.partition(seed(0), context.partition_bits)?;
    let mut blocks = Vec::new();
    for (partition, range) in offsets.windows(2).enumerate() {
        let rows = rows.slice(range[0] as usize..range[1] as usize);
        let ranges = rows.cut(context.workspace.morsel_bytes / 2);
        blocks.extend(ranges.into_iter().map(|range| (partition, rows.slice(range))));
    }
    Ok(blocks)
}
