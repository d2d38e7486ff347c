//! The dynamic filter that we publish: the range of the left keys, once the left input has ended.
//!
//! The range is taken from the batches on their way into the join, so it covers spilled rows too.

use std::sync::Arc;
use std::task::Poll;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::NullEquality;
use datafusion::error::Result;
use datafusion::functions_aggregate::min_max::{MaxAccumulator, MinAccumulator};
use datafusion::logical_expr::{Accumulator, Operator};
use datafusion::physical_expr::expressions::{BinaryExpr, Column, DynamicFilterPhysicalExpr, lit};
use datafusion::physical_expr::{PhysicalExpr, conjunction};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::spec::JoinSpec;
use super::stream::BatchStream;

/// The keys, by position, that a scan's statistics can be compared with. Floats are left out, since
/// `-0.0` and NaN order differently from how they match.
fn bounded_keys(join: &JoinSpec) -> Result<Vec<(usize, DataType)>> {
    let mut keys = Vec::new();
    for (index, (left, right)) in join.on.iter().enumerate() {
        let data_type = left.data_type(&join.inputs[0].schema())?;
        let ordered = data_type.is_integer()
            || data_type.is_string()
            || matches!(
                data_type,
                DataType::Date32
                    | DataType::Date64
                    | DataType::Timestamp(..)
                    | DataType::Decimal128(..)
            );
        if ordered
            && right.is::<Column>()
            && right.data_type(&join.inputs[1].schema())? == data_type
        {
            keys.push((index, data_type));
        }
    }
    Ok(keys)
}

/// A filter for the right input that passes everything so far, if the join allows one.
pub(super) fn new_filter(join: &JoinSpec) -> Result<Option<Arc<DynamicFilterPhysicalExpr>>> {
    let (_, may_drop_right_rows) = join.join_type.on_lr_is_preserved();
    let columns: Vec<_> =
        bounded_keys(join)?.iter().map(|(index, _)| Arc::clone(&join.on[*index].1)).collect();
    let usable = may_drop_right_rows
        && join.null_equality == NullEquality::NullEqualsNothing
        && !columns.is_empty();
    Ok(usable.then(|| Arc::new(DynamicFilterPhysicalExpr::new(columns, lit(true)))))
}

pub(super) fn clear(filter: &DynamicFilterPhysicalExpr) -> Result<()> {
    filter.update(lit(true))
}

/// The range of one key over some batches.
struct KeyRange {
    /// The key's position in the left batches, and its partner in the right input.
    column: usize,
    partner: Arc<dyn PhysicalExpr>,
    least: MinAccumulator,
    greatest: MaxAccumulator,
}

impl KeyRange {
    fn merge(&mut self, other: &mut Self) -> Result<()> {
        self.least.update_batch(&[other.least.evaluate()?.to_array()?])?;
        self.greatest.update_batch(&[other.greatest.evaluate()?.to_array()?])
    }
}

/// Gathers the ranges of the left partitions as they end.
pub(super) struct KeyBounds {
    filter: Arc<DynamicFilterPhysicalExpr>,
    ranges: Vec<KeyRange>,
    open: usize,
}

impl KeyBounds {
    /// The same streams, which now update `filter` when the last of them ends.
    pub fn watch(
        filter: &Arc<DynamicFilterPhysicalExpr>,
        join: &JoinSpec,
        columns: &[usize],
        inputs: Vec<BatchStream>,
    ) -> Result<Vec<BatchStream>> {
        clear(filter)?;
        let keys = bounded_keys(join)?;
        let empty_range = |(index, data_type): &(usize, DataType)| {
            Ok(KeyRange {
                column: columns[*index],
                partner: Arc::clone(&join.on[*index].1),
                least: MinAccumulator::try_new(data_type)?,
                greatest: MaxAccumulator::try_new(data_type)?,
            })
        };
        let empty_ranges = || keys.iter().map(empty_range).collect::<Result<Vec<_>>>();
        let all = Self { filter: Arc::clone(filter), ranges: empty_ranges()?, open: inputs.len() };
        let all = Arc::new(Mutex::new(all));

        let watch = |mut input: BatchStream| {
            let (all, mut own) = (Arc::clone(&all), Some(empty_ranges()?));
            let watched = stream::poll_fn(move |context| {
                let Some(ranges) = &mut own else { return Poll::Ready(None) };
                Poll::Ready(match std::task::ready!(input.poll_next_unpin(context)) {
                    Some(batch) => {
                        Some(batch.and_then(|batch| widen(ranges, &batch).map(|()| batch)))
                    }
                    None => all.lock().finish(own.take().unwrap_or_default()).err().map(Err),
                })
            });
            Ok(watched.boxed())
        };
        inputs.into_iter().map(watch).collect()
    }

    fn finish(&mut self, ranges: Vec<KeyRange>) -> Result<()> {
        for (all, mut own) in self.ranges.iter_mut().zip(ranges) {
            all.merge(&mut own)?;
        }
        self.open -= 1;
        if self.open > 0 {
            return Ok(());
        }
        let mut terms: Vec<Arc<dyn PhysicalExpr>> = Vec::new();
        for range in &mut self.ranges {
            for (operator, bound) in [
                (Operator::GtEq, range.least.evaluate()?),
                (Operator::LtEq, range.greatest.evaluate()?),
            ] {
                terms.push(match bound.is_null() {
                    true => lit(false),
                    false => {
                        Arc::new(BinaryExpr::new(Arc::clone(&range.partner), operator, lit(bound)))
                    }
                });
            }
        }
        self.filter.update(conjunction(terms))
    }
}

fn widen(ranges: &mut [KeyRange], batch: &RecordBatch) -> Result<()> {
    for range in ranges {
        let column = std::slice::from_ref(batch.column(range.column));
        range.least.update_batch(column)?;
        range.greatest.update_batch(column)?;
    }
    Ok(())
}
