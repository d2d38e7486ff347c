//! Decides whether a join is ours, and which algorithm runs it.

use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{SortMergeJoinExec, SymmetricHashJoinExec};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::streaming::StreamingTableExec;
use earlyjoin::Algorithm;

use super::Plan;
use crate::exec::Description;
use crate::options::{Choice, EarlyJoinOptions};

/// An input with few rows is still not small if they average more bytes than this.
const SMALL_ROW_BYTES: usize = 256;

pub(super) fn choose(
    node: &Plan,
    options: &EarlyJoinOptions,
) -> Result<Option<(Description, Algorithm)>> {
    let Some(join) = Description::of(node) else { return Ok(None) };
    let algorithm = match options.algorithm {
        Choice::Stock => None,
        Choice::Named(algorithm) => Some(algorithm),
        Choice::Auto => helps(node, &join, options)?.then_some(Algorithm::ProgressiveHash),
    };
    Ok(algorithm.map(|algorithm| (join, algorithm)))
}

fn helps(node: &Plan, join: &Description, options: &EarlyJoinOptions) -> Result<bool> {
    // A sort-merge join was asked for. A symmetric join of ordered streams forgets old rows.
    let prunes = |join: &SymmetricHashJoinExec| {
        join.left_sort_exprs().is_some() && join.right_sort_exprs().is_some()
    };
    if node.is::<SortMergeJoinExec>() || node.downcast_ref().is_some_and(prunes) {
        return Ok(false);
    }
    // DataFusion's join holds rows back while a source stalls, however small its other input.
    if join.inputs.iter().any(may_stall) {
        return Ok(true);
    }
    // It keeps its left input in memory, and has already put the smaller input there if it could.
    Ok(!is_small(&join.inputs[0], options.small_input_rows, &StatisticsContext::new())?)
}

/// Whether `plan` reads a stream or a network.
pub(super) fn may_stall(plan: &Plan) -> bool {
    let scan = plan
        .downcast_ref::<DataSourceExec>()
        .and_then(|scan| scan.data_source().downcast_ref::<FileScanConfig>());
    scan.is_some_and(|scan| !scan.object_store_url.as_str().starts_with("file:"))
        || plan.is::<StreamingTableExec>()
        || plan.boundedness().is_unbounded()
        || plan.children().into_iter().any(may_stall)
}

/// Whether `plan` is known to be small. An estimate counts only when every table below is small
/// too, because a wrong guess would give an unbounded input to a join that cannot spill.
fn is_small(plan: &Plan, most: usize, context: &StatisticsContext) -> Result<bool> {
    if plan.fetch().is_some_and(|rows| rows <= most)
        || plan
            .downcast_ref::<AggregateExec>()
            .is_some_and(|aggregate| aggregate.group_expr().is_empty())
    {
        return Ok(true);
    }
    let statistics = context.compute(plan.as_ref(), &StatisticsArgs::new())?;
    let few_rows = statistics.num_rows.get_value().is_some_and(|&rows| rows <= most);
    let few_bytes =
        statistics.total_byte_size.get_value().is_none_or(|&bytes| bytes / SMALL_ROW_BYTES <= most);
    if !few_rows || !few_bytes {
        return Ok(false);
    }
    if statistics.num_rows.is_exact() == Some(true) {
        return Ok(true);
    }
    plan.children()
        .into_iter()
        .try_fold(true, |all, child| Ok(all && is_small(child, most, context)?))
}
