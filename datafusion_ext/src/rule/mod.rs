//! The optimizer rules: which joins to replace, and what to mend in the plan around them.

mod anywhere;
mod choose;
mod guard;
mod moving;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

pub use anywhere::EarlyJoinRule;
pub(crate) use anywhere::without_exchange;
pub(crate) use choose::{NO_LIMIT, may_stall};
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

/// Rewrites `plan` from the top. `rewrite` gets a node with what its parent said of it, and says
/// the same of each child. DataFusion does the recursion, under its guard against deep plans.
fn descend<T>(
    plan: Plan,
    top: T,
    rewrite: impl Fn(Plan, T) -> Result<(Plan, Vec<T>)>,
) -> Result<Plan> {
    let mut ahead = vec![top];
    plan.transform_down(|node| {
        let said = ahead.pop().ok_or_else(|| internal_datafusion_err!("a child was left out"))?;
        let (new, below) = rewrite(Arc::clone(&node), said)?;
        ahead.extend(below.into_iter().rev());
        Ok(Transformed::new_transformed(Arc::clone(&new), !Arc::ptr_eq(&new, &node)))
    })
    .data()
}

impl PhysicalOptimizerRule for ReplaceJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let options = EarlyJoinOptions::of(config);
        descend(plan, Reader::Eager, |mut node, reader| {
            if let Some(decision) =
                choose(&node, &options, self.memory, reader)?.filter(|_| node.fetch().is_none())
            {
                let spreads = matches!(&decision.job, Job::Pair(join) if !join.is_sorted_by(decision.algorithm));
                let partitions =
                    if spreads { config.execution.target_partitions.max(1) } else { 1 };
                node = Arc::new(EarlyJoinExec::try_new(decision, partitions)?);
            }
            let below = vec![reader.below(&node); node.children().len()];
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
