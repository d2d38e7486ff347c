//! Takes the limit off a `DISTINCT` whose input has become ordered.
//!
//! DataFusion lets a `DISTINCT` below a `LIMIT` stop early, but can run that only on rows in no order.
//! A join that we put in afterwards may have one. The `LIMIT` above still cuts the result.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;

use crate::Plan;

#[derive(Debug)]
pub(crate) struct UnlimitOrderedDistinct;

impl PhysicalOptimizerRule for UnlimitOrderedDistinct {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let cannot_run = |distinct: &&AggregateExec| {
            distinct.aggr_expr().is_empty()
                && distinct.limit_options().is_some_and(|limit| limit.descending.is_none())
                && !distinct.is_unordered_unfiltered_group_by_distinct()
        };
        plan.transform_up(|node| {
            Ok(match node.downcast_ref().filter(cannot_run) {
                Some(distinct) => Transformed::yes(Arc::new(distinct.with_new_limit_options(None))),
                None => Transformed::no(node),
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_ordered_distinct"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
