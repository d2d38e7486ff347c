//! Turns an input that has ended into one table, which the rows of the other only probe.
//!
//! All workers insert its chunks and batches, which stay where they are. The chunks go in first, so
//! that a row which has already met them can [skip](crate::kernel::table) their rows.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use arrow::datatypes::DataType;

use super::chunk::Chunk;
use super::deferred::DeferredBatch;
use crate::error::Result;
use crate::join::shared::{Index, JoinContext};
use crate::kernel::coded::take_apart;
use crate::kernel::stored::convert;
use crate::kernel::table::{KeyTable, SharedTable};
use crate::memory::{Reservation, ReservedBatch};
use crate::output::Bits;
use crate::row::{Rows, Segments};
use crate::side::Side;

/// An ended input as one table.
pub(super) struct BuiltTable {
    pub side: Side,
    pub rows: Segments,
    /// How many of the first rows were in chunks, and so in rounds.
    pub old_rows: usize,
    table: KeyTable,
    reached: Option<Bits>,
    _memory: (Reservation, Vec<Arc<ReservedBatch>>),
}

impl Index for BuiltTable {
    fn side(&self) -> Side {
        self.side
    }

    fn table(&self) -> &KeyTable {
        &self.table
    }

    fn reached(&self) -> Option<&Bits> {
        self.reached.as_ref()
    }

    fn resolve(&self, found: &mut Vec<u32>) -> Result<(Cow<'_, Rows>, Option<Vec<u32>>)> {
        self.rows.pick(found, |rows| self.table.norm_keys(rows))
    }

    fn widest_row(&self) -> Option<usize> {
        self.rows.row_bytes()
    }
}

/// The size and kind of a table.
#[derive(Clone, Copy)]
pub(super) struct TableShape {
    pub rows: usize,
    /// Those of the rows.
    pub bytes: usize,
    /// The range of the normalised keys, if they are to index the table directly.
    pub dense: Option<(i64, i64)>,
    /// Whether the rows are copied end to end, which makes them quicker to read.
    pub is_contiguous: bool,
}

/// What the insertions share.
struct Target {
    side: Side,
    shape: TableShape,
    /// Made by the first insertion, outside the scheduler's lock.
    table: OnceLock<SharedTable>,
    /// The columns that some batch has as views, with that type. All parts get it.
    views: Vec<(usize, DataType)>,
}

enum Part {
    Old(Chunk),
    New(Rows),
}

/// A build that the workers share.
pub(super) struct TableBuild {
    target: Arc<Target>,
    /// The parts that no worker has taken, the next one last.
    waiting: Vec<Part>,
    next_row: usize,
    old_rows: usize,
    running: usize,
    inserted: Vec<(usize, Rows)>,
    memory: (Reservation, Vec<Arc<ReservedBatch>>),
}

/// One worker's share of a build.
pub(super) struct Insertion {
    target: Arc<Target>,
    part: Part,
    first_row: usize,
}

/// The columns that any of `batches` has as views, with that type.
pub(super) fn view_columns(batches: &[DeferredBatch]) -> Vec<(usize, DataType)> {
    let view = |index: usize| {
        let columns = batches.iter().map(|one| &one.batch.rows.columns()[index]);
        let mut types = columns.map(|column| take_apart(column).0.data_type());
        Some((
            index,
            types.find(|t| matches!(t, DataType::Utf8View | DataType::BinaryView))?.clone(),
        ))
    };
    (0..batches.first().map_or(0, |one| one.batch.rows.columns().len())).filter_map(view).collect()
}

impl TableBuild {
    pub fn new(
        side: Side,
        shape: TableShape,
        chunks: Vec<Chunk>,
        batches: Vec<DeferredBatch>,
        memory: Reservation,
    ) -> Self {
        let views = if shape.is_contiguous { Vec::new() } else { view_columns(&batches) };
        let old_rows = chunks.iter().map(Chunk::len).sum();
        let batches: Vec<_> = batches.into_iter().map(|one| one.batch).collect();
        let new = batches.iter().map(|batch| Part::New(batch.rows.clone()));
        Self {
            target: Arc::new(Target { side, shape, table: OnceLock::new(), views }),
            waiting: new.chain(chunks.into_iter().map(Part::Old)).collect(),
            next_row: 0,
            old_rows,
            running: 0,
            inserted: Vec::new(),
            memory: (memory, batches),
        }
    }

    pub fn next_insertion(&mut self) -> Option<Insertion> {
        if self.next_row == self.old_rows && self.running > 0 {
            return None;
        }
        let part = self.waiting.pop()?;
        let first_row = self.next_row;
        self.next_row += match &part {
            Part::Old(chunk) => chunk.len(),
            Part::New(rows) => rows.len(),
        };
        self.running += 1;
        Some(Insertion { target: Arc::clone(&self.target), part, first_row })
    }

    /// Takes what [`Insertion::run`] has returned.
    pub fn finish_insertion(&mut self, inserted: (usize, Rows)) {
        self.inserted.push(inserted);
        self.running -= 1;
    }

    pub fn is_filled(&self) -> bool {
        self.waiting.is_empty() && self.running == 0
    }

    pub fn finish(mut self, context: &JoinContext) -> Result<BuiltTable> {
        let target = Arc::into_inner(self.target).expect("every insertion has finished");
        let Target { side, shape, table, .. } = target;
        self.inserted.sort_unstable_by_key(|(first_row, _)| *first_row);
        let mut parts: Vec<_> = self.inserted.into_iter().map(|(_, rows)| rows).collect();
        if shape.is_contiguous {
            parts = vec![Rows::concat(&parts)?];
            self.memory.1.clear();
        }
        Ok(BuiltTable {
            side,
            rows: Segments::new(parts, shape.bytes)?,
            old_rows: self.old_rows,
            table: table.into_inner().map_or_else(KeyTable::default, SharedTable::finish),
            reached: context.plan.marks_by_key(side).then(|| Bits::new(shape.rows)),
            _memory: self.memory,
        })
    }
}

impl Insertion {
    /// Returns the rows as the table keeps them, and the number of the first.
    pub fn run(self, context: &JoinContext) -> Result<(usize, Rows)> {
        let Target { side, shape, table, views } = &*self.target;
        let rows = match self.part {
            Part::Old(chunk) => chunk.load()?,
            Part::New(rows) if shape.is_contiguous && !rows.has_fixed_width() => {
                context.assign_row_ids(*side, rows.decoded()?.compact()?)?
            }
            Part::New(rows) => context.assign_row_ids(*side, rows)?,
        };
        let mut columns = rows.columns().to_vec();
        for (index, data_type) in views {
            if take_apart(&columns[*index]).0.data_type() != data_type {
                columns[*index] = convert(&columns[*index], data_type)?;
            }
        }
        let table = table.get_or_init(|| SharedTable::new(shape.rows, shape.dense));
        table.insert(self.first_row, rows.norm_keys());
        Ok((self.first_row, Rows::annotated(columns, rows.annotations())))
    }
}
