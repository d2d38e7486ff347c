//! Computes an aggregate that a query has several times, as from a CTE, only once.
//!
//! Each copy stays in the plan below a [`SharedExec`], and the first to be executed is computed for
//! all. Only results of aggregates and set operations are shared: they are small beside the work
//! that makes them, whereas other rows are better filtered by the join that reads them.

mod exec;
mod fingerprint;

use std::sync::Arc;

use datafusion::common::HashMap;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;

use self::exec::Share;
pub(crate) use self::exec::SharedExec;
use self::fingerprint::Fingerprints;
use crate::Plan;
use crate::options::{Choice, EarlyJoinOptions};
use crate::sets::EarlySetExec;

pub(crate) const RULE: &str = "earlyjoin_share_subplans";

/// Runs before joins are ordered, while equal parts of a query still have equal plans.
#[derive(Debug)]
pub(crate) struct ShareSubplans;

fn reduces_rows(plan: &Plan) -> bool {
    let is_final =
        |aggregate: &AggregateExec| aggregate.mode().output_mode() == AggregateOutputMode::Final;
    plan.is::<EarlySetExec>() || plan.downcast_ref().is_some_and(is_final)
}

fn is_worth_sharing(mut plan: &Plan) -> bool {
    while plan.is::<ProjectionExec>() || plan.is::<FilterExec>() {
        plan = plan.children()[0];
    }
    reduces_rows(plan)
}

impl PhysicalOptimizerRule for ShareSubplans {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let (mut candidates, mut repeats) = (0, false);
        plan.apply(|node| {
            candidates += usize::from(reduces_rows(node));
            // A recursive query runs a part of the plan again while the rest is still running.
            repeats |= node.is::<RecursiveQueryExec>();
            Ok(TreeNodeRecursion::Continue)
        })?;
        if candidates < 2 || repeats || EarlyJoinOptions::of(config).algorithm == Choice::Stock {
            return Ok(plan);
        }

        let fingerprints = Fingerprints::of(&plan)?;
        let mut uses: HashMap<usize, usize> = HashMap::new();
        plan.apply(|node| {
            let Some(id) = fingerprints.get(node).filter(|_| is_worth_sharing(node)) else {
                return Ok(TreeNodeRecursion::Continue);
            };
            let count = uses.entry(id).or_default();
            *count += 1;
            // What lies inside a second copy will never run.
            Ok(if *count > 1 { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
        })?;
        let mut repeated: Vec<_> = uses.into_iter().filter(|(_, uses)| *uses > 1).collect();
        repeated.sort_unstable();
        let partitions = config.execution.target_partitions.max(1);
        let share = |(index, (id, uses))| (id, Arc::new(Share::new(index + 1, uses, partitions)));
        let shares: HashMap<_, _> = repeated.into_iter().enumerate().map(share).collect();
        if shares.is_empty() { Ok(plan) } else { insert(plan, &fingerprints, &shares) }
    }

    fn name(&self) -> &str {
        RULE
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn insert(
    plan: Plan,
    fingerprints: &Fingerprints,
    shares: &HashMap<usize, Arc<Share>>,
) -> Result<Plan> {
    plan.transform_down(|node| {
        let Some(share) = fingerprints.get(&node).and_then(|id| shares.get(&id)) else {
            return Ok(Transformed::no(node));
        };
        let children = node
            .children()
            .into_iter()
            .map(|child| insert(Arc::clone(child), fingerprints, shares));
        let children = children.collect::<Result<_>>()?;
        let shared =
            SharedExec::above(replace_children_if_necessary(node, children)?, Arc::clone(share));
        Ok(Transformed::new(shared, true, TreeNodeRecursion::Jump))
    })
    .data()
}
