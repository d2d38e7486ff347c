//! Decides whether a join is ours, and which algorithm runs it.

use datafusion::common::config::ConfigOptions;
use datafusion::common::human_readable_size;
use datafusion::error::Result;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::{SortMergeJoinExec, SymmetricHashJoinExec};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::statistics::StatisticsContext;
use earlyjoin::{Algorithm, CostModel};

use super::inputs::{
    BLOCK_BYTES, blocks, is_forbidden_stream_join, is_small, looks_small, may_stall, rows_per_key,
};
use crate::exec::{Decision, JoinShape, JoinSpec, MultiJoinSpec};
use crate::options::{Choice, EarlyJoinOptions};
use crate::{Plan, lookup};

/// Testing a row against this many others costs about as much as sorting it.
const MANY_ROWS: usize = 32;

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

impl PoolSize {
    fn bytes(self) -> Option<usize> {
        match self {
            Self::Unknown => None,
            Self::Unlimited => Some(usize::MAX),
            Self::Bytes(bytes) => Some(bytes),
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
    /// A `GROUP BY`, which also gains from the hash partitions of DataFusion's join.
    Grouping,
}

impl Consumer {
    /// What reads the inputs of `node`.
    pub fn below(self, node: &Plan) -> Self {
        match node.downcast_ref::<AggregateExec>().filter(|node| !node.aggr_expr().is_empty()) {
            Some(aggregate) if aggregate.group_expr().is_empty() => Self::Blocking,
            Some(_) => Self::Grouping,
            None if node.is::<SortExec>() => Self::Blocking,
            None if node.fetch().is_some()
                || node.is::<GlobalLimitExec>()
                || node.is::<LocalLimitExec>() =>
            {
                Self::Pipelined
            }
            None => self,
        }
    }

    /// The most rows that count as a small input. That is more where early rows are worth nothing.
    fn small_rows(self, usual: usize) -> usize {
        usual.saturating_mul(match self {
            Self::Pipelined => 1,
            Self::Blocking => 2,
            Self::Grouping => 8,
        })
    }
}

/// How to run the join that `node` is, or `None` to leave `node` as it is.
pub(super) fn choose(
    node: &Plan,
    config: &ConfigOptions,
    pool: PoolSize,
    consumer: Consumer,
) -> Result<Option<Decision>> {
    let Some(mut join) = JoinSpec::of(node) else { return Ok(None) };
    if is_forbidden_stream_join(&join.inputs, config) {
        // DataFusion runs the join if it can prune it, and refuses it otherwise.
        return Ok(None);
    }
    let options = &EarlyJoinOptions::of(config);
    let named = |join, algorithm| Some(Decision { join, algorithm, reason: "it was named".into() });
    Ok(match options.algorithm {
        Choice::Stock => None,
        Choice::Named(algorithm @ (Algorithm::Mjoin | Algorithm::Miner))
            if let Some(tree) = MultiJoinSpec::of(node)
                && !is_forbidden_stream_join(&tree.inputs, config) =>
        {
            named(JoinShape::Multiway(tree), algorithm)
        }
        Choice::Named(algorithm) if can_run(algorithm, &join) => {
            named(JoinShape::Binary(join), algorithm)
        }
        Choice::Named(_) | Choice::Auto => {
            auto(node, &join, options, pool, consumer)?.map(|(algorithm, reason)| {
                // Nothing waits for early rows here, so reading the larger input early would only
                // mean storing it.
                join.left_first = consumer != Consumer::Pipelined
                    && algorithm == Algorithm::ProgressiveHash
                    && !join.inputs.iter().any(may_stall);
                Decision { join: JoinShape::Binary(join), algorithm, reason }
            })
        }
    })
}

fn can_run(algorithm: Algorithm, join: &JoinSpec) -> bool {
    use Algorithm::*;
    match algorithm {
        BlockNestedLoop => true,
        Mjoin | Miner => false,
        IndexNestedLoop | ZigZag => lookup::can_run(join),
        Grace | HybridHash | SortMerge if join.is_unbounded() => false,
        _ => !join.on.is_empty() || (algorithm.sorts() && join.has_ranges()),
    }
}

/// The algorithm that `auto` picks and the reason for it, or `None` to keep DataFusion's join.
fn auto(
    node: &Plan,
    join: &JoinSpec,
    options: &EarlyJoinOptions,
    pool: PoolSize,
    consumer: Consumer,
) -> Result<Option<(Algorithm, String)>> {
    // DataFusion plans a sort-merge join only when the user asks for one. Its symmetric join of
    // ordered streams can forget old rows, which ours cannot.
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
            // A hash join on few distinct keys is quadratic. So a range with two ends is swept
            // unless exact statistics show that each key has few rows.
            let rows_per_key = rows_per_key(join, &context)?;
            rows_per_key.get_value().is_some_and(|&rows| rows >= MANY_ROWS)
                || (ranges.is_bounded() && rows_per_key.is_exact() != Some(true))
        }
    };
    let (algorithm, small) = match sweeps {
        true => (Algorithm::ProgressiveSweep, options.small_input_rows.min(MANY_ROWS)),
        false => (Algorithm::ProgressiveHash, consumer.small_rows(options.small_input_rows)),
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

    // DataFusion's join keeps its left input in memory, and its planner has already put the smaller
    // input on the left if it could tell.
    let [left, right] = [blocks(&join.inputs[0], &context)?, blocks(&join.inputs[1], &context)?];
    // The blocks that `algorithm` is predicted to write and read with 1/`share` of the pool.
    let spill = |algorithm, share: usize| {
        Some(
            CostModel::new(left?, right?, (pool.bytes()? / share / BLOCK_BYTES) as u64)
                .cost(algorithm)?
                .spill_io,
        )
    };
    // Where neither join would spill and nothing waits for early rows, a wrong guess costs little.
    if !sweeps
        && consumer != Consumer::Pipelined
        && pool == PoolSize::Unlimited
        && looks_small(&join.inputs[0], options.small_input_rows, &context)?.is_some()
    {
        return Ok(None);
    }
    let reason: String = if !is_small(&join.inputs[0], small, &context)? {
        match spill(algorithm, 2) {
            Some(0) => "no small input, predicted to fit in memory".into(),
            Some(blocks) => format!(
                "no small input, predicted spill I/O {}",
                human_readable_size(blocks as usize * BLOCK_BYTES)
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
