//! Keeps the aggregates and the sorts of a plan within the memory limit.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;

use crate::Plan;
use crate::operators::aggregate::run::batch_bytes;
use crate::operators::aggregate::{SpillingAggregateExec, holds_all_groups};
use crate::operators::fit_batches::FitBatches;
use crate::operators::pass_through::PassThroughExec;
use crate::options::{Choice, EarlyJoinOptions};

pub(crate) const RULE: &str = "earlyjoin_fit_memory_limit";

/// Replaces the aggregates that hold all their groups, and keeps large batches from sorts. It runs
/// last, since DataFusion's rules know only their own aggregate.
#[derive(Debug)]
pub(crate) struct FitMemoryLimit {
    pub limit: usize,
}

impl PhysicalOptimizerRule for FitMemoryLimit {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if EarlyJoinOptions::of(config).algorithm == Choice::Stock {
            return Ok(plan);
        }
        plan.transform_up(|node| {
            if (node.is::<SortExec>() || node.is::<SortPreservingMergeExec>())
                && node.fetch().is_none()
            {
                let input = Arc::clone(node.children()[0]);
                let bytes = batch_bytes(self.limit, input.output_partitioning().partition_count());
                let input = PassThroughExec::above(input, FitBatches { bytes })?;
                return replace_children_if_necessary(node, vec![input]).map(Transformed::yes);
            }
            Ok(match node.downcast_ref::<AggregateExec>().filter(holds_all_groups) {
                Some(aggregate) => Transformed::yes(SpillingAggregateExec::of(aggregate)),
                None => Transformed::no(node),
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        RULE
    }

    fn schema_check(&self) -> bool {
        true
    }
}
