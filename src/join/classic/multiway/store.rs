//! The rows of one input that are in memory, with a hash table for each of its keys. All workers
//! insert and read at once.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use arrow::array::{ArrayRef, NullArray};
use arrow::compute::interleave;
use parking_lot::RwLock;

use super::graph::Node;
use crate::error::Result;
use crate::join::classic::stamps::Moment;
use crate::kernel::measure::{add_bytes, fixed_width};
use crate::kernel::sharded_table::ShardedTable;
use crate::memory::Reservation;
use crate::operator::Workspace;
use crate::output::Chosen;
use crate::row::{Parts, Rows};
use crate::spill::Disk;

/// What one entry of [`Arrivals`] costs, with its room to grow.
const ARRIVAL_BYTES: usize = 32;
/// What one row's count of hits costs, with its room to grow.
const HIT_BYTES: usize = 2;

/// When rows arrived: the first row of each stretch that arrived together, ascending, and its time.
#[derive(Default)]
pub(super) struct Arrivals(Vec<(u32, Moment)>);

impl Arrivals {
    pub fn of(&self, row: u32) -> Moment {
        self.0[self.0.partition_point(|&(first, _)| first <= row) - 1].1
    }

    /// The time of each of `rows`.
    pub fn of_range(&self, rows: Range<u32>) -> Vec<Moment> {
        let mut times = Vec::new();
        let mut next = self.0.partition_point(|at| at.0 <= rows.start);
        while times.len() < rows.len() {
            let end = self.0.get(next).map_or(rows.end, |&(first, _)| first.min(rows.end));
            times.resize((end - rows.start) as usize, self.0[next - 1].1);
            next += 1;
        }
        times
    }

    /// Adds stretches, which ascend and have no other between them.
    pub fn add(&mut self, stretches: &[(u32, Moment)]) {
        let index = self.0.partition_point(|&(first, _)| first < stretches[0].0);
        self.0.splice(index..index, stretches.iter().copied());
    }
}

/// The rows themselves, numbered in the order in which they were appended.
pub(super) struct StoredRows {
    pub parts: Parts,
    /// How often probes have found each row. A count may miss a hit when two workers race.
    pub hits: Vec<AtomicU8>,
    /// The bytes of the largest row.
    longest: usize,
    /// How many entries the store's [`Arrivals`] have, or are about to get.
    stretches: usize,
    pub reservation: Reservation,
}

impl StoredRows {
    fn new(reservation: Reservation) -> Self {
        Self { parts: Parts::default(), hits: Vec::new(), longest: 0, stretches: 0, reservation }
    }
}

pub(super) struct InputStore {
    rows: RwLock<StoredRows>,
    /// For each key of the input, its column and its table.
    tables: Vec<(usize, ShardedTable)>,
    pub arrivals: RwLock<Arrivals>,
    pub disk: Disk,
    morsel_bytes: usize,
}

impl InputStore {
    pub fn new(node: &Node, workspace: &Workspace) -> Self {
        let shard_bits = (workspace.budget.limit() >> 18).clamp(4, 64).ilog2();
        let tables = node.keys.iter().map(|key| (key.stored.start, ShardedTable::new(shard_bits)));
        Self {
            rows: RwLock::new(StoredRows::new(workspace.budget.reservation())),
            tables: tables.collect(),
            arrivals: RwLock::default(),
            disk: workspace.new_disk(),
            morsel_bytes: workspace.morsel_bytes,
        }
    }

    pub fn len(&self) -> usize {
        self.rows.read().parts.rows()
    }

    /// The memory that it has reserved.
    pub fn memory(&self) -> usize {
        self.rows.read().reservation.bytes()
    }

    pub fn table(&self, key: usize) -> &ShardedTable {
        &self.tables[key].1
    }

    /// About how many bytes [`Self::fetch`] copies for a row.
    pub fn usual_row_bytes(&self) -> usize {
        self.rows.read().parts.widest_row()
    }

    /// The memory for so many `rows` of so many `bytes`, which arrived in so many `stretches`.
    pub fn memory_for(&self, rows: usize, bytes: usize, stretches: usize) -> usize {
        let indexes = HIT_BYTES + self.tables.len() * ShardedTable::ROW_BYTES;
        bytes + rows * indexes + stretches * ARRIVAL_BYTES
    }

