//! Replaces DataFusion's joins with ours.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use super::alternatives;
use super::choose::{Consumer, PoolSize, choose};
use super::order::order_joins;
use super::order::statistics::Estimator;
use crate::Plan;
use crate::operators::join::{Decision, EarlyJoinExec, JoinShape};
use crate::options::{Choice, EarlyJoinOptions};
use crate::plan::physical::rewrite_top_down;

/// Replaces joins directly before `EnsureRequirements`, which then plans sorts and exchanges
/// around the properties of ours.
#[derive(Debug)]
pub(crate) struct ReplaceJoins {
    pub pool: PoolSize,
}

/// How to run the join that `node` is, or `None` to leave `node` as it is.
pub(super) fn decide(
    node: &Plan,
    config: &ConfigOptions,
    pool: PoolSize,
    consumer: Consumer,
    estimator: &Estimator,
) -> Result<Option<Decision>> {
    let decision = choose(node, config, pool, consumer, estimator)?;
    Ok(decision.map(|decision| alternatives::reconsider(decision, config)))
}

impl PhysicalOptimizerRule for ReplaceJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if EarlyJoinOptions::of(config).algorithm == Choice::Stock {
            return Ok(plan);
        }
        let estimator = Estimator::new(&plan);
        let plan = order_joins(plan, &estimator, config)?;
        rewrite_top_down(plan, Consumer::Pipelined, |mut node, consumer| {
            if let Some(decision) = decide(&node, config, self.pool, consumer, &estimator)?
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
