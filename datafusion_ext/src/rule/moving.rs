//! Stops the operators around our joins from holding rows back.
//!
//! `FilterExec` and `RepartitionExec` wait until they have a full batch, which in a stall is never.
//! On the way from a source into our join, and from our join to the result, filters are made to
//! pass each batch on, and exchanges that only spread load are taken out.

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

use super::Plan;
use super::choose::may_stall;
use crate::exec::EarlyJoinExec;
use crate::sets::EarlySetExec;

#[derive(Debug)]
pub(crate) struct KeepRowsMoving;

impl PhysicalOptimizerRule for KeepRowsMoving {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        visit(plan, Consumer::Result)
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
enum Consumer {
    Result,
    Join,
    Other,
}

fn spreads_load(node: &Plan) -> bool {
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
        || spreads_load(node)
}

fn is_ours(node: &Plan) -> bool {
    node.is::<EarlyJoinExec>() || node.is::<EarlySetExec>()
}

fn comes_from_our_join(node: &Plan) -> bool {
    is_ours(node)
        || (passes_batches_on(node) && node.children().into_iter().any(comes_from_our_join))
}

fn visit(node: Plan, consumer: Consumer) -> Result<Plan> {
    let below = match consumer {
        _ if is_ours(&node) => Consumer::Join,
        consumer if passes_batches_on(&node) => consumer,
        _ => Consumer::Other,
    };
    let children = node
        .children()
        .into_iter()
        .map(|child| visit(Arc::clone(child), below))
        .collect::<Result<_>>()?;
    let node = replace_children_if_necessary(node, children)?;

    // Local files never stall, and full batches from them are cheaper to join.
    let urgent = match consumer {
        Consumer::Join => may_stall(&node) || comes_from_our_join(&node),
        Consumer::Result => comes_from_our_join(&node),
        Consumer::Other => false,
    };
    Ok(match node.downcast_ref::<FilterExec>() {
        Some(filter) if urgent => Arc::new(filter.with_batch_size(1)?),
        _ if urgent && spreads_load(&node) => Arc::clone(node.children()[0]),
        _ => node,
    })
}
