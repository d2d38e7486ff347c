//! Puts the name of the file into a scan's errors; the Parquet reader reports only what was wrong.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use earlyjoin_datafusion::internals::{PassThrough, PassThroughExec, file_scan};
use futures::StreamExt;

use crate::error::Error;

type Plan = Arc<dyn ExecutionPlan>;

/// A finished plan, with a name on each of its file scans.
pub fn name_sources(plan: Plan) -> Result<Plan> {
    plan.transform_up(|node| {
        Ok(match file_scan(&node).map(source_name) {
            Some(name) => Transformed::yes(PassThroughExec::above(node, NameErrors(name))?),
            None => Transformed::no(node),
        })
    })
    .data()
}

/// The scan's one file, or the folder that holds all of them.
pub fn source_name(scan: &FileScanConfig) -> String {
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
    format!("{}{}", if common.len() < depth { "a file in " } else { "" }, place)
}

#[derive(Debug)]
struct NameErrors(String);

impl PassThrough for NameErrors {
    fn name(&self) -> &'static str {
        "NamedScanExec"
    }

    fn details(&self) -> Option<String> {
        Some(self.0.clone())
    }

    fn wrap(&self, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let name = self.0.clone();
        let schema = batches.schema();
        // The Parquet decoder panics on some damaged pages.
        let batches = AssertUnwindSafe(batches).catch_unwind().map(move |batch| {
            let batch = batch.unwrap_or_else(|_| Err(Error::malformed("it is damaged").into()));
            batch.map_err(|cause| Error::from(cause).in_file(&name).into())
        });
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }
}
