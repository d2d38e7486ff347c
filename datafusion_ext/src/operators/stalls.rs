//! Whether a plan may stall, or never end.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::config::ConfigOptions;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::streaming::StreamingTableExec;

use super::shared::SharedExec;
use crate::Plan;
use crate::scan::is_local;
use crate::scan::remote::file_scan;

/// Whether `plan` reads a stream or a network.
pub fn may_stall(plan: &Plan) -> bool {
    file_scan(plan).is_some_and(|scan| !is_local(&scan.object_store_url))
        || is_stream(plan)
        || plan.downcast_ref().is_some_and(|shared: &SharedExec| shared.may_stall)
        || plan.children().into_iter().any(may_stall)
}

/// Whether `plan` reads a stream, whose writer may be held up for as long as it is not read.
pub(crate) fn reads_stream(plan: &Plan) -> bool {
    is_stream(plan)
        || plan.downcast_ref().is_some_and(|shared: &SharedExec| shared.reads_stream)
        || plan.children().into_iter().any(reads_stream)
}

fn is_stream(plan: &Plan) -> bool {
    plan.is::<StreamingTableExec>() || plan.boundedness().is_unbounded()
}

/// Whether an operator over `inputs` would keep the rows of two unbounded streams for ever, and the
/// session forbids that.
pub(crate) fn is_forbidden_stream_join(inputs: &[Plan], config: &ConfigOptions) -> bool {
    !config.optimizer.allow_symmetric_joins_without_pruning
        && inputs.iter().filter(|input| input.boundedness().is_unbounded()).count() > 1
}

/// A reader of shared table `number`, which stalls as its `definition` does.
pub(crate) fn shared_reader(
    number: usize,
    definition: &Plan,
    schema: SchemaRef,
    partitions: usize,
) -> Result<Plan> {
    let mut reader = SharedExec::try_new(number, definition, schema, partitions)?;
    reader.may_stall = may_stall(definition);
    reader.reads_stream = reads_stream(definition);
    Ok(Arc::new(reader))
}
