//! The build side of a pipelined join: all its rows in one set of columns, and their index.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Instant;

use arrow::array::{NullBufferBuilder, RecordBatch};
use arrow::datatypes::SchemaRef;

use super::{Buffered, PipelinedJoin};
use crate::error::Result;
use crate::kernel::index::{Addressing, KeyIndex};
use crate::kernel::strings::views_of;
use crate::memory::Reservation;
use crate::metrics::Metrics;
use crate::output::{BatchLimits, JoinPlan, Marks};
use crate::row::Rows;
use crate::side::{Both, Side};

/// The most bytes of rows in a table, which keeps every offset within 32 bits.
const GREATEST_TABLE: usize = 1 << 30;
/// An output batch that points into the table's strings is charged for all of them by whoever
/// keeps it. So they stay views only while they are this small a part of the budget.
const SHARED_STRINGS: usize = 128;
/// A larger table may well have more rows than the result, so its dictionaries are made in the output.
const ENCODED_ROWS: usize = 256 << 10;

/// One input of a join, complete and indexed. Any number of threads can probe it.
pub struct JoinTable {
    pub(super) side: Side,
    pub(super) rows: Rows,
    pub(super) index: KeyIndex,
    pub(super) plan: Arc<JoinPlan>,
    pub(super) probe_schema: SchemaRef,
    pub(super) marks: Arc<Both<Marks>>,
    /// Where the rows of a semi, anti or mark join are in the table and keys repeat: how many of
    /// the first rows of each link need no more probes.
    pub(super) decided: Vec<AtomicU32>,
    pub(super) limits: BatchLimits,
    pub(super) metrics: Metrics,
    _memory: Reservation,
}

impl PipelinedJoin {
    /// Builds a table from all batches of `side`. It gives none if the budget has no room, or if
    /// there are more than `most_hashed` rows and their keys are too sparse to index directly.
    pub fn build(
        &self,
        side: Side,
        batches: &[Buffered],
        most_hashed: usize,
    ) -> Result<Option<JoinTable>> {
        let began = Instant::now();
        let table = self.try_build(side, batches, most_hashed);
        self.metrics.note_busy(began.elapsed());
        table
    }

    fn try_build(
        &self,
        side: Side,
        batches: &[Buffered],
        most_hashed: usize,
    ) -> Result<Option<JoinTable>> {
        let layout = &self.plan.layout;
        let join_type = self.plan.join_type;
        let empty = RecordBatch::new_empty(Arc::clone(&self.schemas[side]));
        let batches =
            || batches.iter().map(Buffered::batch).chain(batches.is_empty().then_some(&empty));
        let count: usize = batches().map(RecordBatch::num_rows).sum();
        let row_ids = if join_type.tracks(side) { 13 * count } else { 0 };
        let bytes = row_ids
            + batches().map(|b| layout.admitted_bytes(side, b, b.num_rows())).sum::<usize>();
        let Some(mut memory) = self.budget.try_reserve(bytes).filter(|_| bytes <= GREATEST_TABLE)
        else {
            return Ok(None);
        };

        let mut parts = Vec::new();
        let mut valid = NullBufferBuilder::new(count);
        for batch in batches() {
            let (rows, nulls) = layout.admit(side, batch)?;
            match nulls {
                Some(nulls) => valid.append_buffer(&nulls),
                None => valid.append_n_non_nulls(rows.len()),
            }
            parts.push(rows);
        }
        let mut rows = Rows::concat(&parts)?;
        let valid = valid.finish();
        drop(parts);
        if shared_string_bytes(&rows) > self.budget.limit() / SHARED_STRINGS {
            rows = rows.compact()?;
        }

        if count <= ENCODED_ROWS {
            rows = layout.restore_dictionaries(side, &rows, self.limits.dictionary_bytes());
        }

        let choose = if self.is_merge { Addressing::choose_for_merge } else { Addressing::choose };
        let addressing = choose(rows.norm_keys(), valid.as_ref());
        let held = rows.pinned_bytes() + row_ids;
        if (addressing.is_hashed() && count > most_hashed)
            || !memory.try_resize(held + addressing.bytes(count))
        {
            return Ok(None);
        }
        let index = KeyIndex::new(rows.norm_keys(), valid.as_ref(), addressing);
        memory.resize(held + index.bytes());

        let marks = Both::from_fn(|_| Marks::new(self.budget.reservation()));
        if join_type.tracks(side) {
            rows = marks[side].assign_row_ids(&rows, usize::MAX)?;
        }
        let links = if join_type.tested() == Some(side) && !index.is_unique() { count } else { 0 };
        Ok(Some(JoinTable {
            side,
            rows,
            index,
            plan: Arc::clone(&self.plan),
            probe_schema: Arc::clone(&self.schemas[side.other()]),
            marks: Arc::new(marks),
            decided: std::iter::repeat_with(AtomicU32::default).take(links).collect(),
            limits: self.limits,
            metrics: self.metrics.clone(),
            _memory: memory,
        }))
    }
}

fn shared_string_bytes(rows: &Rows) -> usize {
    let views = rows.columns().iter().filter_map(|column| views_of(column));
    views.map(|views| views.data_buffers().iter().map(|b| b.capacity()).sum::<usize>()).sum()
}

impl JoinTable {
    /// The input that it was built from.
    pub fn side(&self) -> Side {
        self.side
    }

    /// How many rows it holds.
    pub fn row_count(&self) -> usize {
        self.rows.len()
    }

    /// How many rows share the key of an average row.
    pub fn rows_per_key(&self) -> f64 {
        self.index.rows_per_key()
    }

    /// Whether the result is empty whatever the other input holds, so that it need not be read.
    pub fn gives_no_rows(&self) -> bool {
        self.rows.is_empty() && !self.plan.join_type.returns_unmatched(self.side.other())
    }
}
