//! Merges what the branches say about single rows, in any join but an inner one.
//!
//! Each of the n branches says at most once that a row has no match, and does so exactly if it has
//! none there. So the row has no match at all if it is reported n times, and the last report is
//! the one that comes out. Of the reports that it has a match, the first comes out.
//!
//! A row has n bits. The first says that a match was reported, and the others count in unary. Each
//! bit is set by exactly one report, so exactly one finds them all set.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{SchemaRef, UInt64Type};
use parking_lot::RwLock;

use crate::error::{Problem, Result};
use crate::memory::{Budget, Reservation, size_text};
use crate::output::Bits;
use crate::side::{Both, Side};
use crate::spec::JoinType;

pub(super) struct Tally {
    join_type: JoinType,
    branches: u64,
    output: SchemaRef,
    budget: Arc<Budget>,
    reports: RwLock<Both<Reports>>,
}

/// The bits of the rows of one input.
struct Reports {
    bits: Bits,
    rows: u64,
    reservation: Reservation,
}

impl Tally {
    pub fn new(
        join_type: JoinType,
        branches: usize,
        output: SchemaRef,
        budget: &Arc<Budget>,
    ) -> Self {
        let reports =
            |_| Reports { bits: Bits::new(0), rows: 0, reservation: budget.reservation() };
        let budget = Arc::clone(budget);
        let reports = RwLock::new(Both::from_fn(reports));
        Self { join_type, branches: branches as u64, output, budget, reports }
    }

    /// The first of `rows` consecutive ids. They are unique if the join type tracks `side`.
    pub fn new_ids(&self, side: Side, rows: usize) -> Result<u64> {
        if !self.join_type.tracks(side) {
            return Ok(0);
        }
        let own = &mut self.reports.write()[side];
        let first = own.rows;
        own.rows += rows as u64;
        let bits = (own.rows * self.branches) as usize;
        let limit = self.budget.limit() / 4;
        if bits / 8 > limit {
            return Err(Problem::TooManyRowsToTrack { rows: own.rows, limit }.error(format!(
                "remembering which of {} rows have matched takes more than {}; raise the memory limit",
                own.rows,
                size_text(limit)
            )));
        }
        own.bits.grow(bits);
        own.reservation.resize(bits.div_ceil(8));
        Ok(first)
    }

    /// The rows of a branch's output that belong to the result, if there are any.
    pub fn select(&self, batch: RecordBatch) -> Result<Option<RecordBatch>> {
        if self.join_type == JoinType::Inner {
            return Ok(Some(batch));
        }
        let (columns, added) = batch.columns().split_at(self.output.fields().len());
        let kept = BooleanArray::new(self.report(added), None);
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let all = RecordBatch::try_new_with_options(
            Arc::clone(&self.output),
            columns.to_vec(),
            &options,
        )?;
        Ok(match kept.true_count() {
            0 => None,
            rows if rows == all.num_rows() => Some(all),
            _ => Some(filter_record_batch(&all, &kept)?),
        })
    }

    /// Counts the rows that have these [added columns](super::widen), and says which come out.
    fn report(&self, added: &[ArrayRef]) -> BooleanBuffer {
        let reports = self.reports.read();
        let is_first_match = |side: Side, id: u64| reports[side].bits.set(id * self.branches);
        let is_last_miss = |side: Side, id: u64| {
            !(1..self.branches).any(|count| reports[side].bits.set(id * self.branches + count))
        };
        let ids = |column: usize| added[column].as_primitive::<UInt64Type>();
        let Some(side) = self.join_type.tested() else {
            let (left, right) = (ids(0), ids(1));
            return BooleanBuffer::collect_bool(left.len(), |row| {
                match (left.is_null(row), right.is_null(row)) {
                    (false, false) => true,
                    (false, true) => is_last_miss(Side::Left, left.value(row)),
                    (true, _) => is_last_miss(Side::Right, right.value(row)),
                }
            });
        };
        let ids = ids(0);
        let marks = added.get(1).map(AsArray::as_boolean);
        BooleanBuffer::collect_bool(ids.len(), |row| {
            match marks.map_or(self.join_type.returns_first_match(), |marks| marks.value(row)) {
                true => is_first_match(side, ids.value(row)),
                false => is_last_miss(side, ids.value(row)),
            }
        })
    }
}
