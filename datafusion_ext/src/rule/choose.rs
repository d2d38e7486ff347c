//! Decides whether a join is ours, and which algorithm runs it.

use std::sync::Arc;

use datafusion::common::human_readable_size;
use datafusion::common::stats::Precision;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{SortMergeJoinExec, SymmetricHashJoinExec};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::streaming::StreamingTableExec;
use earlyjoin::{Algorithm, CostModel};

use super::Plan;
use crate::exec::{Decision, Description, Job, Tree};
use crate::lookup;
use crate::options::{Choice, EarlyJoinOptions};

/// An input with few rows is still not small if they average more bytes than this.
const SMALL_ROW_BYTES: usize = 256;

/// Testing a row against this many others costs about as much as sorting it.
const MANY_ROWS: usize = 32;

/// The cost model counts in blocks of this many bytes.
const BLOCK: usize = 1 << 10;

/// The size of a pool that refuses nothing.
pub(crate) const NO_LIMIT: usize = usize::MAX;

/// What reads the rows of a join.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reader {
    /// Something that gains from early rows.
    Eager,
    /// A sort or an aggregate, which waits for the last row.
    Patient,
    /// A `GROUP BY`, which also gains from the hash partitions of DataFusion's join.
    Grouping,
}

impl Reader {
    /// What reads the inputs of `node`.
    pub fn below(self, node: &Plan) -> Self {
        match node.downcast_ref::<AggregateExec>().filter(|node| !node.aggr_expr().is_empty()) {
            Some(aggregate) if aggregate.group_expr().is_empty() => Self::Patient,
            Some(_) => Self::Grouping,
            None if node.is::<SortExec>() => Self::Patient,
            None if node.fetch().is_some()
                || node.is::<GlobalLimitExec>()
                || node.is::<LocalLimitExec>() =>
            {
                Self::Eager
            }
            None => self,
        }
    }

    /// Where early rows are worth nothing, a larger input still counts as small.
    fn small_rows(self, usual: usize) -> usize {
        usual.saturating_mul(match self {
            Self::Eager => 1,
            Self::Patient => 2,
            Self::Grouping => 8,
        })
    }
}

/// `memory` is the size of the pool, if it is known.
pub(super) fn choose(
    node: &Plan,
    options: &EarlyJoinOptions,
    memory: Option<usize>,
    reader: Reader,
) -> Result<Option<Decision>> {
    let Some(mut join) = Description::of(node) else { return Ok(None) };
    let named = |job, algorithm| Some(Decision { job, algorithm, reason: "it was named".into() });
    Ok(match options.algorithm {
        Choice::Stock => None,
        Choice::Named(algorithm @ (Algorithm::Mjoin | Algorithm::Miner))
            if let Some(tree) = Tree::of(node) =>
        {
            named(Job::Many(tree), algorithm)
        }
        Choice::Named(algorithm) if can_run(algorithm, &join) => named(Job::Pair(join), algorithm),
        Choice::Named(_) | Choice::Auto => {
            auto(node, &join, options, memory, reader)?.map(|(algorithm, reason)| {
                // Rows of the larger input that are read early only have to be stored.
                join.left_first = reader != Reader::Eager
                    && algorithm == Algorithm::ProgressiveHash
                    && !join.inputs.iter().any(may_stall);
                Decision { job: Job::Pair(join), algorithm, reason }
            })
        }
    })
}

fn can_run(algorithm: Algorithm, join: &Description) -> bool {
    use Algorithm::*;
    match algorithm {
        BlockNestedLoop => true,
        Mjoin | Miner => false,
        IndexNestedLoop | ZigZag => lookup::can_run(join),
        Grace | HybridHash | SortMerge if join.is_endless() => false,
        _ => !join.on.is_empty() || (algorithm.sorts() && join.has_ranges()),
    }
}

