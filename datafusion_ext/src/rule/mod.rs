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
use datafusion::physical_plan::ExecutionPlan;

pub use anywhere::EarlyJoinRule;
pub(crate) use guard::GuardedPushdown;
pub(crate) use moving::KeepRowsMoving;

use crate::exec::EarlyJoinExec;
use crate::options::EarlyJoinOptions;

type Plan = Arc<dyn ExecutionPlan>;

/// Replaces joins directly before `EnsureRequirements`, which then plans sorts and exchanges
/// around the properties of ours.
#[derive(Debug)]
pub(crate) struct ReplaceJoins;

impl PhysicalOptimizerRule for ReplaceJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let (options, partitions) =
            (EarlyJoinOptions::of(config), config.execution.target_partitions.max(1));
        plan.transform_down(|node| {
            Ok(match choose::choose(&node, &options)?.filter(|_| node.fetch().is_none()) {
                Some((join, algorithm)) => {
                    let partitions = if join.is_sorted_by(algorithm) { 1 } else { partitions };
                    Transformed::yes(
                        Arc::new(EarlyJoinExec::try_new(join, algorithm, partitions)?) as Plan
                    )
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
