//! Fuses an aggregate without groups into the join below it.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use crate::Plan;
use crate::operators::fused_aggregate::FusedAggregateExec;

/// It runs after DataFusion's rules, since those know only their own aggregate.
#[derive(Debug)]
pub(crate) struct FuseAggregates;

impl PhysicalOptimizerRule for FuseAggregates {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        plan.transform_up(|node| {
            Ok(FusedAggregateExec::of(&node).map_or(Transformed::no(node), Transformed::yes))
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_fuse_aggregates"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
