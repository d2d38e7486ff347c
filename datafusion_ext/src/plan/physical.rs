//! Short ways to search and change physical plans.

use std::sync::Arc;

use datafusion::common::internal_datafusion_err;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::streaming::StreamingTableExec;

use crate::Plan;

/// Rewrites `plan` from the top down, and hands a value of type `T` from each node to each child.
///
/// `rewrite` gets a node and its value, which for the root is `top`. It returns the new node and
/// one value for each child of that. DataFusion does the recursion, so deep plans are safe.
pub(crate) fn rewrite_top_down<T>(
    plan: Plan,
    top: T,
    rewrite: impl Fn(Plan, T) -> Result<(Plan, Vec<T>)>,
) -> Result<Plan> {
    let mut pending = vec![top];
    plan.transform_down(|node| {
        let value =
            pending.pop().ok_or_else(|| internal_datafusion_err!("a child was left out"))?;
        let (new, below) = rewrite(Arc::clone(&node), value)?;
        pending.extend(below.into_iter().rev());
        Ok(Transformed::new_transformed(Arc::clone(&new), !Arc::ptr_eq(&new, &node)))
    })
    .data()
}

/// `input` without the exchanges at its top, which our join has no use for.
pub(crate) fn without_exchange(mut input: Plan) -> Plan {
    while (input.is::<RepartitionExec>() || input.is::<CoalescePartitionsExec>())
        && input.fetch().is_none()
    {
        input = Arc::clone(input.children()[0]);
    }
    input
}

/// Whether a node of `plan` has several inputs, as a join or a union has.
pub(crate) fn combines_inputs(plan: &Plan) -> bool {
    plan.children().len() > 1 || plan.children().into_iter().any(combines_inputs)
}

/// Whether `node` is a source that only this process can read.
pub fn is_local_source(node: &Plan) -> bool {
    let Some(source) = node.downcast_ref().map(DataSourceExec::data_source) else {
        return node.is::<StreamingTableExec>()
            || (node.children().is_empty() && node.boundedness().is_unbounded());
    };
    match source.downcast_ref::<FileScanConfig>() {
        // An extension marks a file with a repaired footer, or with names in another case.
        Some(scan) => {
            scan.file_groups.iter().flat_map(FileGroup::iter).any(|f| !f.extensions.is_empty())
        }
        None => !source.is::<MemorySourceConfig>(),
    }
}