    /// Appends and indexes `rows`, which `memory` covers, and returns their numbers. `hits` may be
    /// empty. The caller then adds so many `stretches` to the arrivals.
    pub fn insert(
        &self,
        rows: &Rows,
        hits: &[u8],
        stretches: usize,
        memory: Reservation,
    ) -> Result<Range<u32>> {
        let longest = longest_row(rows);
        let mut stored = self.rows.write();
        let first = stored.parts.rows();
        // Parts merge only as far as it takes to keep them few, since readers wait for the copy.
        let most_bytes = (stored.parts.bytes() / 128).max(256 << 10).min(self.morsel_bytes);
        stored.parts.push(rows.clone(), most_bytes)?;
        stored.hits.extend(hits.iter().copied().map(AtomicU8::new));
        stored.hits.resize_with(first + rows.len(), AtomicU8::default);
        stored.longest = stored.longest.max(longest);
        stored.stretches += stretches;
        let needed = self.memory_for(stored.parts.rows(), stored.parts.bytes(), stored.stretches);
        stored.reservation.absorb(memory);
        stored.reservation.resize(needed);
        drop(stored);

        for (column, table) in &self.tables {
            table.insert(rows.words(*column), first as u32);
        }
        Ok(first as u32..(first + rows.len()) as u32)
    }

    /// Empties the store, and returns what it held.
    pub fn take(&self) -> (StoredRows, Arrivals) {
        self.tables.iter().for_each(|(_, table)| table.clear());
        let mut stored = self.rows.write();
        let empty = StoredRows::new(stored.reservation.split(0));
        (std::mem::replace(&mut *stored, empty), std::mem::take(&mut *self.arrivals.write()))
    }

    pub fn count_hits(&self, rows: &[u32]) {
        let stored = self.rows.read();
        for hits in rows.iter().map(|&row| &stored.hits[row as usize]) {
            hits.store(hits.load(Relaxed).saturating_add(1), Relaxed);
        }
    }

    /// The normalised key and the hits of up to `most` evenly spaced rows.
    pub fn sample(&self, key: usize, most: usize) -> Vec<(u64, u8)> {
        let stored = self.rows.read();
        let rows = (0..stored.hits.len()).step_by(stored.hits.len().div_ceil(most).max(1));
        let sampled = |row: usize| {
            let (part, offset) = stored.parts.locate(row as u32);
            let keys = stored.parts.all()[part].words(self.tables[key].0);
            (keys[offset], stored.hits[row].load(Relaxed))
        };
        rows.map(sampled).collect()
    }

    /// The values of `rows` in a `UInt64` column.
    pub fn words(&self, column: usize, rows: &[u32]) -> Vec<u64> {
        let stored = self.rows.read();
        let parts: Vec<_> = stored.parts.all().iter().map(|part| part.words(column)).collect();
        // Locating all rows first lets the cache misses of reading them overlap.
        let places: Vec<_> = rows.iter().map(|&row| stored.parts.locate(row)).collect();
        places.into_iter().map(|(part, offset)| parts[part][offset]).collect()
    }

    /// Some `columns` of `rows`, at their usual positions. The other columns may be placeholders.
    pub fn fetch(&self, columns: &[usize], rows: &[u32]) -> Result<Chosen> {
        let stored = self.rows.read();
        let parts = stored.parts.all();
        if parts.len() == 1 || columns.is_empty() {
            return Ok((parts[0].clone(), rows.to_vec().into()));
        }
        let mut copied = rows.to_vec();
        let mut chosen = Vec::from_iter(0..rows.len() as u32);
        if stored.longest * rows.len() > self.morsel_bytes {
            // A large value that is found many times is copied once.
            copied.sort_unstable();
            copied.dedup();
            chosen = rows.iter().map(|row| copied.partition_point(|n| n < row) as u32).collect();
        }
        let places: Vec<_> = copied.iter().map(|&row| stored.parts.locate(row)).collect();
        let placeholder: ArrayRef = Arc::new(NullArray::new(places.len()));
        let mut fetched = vec![placeholder; parts[0].columns().len()];
        for &column in columns {
            let arrays: Vec<_> = parts.iter().map(|part| part.columns()[column].as_ref()).collect();
            fetched[column] = interleave(&arrays, &places)?;
        }
        Ok((Rows::new(fetched), chosen.into()))
    }
}

/// The most bytes that one of `rows` has in its columns of varying width.
fn longest_row(rows: &Rows) -> usize {
    if rows.has_fixed_width() {
        return 0;
    }
    let ranges: Vec<_> = (0..rows.len()).map(|row| row..row + 1).collect();
    let mut bytes = vec![0; rows.len()];
    for column in rows.columns().iter().filter(|c| fixed_width(c.data_type()).is_none()) {
        add_bytes(column, &ranges, &mut bytes);
    }
    bytes.into_iter().max().unwrap_or(0)
}
