//! Decides whether a join is ours, and which algorithm runs it.

use datafusion::common::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{SortMergeJoinExec, SymmetricHashJoinExec};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::statistics::StatisticsContext;
use earlyjoin::Algorithm;

use super::inputs::{bytes_in_join, is_small, rows_per_key};
use super::order::statistics::Estimator;
use crate::Plan;
use crate::operators::join::adaptive::{EARLY_ROWS, MANY_ROWS};
use crate::operators::join::multiway::MultiJoinSpec;
use crate::operators::join::spec::{JoinSpec, Wait};
use crate::operators::join::{Decision, JoinShape, lookup};
use crate::operators::stalls::{is_forbidden_stream_join, may_stall, reads_stream};
use crate::options::{Choice, EarlyJoinOptions};

/// The size of the session's memory pool, as it was when the rule was installed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum PoolSize {
    Unknown,
    Unlimited,
    Bytes(usize),
}

impl From<MemoryLimit> for PoolSize {
    fn from(limit: MemoryLimit) -> Self {
        match limit {
            MemoryLimit::Unknown => Self::Unknown,
            MemoryLimit::Infinite => Self::Unlimited,
            MemoryLimit::Finite(bytes) => Self::Bytes(bytes),
        }
    }
}

/// What reads the rows of a join.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Consumer {
    /// An operator or a client that uses each row as it comes, and so gains from early rows.
    Pipelined,
    /// A sort or an aggregate, which waits for the last row.
    Blocking,
}

impl Consumer {
    /// What reads the inputs of `node`.
    pub fn below(self, node: &Plan) -> Self {
        let aggregate = node.downcast_ref::<AggregateExec>();
        // Only a `DISTINCT` with a limit, or over ordered rows, returns anything before the end.
        let waits = |aggregate: &AggregateExec| {
            !aggregate.aggr_expr().is_empty() || aggregate.limit_options().is_none()
        };
        if aggregate.is_some_and(waits) || node.is::<SortExec>() {
            Self::Blocking
        } else if node.fetch().is_some()
            || node.is::<GlobalLimitExec>()
            || node.is::<LocalLimitExec>()
        {
            Self::Pipelined
        } else {
            self
        }
    }
}

/// How to run the join that `node` is, or `None` to leave `node` as it is.
pub(super) fn choose(
    node: &Plan,
    config: &ConfigOptions,
    pool: PoolSize,
    consumer: Consumer,
    estimator: &Estimator,
) -> Result<Option<Decision>> {
    let Some(mut join) = JoinSpec::of(node) else { return Ok(None) };
    let options = &EarlyJoinOptions::of(config);
    if options.algorithm == Choice::Stock || is_forbidden_stream_join(&join.inputs, config) {
        // DataFusion runs a forbidden join if it can prune it, and refuses it otherwise.
        return Ok(None);
    }
    let rows = |input| estimator.estimated_rows(input).map(|rows| rows as u64);
    join.expected_rows = join.inputs.each_ref().map(rows);
    let named = |join, algorithm| Some(Decision { join, algorithm, reason: "it was named".into() });
    Ok(match options.algorithm {
        Choice::Named(algorithm @ (Algorithm::Mjoin | Algorithm::Miner))
            if let Some(tree) = MultiJoinSpec::of(node)
                && !is_forbidden_stream_join(&tree.inputs, config) =>
        {
            named(JoinShape::Multiway(tree), algorithm)
        }
        Choice::Named(algorithm) if can_run(algorithm, &join, pool) => {
            named(JoinShape::Binary(join), algorithm)
        }
        _ if is_left_to_datafusion(node, &join, options, pool)? => None,
        _ => Some(auto(join, consumer)?),
    })
}

fn can_run(algorithm: Algorithm, join: &JoinSpec, pool: PoolSize) -> bool {
    use Algorithm::*;
    match algorithm {
        BlockNestedLoop => true,
        Mjoin | Miner => false,
        IndexNestedLoop | ZigZag => lookup::can_run(join, matches!(pool, PoolSize::Bytes(_))),
        Grace | HybridHash | SortMerge if join.is_unbounded() => false,
        _ => !join.on.is_empty() || (algorithm.sorts() && join.has_ranges()),
    }
}

/// Whether the user has asked for DataFusion's own operator.
fn is_left_to_datafusion(
    node: &Plan,
    join: &JoinSpec,
    options: &EarlyJoinOptions,
    pool: PoolSize,
) -> Result<bool> {
    // DataFusion plans a sort-merge join only on request. Its symmetric join of ordered streams can
    // forget old rows, which ours cannot.
    let prunes = |join: &SymmetricHashJoinExec| {
        join.left_sort_exprs().is_some() && join.right_sort_exprs().is_some()
    };
    if node.is::<SortMergeJoinExec>() || node.downcast_ref().is_some_and(prunes) {
        return Ok(true);
    }
    // Its other joins hold rows back while a source stalls, and keep their left input in memory.
    if options.small_input_rows == 0 || join.inputs.iter().any(may_stall) {
        return Ok(false);
    }
    let left = &join.inputs[0];
    let context = StatisticsContext::new();
    let fits = match pool {
        PoolSize::Bytes(pool) => {
            bytes_in_join(left, &context)?.is_none_or(|bytes| bytes <= pool / 8)
        }
        PoolSize::Unknown | PoolSize::Unlimited => true,
    };
    let most = match join.has_ranges() && join.on.is_empty() {
        true => options.small_input_rows.min(MANY_ROWS),
        false => options.small_input_rows,
    };
    Ok(fits && is_small(left, most, &context)?)
}

/// The algorithm for a join whose inputs are both large, and whether to try for a table first.
fn auto(mut join: JoinSpec, consumer: Consumer) -> Result<Decision> {
    let sweeps = match &join.ranges {
        None => false,
        Some(_) if join.on.is_empty() => true,
        Some(ranges) => {
            // A hash join on few distinct keys is quadratic. So a range with two ends is swept
            // unless exact statistics show that each key has few rows.
            let rows_per_key = rows_per_key(&join, &StatisticsContext::new())?;
            rows_per_key.get_value().is_some_and(|&rows| rows >= MANY_ROWS)
                || (ranges.is_bounded() && rows_per_key.is_exact() != Some(true))
        }
    };
    let algorithm = match sweeps {
        true => Algorithm::ProgressiveSweep,
        false if join.on.is_empty() => Algorithm::BlockNestedLoop,
        false => Algorithm::ProgressiveHash,
    };
    let stalls = join.inputs.iter().any(may_stall);
    let looks_large = join.expected_rows.iter().all(|rows| rows.is_some_and(|n| n > EARLY_ROWS));
    join.wait = match consumer {
        Consumer::Blocking if !stalls => Wait::ToTheEnd,
        Consumer::Blocking if !join.inputs.iter().any(reads_stream) => Wait::UntilStall,
        _ if stalls => Wait::Never,
        // Without keys every pair is tested either way, so reading an input is the least of the work.
        _ if algorithm == Algorithm::BlockNestedLoop => Wait::ToTheEnd,
        _ if looks_large => Wait::Never,
        _ => Wait::Briefly,
    };
    let reason = match join.wait {
        _ if stalls => "a source may stall",
        Wait::Never => "no input looks small",
        _ => "unless an input ends while it is small",
    };
    let reason = format!("{}{reason}", if sweeps { "a range condition, " } else { "" });
    Ok(Decision { join: JoinShape::Binary(join), algorithm, reason })
}
