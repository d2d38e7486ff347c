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

pub(crate) mod publish;
pub(crate) mod schedule;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::{filter_record_batch, take};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use datafusion::physical_plan::filter::batch_filter;

use self::publish::PublishedKeys;
use self::schedule::Schedule;
use crate::Expr;
use crate::expr::physical::substitute;
use crate::expr::types::cast_is_lossless;

/// A test of one column against the keys that a join may publish.
#[derive(Clone)]
pub(crate) struct KeyTest {
    pub keys: Arc<PublishedKeys>,
    pub column: usize,
    /// Computes the key from the column, which is its column 0. Without it the column is the key.
    pub transform: Option<Expr>,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    tested: AtomicU64,
    removed: AtomicU64,
}

impl KeyTest {
    /// A test of the column that `keys` are the keys of, before it has moved anywhere.
    pub fn of(keys: Arc<PublishedKeys>) -> Self {
        Self { keys, column: 0, transform: None, counts: Arc::default() }
    }

    /// The test for the input of `expression`, if its own column is the result of that.
    pub fn through(&self, expression: &Expr, input: &Schema) -> Option<Self> {
        if let Some(column) = expression.downcast_ref::<Column>() {
            return Some(self.at(column.index()));
        }
        let column = only_column(expression, input)?;
        let replace =
            |expression, with: Expr| substitute(expression, |_| Ok(Arc::clone(&with))).ok();
        let inner = replace(expression, Arc::new(Column::new("key", 0)))?;
        let transform = match &self.transform {
            Some(outer) => replace(outer, inner)?,
            None => inner,
        };
        Some(Self { column, transform: Some(transform), ..self.clone() })
    }

    /// The same test with counts of its own, for one of the several places that it may reach.
    pub fn counted_apart(self) -> Self {
        Self { counts: Arc::default(), ..self }
    }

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
        self.keys.get()?.range(key_for_range(self.transform.as_ref(), column)?)
    }

    /// The only values that the column can match with, if they are few. They have the key's type.
    pub fn list(&self) -> Option<Arc<[ScalarValue]>> {
        key_for_range(self.transform.as_ref(), Arc::new(Column::new("key", 0)))?;
        self.keys.get()?.list.clone()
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

/// The key as an expression over `column`, if it is the column itself or a cast that cannot fail.
pub(crate) fn key_for_range(transform: Option<&Expr>, column: Expr) -> Option<Expr> {
    let Some(transform) = transform else { return Some(column) };
    let cast = transform.downcast_ref::<CastExpr>().filter(|cast| cast.expr().is::<Column>())?;
    Some(Arc::new(CastExpr::new(column, cast.cast_type().clone(), None)))
}

/// The one column of `expression`, if that only widens it or shifts it by a constant. Then a null
/// stays null, and values that a join takes as equal stay equal.
fn only_column(expression: &Expr, input: &Schema) -> Option<usize> {
    if let Some(cast) = expression.downcast_ref::<CastExpr>() {
        let from = cast.expr().data_type(input).ok()?;
        return cast_is_lossless(&from, cast.cast_type())
            .then(|| only_column(cast.expr(), input))?;
    }
    if let Some(sum) = expression.downcast_ref::<BinaryExpr>() {
        let shifts = matches!(sum.op(), Operator::Plus | Operator::Minus)
            && sum.right().is::<Literal>()
            && sum.left().data_type(input).ok()?.is_integer();
        return shifts.then(|| only_column(sum.left(), input))?;
    }
    expression.downcast_ref().map(Column::index)
}
