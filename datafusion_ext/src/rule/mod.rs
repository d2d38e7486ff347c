//! The optimizer rules: which joins to replace, and what to correct in the plan around them.

mod choose;
mod filter_guard;
mod inputs;
mod keep_moving;
mod property_mask;
mod standalone;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

pub(crate) use choose::PoolSize;
pub(crate) use filter_guard::GuardedPushdown;
pub(crate) use inputs::{is_forbidden_stream_join, may_stall, reads_stream};
pub(crate) use keep_moving::KeepRowsMoving;
pub(crate) use property_mask::MaskProperties;
pub use property_mask::PropertyMask;
pub use standalone::EarlyJoinRule;
pub(crate) use standalone::without_exchange;

use self::choose::Consumer;
use crate::Plan;
use crate::exec::{Decision, EarlyJoinExec, JoinShape};
use crate::options::{Choice, EarlyJoinOptions};
use crate::order::{Estimator, order_joins};

/// Replaces joins directly before `EnsureRequirements`, which then plans sorts and exchanges
/// around the properties of ours.
#[derive(Debug)]
pub(crate) struct ReplaceJoins {
    pub pool: PoolSize,
}

/// How to run the join that `node` is, or `None` to leave `node` as it is.
fn choose(
    node: &Plan,
    config: &ConfigOptions,
    pool: PoolSize,
    consumer: Consumer,
    estimator: &Estimator,
) -> Result<Option<Decision>> {
    let decision = choose::choose(node, config, pool, consumer, estimator)?;
    Ok(decision.map(|decision| crate::disjunction::reconsider(decision, config)))
}

/// Rewrites `plan` from the top down, and hands a value of type `T` from each node to each child.
///
/// `rewrite` gets a node and its value, which for the root is `top`. It returns the new node and
/// one value for each child of that. DataFusion does the recursion, so deep plans are safe.
pub(crate) fn rewrite_top_down<T>(
    plan: Plan,
    top: T,
    rewrite: impl Fn(Plan, T) -> Result<(Plan, Vec<T>)>,
) -> Result<Plan> {
    let mut pending = vec![top];
    plan.transform_down(|node| {
        let value =
            pending.pop().ok_or_else(|| internal_datafusion_err!("a child was left out"))?;
        let (new, below) = rewrite(Arc::clone(&node), value)?;
        pending.extend(below.into_iter().rev());
        Ok(Transformed::new_transformed(Arc::clone(&new), !Arc::ptr_eq(&new, &node)))
    })
    .data()
}

impl PhysicalOptimizerRule for ReplaceJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if EarlyJoinOptions::of(config).algorithm == Choice::Stock {
            return Ok(plan);
        }
        let estimator = Estimator::new(&plan);
        let plan = order_joins(plan, &estimator, config)?;
        rewrite_top_down(plan, Consumer::Pipelined, |mut node, consumer| {
            if let Some(decision) = choose(&node, config, self.pool, consumer, &estimator)?
                .filter(|_| node.fetch().is_none())
            {
                let is_unordered = !matches!(&decision.join, JoinShape::Binary(join) if join.is_sorted_by(decision.algorithm));
                let partitions =
                    if is_unordered { config.execution.target_partitions.max(1) } else { 1 };
                node = Arc::new(EarlyJoinExec::try_new(decision, partitions)?);
            }
            let below = vec![consumer.below(&node); node.children().len()];
            Ok((node, below))
        })
    }

    fn name(&self) -> &str {
        "earlyjoin"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
