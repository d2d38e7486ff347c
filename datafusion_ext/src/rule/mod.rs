//! The optimizer rules: which joins to replace, and what to mend in the plan around them.

mod anywhere;
mod choose;
mod guard;
mod moving;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;

use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;

pub use anywhere::EarlyJoinRule;
pub(crate) use anywhere::without_exchange;
pub(crate) use choose::may_stall;
pub(crate) use guard::GuardedPushdown;
pub(crate) use moving::KeepRowsMoving;

use self::choose::{Reader, choose};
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

impl ReplaceJoins {
    fn replace(
        &self,
        mut node: Plan,
        reader: Reader,
        options: &EarlyJoinOptions,
        partitions: usize,
    ) -> Result<Plan> {
        if let Some(decision) =
            choose(&node, options, self.memory, reader)?.filter(|_| node.fetch().is_none())
        {
            let spreads =
                matches!(&decision.job, Job::Pair(join) if !join.is_sorted_by(decision.algorithm));
            node =
                Arc::new(EarlyJoinExec::try_new(decision, if spreads { partitions } else { 1 })?);
        }
        let below = reader.below(&node);
        let children = node
            .children()
            .into_iter()
            .map(|child| self.replace(Arc::clone(child), below, options, partitions));
        let children = children.collect::<Result<_>>()?;
        replace_children_if_necessary(node, children)
    }
}

impl PhysicalOptimizerRule for ReplaceJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        self.replace(
            plan,
            Reader::Eager,
            &EarlyJoinOptions::of(config),
            config.execution.target_partitions.max(1),
        )
    }

    fn name(&self) -> &str {
        "earlyjoin"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
