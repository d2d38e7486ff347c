//! What can be known about the input of a join before it runs: its size, and whether it may stall.

use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::error::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};

use crate::Plan;
use crate::operators::join::spec::JoinSpec;
use crate::operators::shared::SharedExec;

/// An input with few rows is still not small if they average more bytes than this.
const SMALL_ROW_BYTES: usize = 256;

/// About how many bytes the rows of `plan` take in a join, where each also has an 8-byte key.
pub(super) fn bytes_in_join(plan: &Plan, context: &StatisticsContext) -> Result<Option<usize>> {
    let statistics = context.compute(plan.as_ref(), &StatisticsArgs::new())?;
    let width: usize = plan
        .schema()
        .fields()
        .iter()
        .map(|field| field.data_type().primitive_width().unwrap_or(32))
        .sum();
    let bytes = |rows: &usize| {
        rows.saturating_mul(8 + width)
            .max(statistics.total_byte_size.get_value().copied().unwrap_or(0))
    };
    Ok(statistics.num_rows.get_value().map(bytes))
}

/// How many left rows share a key on average. Without a count of the distinct keys, the range of
/// an integer key gives a lower bound.
pub(super) fn rows_per_key(
    join: &JoinSpec,
    context: &StatisticsContext,
) -> Result<Precision<usize>> {
    let statistics = context.compute(join.inputs[0].as_ref(), &StatisticsArgs::new())?;
    let distinct = |(key, _): &(Arc<dyn PhysicalExpr>, _)| {
        let column = &statistics.column_statistics[key.downcast_ref::<Column>()?.index()];
        let span = || {
            column
                .max_value
                .get_value()
                .filter(|max| max.data_type().is_integer())?
                .distance(column.min_value.get_value()?)
        };
        column
            .distinct_count
            .get_value()
            .map(|_| column.distinct_count)
            .or_else(|| Some(Precision::Inexact(span()?.saturating_add(1))))
    };
    let keys = join.on.iter().map(|key| distinct(key).unwrap_or_default());
    let keys = keys.reduce(|a, b| a.multiply(&b)).unwrap_or_default();
    Ok(match statistics.num_rows.get_value() {
        Some(&rows) => keys.map(|keys| rows / keys.max(1)),
        None => Precision::Absent,
    })
}

/// Whether `plan` is known to be small. An estimate counts only when every table below is small
/// too, because a wrong guess could give an input of any size to a join that cannot spill.
pub(super) fn is_small(plan: &Plan, max_rows: usize, context: &StatisticsContext) -> Result<bool> {
    if plan.fetch().is_some_and(|rows| rows <= max_rows)
        || plan
            .downcast_ref::<AggregateExec>()
            .is_some_and(|aggregate| aggregate.group_expr().is_empty())
    {
        return Ok(true);
    }
    match looks_small(plan, max_rows, context)? {
        None => Ok(false),
        Some(Precision::Exact(_)) => Ok(true),
        Some(_) if plan.is::<SharedExec>() => Ok(false),
        Some(_) => plan
            .children()
            .into_iter()
            .try_fold(true, |all, child| Ok(all && is_small(child, max_rows, context)?)),
    }
}

/// The row count of `plan`, if its statistics say that they are few and not very wide.
fn looks_small(
    plan: &Plan,
    max_rows: usize,
    context: &StatisticsContext,
) -> Result<Option<Precision<usize>>> {
    let statistics = context.compute(plan.as_ref(), &StatisticsArgs::new())?;
    let few_rows = statistics.num_rows.get_value().is_some_and(|&rows| rows <= max_rows);
    let few_bytes = statistics
        .total_byte_size
        .get_value()
        .is_none_or(|&bytes| bytes / SMALL_ROW_BYTES <= max_rows.max(4096));
    Ok((few_rows && few_bytes).then_some(statistics.num_rows))
}
