//! Stops the operators around our joins from holding rows back.
//!
//! `FilterExec` and `RepartitionExec` keep rows until they have a full batch, so while a source
//! stalls those rows never come out. On the way from a source into our join, and from our join to
//! the result, this rule makes filters pass each batch on at once, and removes round-robin exchanges.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};

use crate::Plan;
use crate::operators::join::EarlyJoinExec;
use crate::operators::sets::EarlySetExec;
use crate::operators::shared::WithExec;
use crate::operators::stalls::{may_stall, reads_stream};
use crate::operators::time::TimeJoinExec;

#[derive(Debug)]
pub(crate) struct KeepRowsMoving;

impl PhysicalOptimizerRule for KeepRowsMoving {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        visit(plan, Destination::Result)
    }

    fn name(&self) -> &str {
        "earlyjoin_keep_rows_moving"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// What the rows of a node reach, through operators that pass batches on.
#[derive(Clone, Copy, PartialEq)]
enum Destination {
    Result,
    Join,
    /// A join that relies on the order within each partition, which an exchange would mix.
    OrderedJoin,
    Other,
}

fn is_round_robin(node: &Plan) -> bool {
    node.is::<RepartitionExec>()
        && matches!(node.output_partitioning(), Partitioning::RoundRobinBatch(_))
}

fn passes_batches_on(node: &Plan) -> bool {
    node.is::<ProjectionExec>()
        || node.is::<FilterExec>()
        || node.is::<CoalescePartitionsExec>()
        || node.is::<CooperativeExec>()
        || node.is::<UnionExec>()
        || node.is::<GlobalLimitExec>()
        || node.is::<LocalLimitExec>()
        || node.is::<OutputRequirementExec>()
        || node.is::<WithExec>()
        || is_round_robin(node)
}

fn is_ours(node: &Plan) -> bool {
    node.is::<EarlyJoinExec>() || node.is::<EarlySetExec>() || node.is::<TimeJoinExec>()
}

fn comes_from_our_join(node: &Plan) -> bool {
    is_ours(node)
        || (passes_batches_on(node) && node.children().into_iter().any(comes_from_our_join))
}

fn visit(node: Plan, destination: Destination) -> Result<Plan> {
    let is_ordered = |join: &TimeJoinExec| join.spec().lateness.iter().any(Option::is_some);
    let below = match destination {
        _ if node.downcast_ref().is_some_and(is_ordered) => Destination::OrderedJoin,
        _ if is_ours(&node) => Destination::Join,
        destination if passes_batches_on(&node) => destination,
        _ => Destination::Other,
    };
    let children = node
        .children()
        .into_iter()
        .map(|child| visit(Arc::clone(child), below))
        .collect::<Result<_>>()?;
    let node = replace_children_if_necessary(node, children)?;

    // Local files never stall, and full batches from them are cheaper to join.
    let must_not_wait = match destination {
        Destination::Join => may_stall(&node) || comes_from_our_join(&node),
        Destination::OrderedJoin => true,
        Destination::Result => reads_stream(&node) || comes_from_our_join(&node),
        Destination::Other => false,
    };
    Ok(match node.downcast_ref::<FilterExec>() {
        Some(filter) if must_not_wait => Arc::new(filter.with_batch_size(1)?),
        _ if must_not_wait && is_round_robin(&node) => Arc::clone(node.children()[0]),
        _ => node,
    })
}
