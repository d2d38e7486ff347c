//! What it takes to run a plan in other processes.

mod sample;
mod stand_in;

use std::sync::Arc;

use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::streaming::StreamingTableExec;

pub use self::sample::{InputSample, projected};
pub use self::stand_in::{StandIn, stand_in};
use crate::Plan;

/// `footer` without the statistics that our own scans do not trust.
pub fn trusted_footer(footer: ParquetMetaData) -> ParquetResult<Arc<ParquetMetaData>> {
    crate::semantics::without_signed_bounds(Arc::new(footer))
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

/// Whether `plan` reads a stream or a network.
pub fn may_stall(plan: &Plan) -> bool {
    crate::rule::may_stall(plan)
}
