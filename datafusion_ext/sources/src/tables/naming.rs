//! Puts the name of the file into a scan's errors; the Parquet reader reports only what was wrong.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Statistics, exec_err};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::StreamExt;

use super::remote::redact;
use crate::error::Error;

type Plan = Arc<dyn ExecutionPlan>;

/// A finished plan, with a name on each of its file scans.
pub fn name_sources(plan: Plan) -> Result<Plan> {
    if plan.is::<AnalyzeExec>() {
        return Ok(plan);
    }
    plan.transform_up(|node| {
        let scan = node
            .downcast_ref::<DataSourceExec>()
            .and_then(|scan| scan.data_source().downcast_ref());
        Ok(match scan.map(source_name) {
            Some(name) => Transformed::yes(Arc::new(NamedScanExec { name, scan: node }) as Plan),
            None => Transformed::no(node),
        })
    })
    .data()
}

/// The scan's one file, or the folder that holds all of them.
fn source_name(scan: &FileScanConfig) -> String {
    let mut paths =
        scan.file_groups.iter().flat_map(|group| group.iter()).map(|file| file.path().as_ref());
    let mut common: Vec<&str> = paths.next().unwrap_or_default().split('/').collect();
    let depth = common.len();
    for path in paths {
        common.truncate(common.iter().zip(path.split('/')).take_while(|(a, b)| *a == b).count());
    }
    let place = format!(
        "{}{}",
        scan.object_store_url.as_str().trim_start_matches("file://"),
        common.join("/")
    );
    format!("{}{}", if common.len() < depth { "a file in " } else { "" }, redact(&place))
}

#[derive(Debug)]
struct NamedScanExec {
    name: String,
    scan: Plan,
}

impl DisplayAs for NamedScanExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NamedScanExec: {}", self.name)
    }
}

impl ExecutionPlan for NamedScanExec {
    fn name(&self) -> &str {
        "NamedScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.scan.properties()
    }

    fn supports_limit_pushdown(&self) -> bool {
        true
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        CardinalityEffect::Equal
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.scan]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { name: self.name.clone(), scan: children.swap_remove(0) }))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let name = self.name.clone();
        // The Parquet decoder panics on some damaged pages.
        let batches = AssertUnwindSafe(self.scan.execute(partition, context)?).catch_unwind().map(
            move |batch| {
                let batch = batch.unwrap_or_else(|_| exec_err!("it is damaged"));
                batch.map_err(|cause| Error::from(cause).in_file(&name).into())
            },
        );
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
