//! The optimizer rules: which joins to replace, and what to mend in the plan around them.

mod anywhere;
mod choose;
mod guard;
mod moving;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

pub use anywhere::EarlyJoinRule;
pub(crate) use anywhere::without_exchange;
pub(crate) use choose::may_stall;
pub(crate) use guard::GuardedPushdown;
pub(crate) use moving::KeepRowsMoving;

use crate::Plan;
use crate::exec::{EarlyJoinExec, Job};
use crate::options::EarlyJoinOptions;

/// Replaces joins directly before `EnsureRequirements`, which then plans sorts and exchanges
/// around the properties of ours.
#[derive(Debug)]
pub(crate) struct ReplaceJoins {
    /// The size of the memory pool, if that was known when the rule was installed.
    pub memory: Option<usize>,
}

impl PhysicalOptimizerRule for ReplaceJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let (options, partitions) =
            (EarlyJoinOptions::of(config), config.execution.target_partitions.max(1));
        plan.transform_down(|node| {
            Ok(match choose::choose(&node, &options, self.memory)?.filter(|_| node.fetch().is_none()) {
                Some(decision) => {
                    let spreads = matches!(&decision.job, Job::Pair(join) if !join.is_sorted_by(decision.algorithm));
                    Transformed::yes(Arc::new(EarlyJoinExec::try_new(decision, if spreads { partitions } else { 1 })?) as Plan)
                }
None => Transformed::no(node),
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
