//! Key filters: when one input of a join has ended, its keys filter the sources of the other.
//!
//! ```text
//!            join ── publishes ──▶ PublishedKeys ◀── KeyTest ──┐
//!           /    \                                             │
//!   small input   further joins, aggregates, unions ── scan or KeyFilterExec
//! ```
//!
//! A filter is advice. It may arrive late, switch itself off or pass rows without a match, because
//! the join still tests every row. It only has to keep each row that could match.

mod exec;
mod place;
mod publish;
mod schedule;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{filter_record_batch, take};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::filter::batch_filter;

pub(crate) use self::exec::KeyFilterExec;
pub(crate) use self::place::PlaceKeyFilters;
pub(crate) use self::publish::{KeyCollector, KeySource, Keys, PublishedKeys};
pub(crate) use self::schedule::Schedule;
use crate::Expr;

/// A test of one column against the keys that a join may publish.
#[derive(Clone)]
pub(crate) struct KeyTest {
    pub keys: Arc<PublishedKeys>,
    pub column: usize,
    /// Computes the key from the column, which is its column 0. Without it the column is the key.
    transform: Option<Expr>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    tested: AtomicU64,
    removed: AtomicU64,
}

impl KeyTest {
    /// Which values of `column` may match. There is no answer before the keys are published, or if
    /// the key cannot be computed: such a row might never have reached the join.
    pub fn evaluate(&self, column: &ArrayRef) -> Option<BooleanBuffer> {
        let keys = self.keys.get()?;
        let Some(transform) = &self.transform else { return keys.test(column) };
        let batch = RecordBatch::try_from_iter([("key", Arc::clone(column))]).ok()?;
        keys.test(&transform.evaluate(&batch).ok()?.into_array(column.len()).ok()?)
    }

    pub fn is_ready(&self) -> bool {
        self.keys.get().is_some_and(|keys| keys.can_test())
    }

    pub fn count(&self, tested: usize, passed: usize) {
        self.counts.tested.fetch_add(tested as u64, Relaxed);
        self.counts.removed.fetch_add((tested - passed) as u64, Relaxed);
    }

    pub fn removed(&self) -> u64 {
        self.counts.removed.load(Relaxed)
    }

    /// A condition on `column`, which is this test's, that statistics can be compared with.
    pub fn range(&self, column: Expr) -> Option<Expr> {
        self.keys.get()?.range(place::substitute(self.transform.as_ref(), column)?)
    }

    /// The same test of the column at another position.
    pub fn at(&self, column: usize) -> Self {
        Self { column, ..self.clone() }
    }
}

/// `tests` for `EXPLAIN`. After a run they are in the order in which they were mostly applied.
pub(crate) fn explain(tests: &[KeyTest], name: impl Fn(usize) -> String) -> String {
    let mut tests: Vec<_> = tests.iter().map(|t| (t.counts.tested.load(Relaxed), t)).collect();
    tests.sort_by_key(|&(tested, _)| std::cmp::Reverse(tested));
    let one = |&(tested, test): &(u64, &KeyTest)| {
        let condition = format!("{} IN {}", name(test.column), test.keys.name());
        match tested {
            0 => condition,
            _ => format!("{condition} removed {} of {tested}", test.removed()),
        }
    };
    format!("key_filters=[{}]", tests.iter().map(one).collect::<Vec<_>>().join("; "))
}

/// Applies `tests` to whole batches, the most selective first.
pub(crate) struct BatchFilter {
    tests: Vec<KeyTest>,
    schedule: Schedule,
}

impl BatchFilter {
    pub fn new(tests: Vec<KeyTest>) -> Self {
        Self { schedule: Schedule::new(tests.len()), tests }
    }

    /// The rows of `batch` that are among the keys and within their range, with no test resting.
    pub fn apply_strictly(&self, mut batch: RecordBatch) -> Result<RecordBatch> {
        for test in &self.tests {
            let tested = batch.num_rows();
            if let Some(passed) = test.evaluate(batch.column(test.column)) {
                batch = filter_record_batch(&batch, &BooleanArray::new(passed, None))?;
            }
            if let Some(range) = test.range(Arc::new(Column::new("key", test.column))) {
                batch = batch_filter(&batch, &range)?;
            }
            test.count(tested, batch.num_rows());
        }
        Ok(batch)
    }

    /// The rows of `batch` that pass. Only key columns are copied until the last test is done.
    pub fn apply(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let mut kept: Option<UInt32Array> = None;
        for number in self.schedule.due(|number| self.tests[number].is_ready().then_some(1.0)) {
            let test = &self.tests[number];
            let column = match &kept {
                Some(kept) => take(batch.column(test.column), kept, None)?,
                None => Arc::clone(batch.column(test.column)),
            };
            let passed = test.evaluate(&column);
            let count = passed.as_ref().map_or(column.len(), BooleanBuffer::count_set_bits);
            self.schedule.note(number, column.len(), count);
            test.count(column.len(), count);
            if let Some(passed) = passed.filter(|_| count < column.len()) {
                let row = |i: u32| kept.as_ref().map_or(i, |kept| kept.value(i as usize));
                kept = Some(UInt32Array::from_iter_values(passed.set_indices_u32().map(row)));
            }
        }
        let Some(kept) = kept else { return Ok(batch) };
        let mut flags = vec![false; batch.num_rows()];
        kept.values().iter().for_each(|&row| flags[row as usize] = true);
        let flags = BooleanBuffer::collect_bool(flags.len(), |row| flags[row]);
        Ok(filter_record_batch(&batch, &BooleanArray::new(flags, None))?)
    }
}
