//! The rule that lets scans of remote Parquet files fetch ahead of their decoding.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use crate::Plan;
use crate::operators::join::EarlyJoinExec;
use crate::operators::stalls::may_stall;
use crate::operators::time::TimeJoinExec;
use crate::options::{EarlyJoinOptions, is_stock};
use crate::plan::physical::rewrite_top_down;
use crate::scan::filtered::FilteredParquet;
use crate::scan::remote::RemoteScan;

pub(crate) const RULE: &str = "earlyjoin_read_ahead";

/// It changes only the scans below our joins, so that other plans stay DataFusion's own.
#[derive(Debug)]
pub(crate) struct ReadAhead;

impl PhysicalOptimizerRule for ReadAhead {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        rewrite_top_down(plan, false, |node, keeps_order| {
            // A row group that overtook another would make its rows late.
            let below = vec![keeps_order || node.is::<TimeJoinExec>(); node.children().len()];
            Ok((RemoteScan::wrap(&node, keeps_order).unwrap_or(node), below))
        })
    }

    fn name(&self) -> &str {
        RULE
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// A finished `plan` in which the remote scans that feed no join read ahead too.
pub fn read_ahead_everywhere(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    if is_stock(config) || !EarlyJoinOptions::of(config).filter_scans {
        return Ok(plan);
    }
    plan.transform_down(|node| {
        if node.is::<EarlyJoinExec>() {
            return Ok(Transformed::new(node, false, TreeNodeRecursion::Jump));
        }
        let scan = node.downcast_ref::<DataSourceExec>().filter(|_| may_stall(&node));
        let filtered = scan.map(|scan| FilteredParquet::wrap(scan, Vec::new())).transpose()?;
        let remote = filtered.flatten().and_then(|filtered| RemoteScan::wrap(&filtered, true));
        Ok(remote.map_or(Transformed::no(node), Transformed::yes))
    })
    .data()
}