fn auto(
    node: &Plan,
    join: &Description,
    options: &EarlyJoinOptions,
    memory: Option<usize>,
    reader: Reader,
) -> Result<Option<(Algorithm, String)>> {
    // A sort-merge join was asked for. A symmetric join of ordered streams forgets old rows.
    let prunes = |join: &SymmetricHashJoinExec| {
        join.left_sort_exprs().is_some() && join.right_sort_exprs().is_some()
    };
    if node.is::<SortMergeJoinExec>() || node.downcast_ref().is_some_and(prunes) {
        return Ok(None);
    }
    let context = StatisticsContext::new();
    let sweeps = match &join.ranges {
        None => false,
        Some(_) if join.on.is_empty() => true,
        Some(ranges) => {
            // A window is swept unless keys are known to be many: the wrong hash join is quadratic.
            let rows_per_key = rows_per_key(join, &context)?;
            rows_per_key.get_value().is_some_and(|&rows| rows >= MANY_ROWS)
                || (ranges.is_bounded() && rows_per_key.is_exact() != Some(true))
        }
    };
    let (algorithm, small) = match sweeps {
        true => (Algorithm::ProgressiveSweep, options.small_input_rows.min(MANY_ROWS)),
        false => (Algorithm::ProgressiveHash, reader.small_rows(options.small_input_rows)),
    };
    let algorithm =
        if join.on.is_empty() && !sweeps { Algorithm::BlockNestedLoop } else { algorithm };
    let subject = if sweeps { "a range condition, " } else { "" };
    // DataFusion's join holds rows back while a source stalls, however small its other input.
    if join.inputs.iter().any(may_stall) {
        return Ok(Some((algorithm, format!("{subject}a source may stall"))));
    }
    if algorithm == Algorithm::BlockNestedLoop {
        return Ok(None);
    }

    // It keeps its left input in memory, and has already put the smaller input there if it could.
    let [left, right] = [blocks(&join.inputs[0], &context)?, blocks(&join.inputs[1], &context)?];
    let spill = |algorithm, share: usize| {
        Some(
            CostModel::new(left?, right?, (memory? / share / BLOCK) as u64)
                .cost(algorithm)?
                .spill_io,
        )
    };
    // Where neither join would spill and nothing waits for early rows, a wrong guess costs little.
    if !sweeps
        && reader != Reader::Eager
        && memory == Some(NO_LIMIT)
        && looks_small(&join.inputs[0], options.small_input_rows, &context)?.is_some()
    {
        return Ok(None);
    }
    let reason: String = if !is_small(&join.inputs[0], small, &context)? {
        match spill(algorithm, 2) {
            Some(0) => "no small input, predicted to fit in memory".into(),
            Some(blocks) => format!(
                "no small input, predicted spill I/O {}",
                human_readable_size(blocks as usize * BLOCK)
            ),
            None => "no small input".into(),
        }
    } else if spill(Algorithm::HybridHash, 8).is_some_and(|blocks| blocks > 0) {
        "a hash table might not fit in memory".into()
    } else {
        return Ok(None);
    };
    Ok(Some((algorithm, format!("{subject}{reason}"))))
}

/// About how many blocks the rows of `plan` take in a join, each with its key code.
fn blocks(plan: &Plan, context: &StatisticsContext) -> Result<Option<u64>> {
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
    Ok(statistics.num_rows.get_value().map(|rows| bytes(rows).div_ceil(BLOCK) as u64))
}

/// For the left input. Without distinct counts, the range of an integer key gives a lower bound.
fn rows_per_key(join: &Description, context: &StatisticsContext) -> Result<Precision<usize>> {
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

/// Whether `plan` reads a stream or a network.
pub(crate) fn may_stall(plan: &Plan) -> bool {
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
    match looks_small(plan, most, context)? {
        None => Ok(false),
        Some(Precision::Exact(_)) => Ok(true),
        Some(_) => plan
            .children()
            .into_iter()
            .try_fold(true, |all, child| Ok(all && is_small(child, most, context)?)),
    }
}

/// The rows of `plan`, if its statistics say that they are few and not very wide.
fn looks_small(
    plan: &Plan,
    most: usize,
    context: &StatisticsContext,
) -> Result<Option<Precision<usize>>> {
    let statistics = context.compute(plan.as_ref(), &StatisticsArgs::new())?;
    let few_rows = statistics.num_rows.get_value().is_some_and(|&rows| rows <= most);
    let few_bytes = statistics
        .total_byte_size
        .get_value()
        .is_none_or(|&bytes| bytes / SMALL_ROW_BYTES <= most.max(4096));
    Ok((few_rows && few_bytes).then_some(statistics.num_rows))
}
