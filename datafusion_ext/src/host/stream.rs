//! Streams of batches from plans, and errors on their way into the core and out of it.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlanProperties;
use earlyjoin::JoinStream;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use crate::Plan;

pub(crate) type BatchStream = BoxStream<'static, Result<RecordBatch>>;

/// One stream for each partition of `plan`.
pub(crate) fn execute_partitions(
    plan: &Plan,
    context: &Arc<TaskContext>,
) -> Result<Vec<BatchStream>> {
    let execute = |partition| Ok(plan.execute(partition, Arc::clone(context))?.boxed());
    (0..plan.output_partitioning().partition_count()).map(execute).collect()
}

/// All partitions of `plan` as one stream, which reads them in turn.
pub(crate) fn execute_merged(plan: &Plan, context: &Arc<TaskContext>) -> Result<BatchStream> {
    Ok(futures::stream::select_all(execute_partitions(plan, context)?).boxed())
}

/// Starts a worker of the core as DataFusion starts its own tasks, so that a host's `JoinSetTracer`
/// sees it.
pub(crate) fn spawn_worker(worker: BoxFuture<'static, ()>) -> Box<dyn Send + Sync> {
    Box::new(SpawnedTask::spawn(worker))
}

/// An input whose errors keep their variants on their way through the core.
pub(crate) fn core_input(batches: BatchStream) -> BatchStream {
    batches.map_err(shared).boxed()
}

/// An output of the core, with DataFusion's errors.
pub(crate) fn core_output(batches: JoinStream) -> BatchStream {
    batches.map_err(from_core).boxed()
}

/// A batch that may have no columns, and whose nested fields may be named otherwise than in `schema`.
pub(crate) fn make_batch(
    schema: &SchemaRef,
    columns: Vec<ArrayRef>,
    rows: usize,
) -> Result<RecordBatch> {
    let options =
        RecordBatchOptions::new().with_row_count(Some(rows)).with_match_field_names(false);
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

/// Wraps an error so that every output partition can report it with its variant intact.
pub(crate) fn shared(error: DataFusionError) -> DataFusionError {
    DataFusionError::Shared(Arc::new(error))
}

pub(crate) fn to_core(error: DataFusionError) -> earlyjoin::Error {
    earlyjoin::Error::external(shared(error))
}

/// Unwraps an error that came from DataFusion in the first place, and converts any other.
pub(crate) fn from_core(error: earlyjoin::Error) -> DataFusionError {
    match &error {
        earlyjoin::Error::External(cause)
            if let Some(DataFusionError::Shared(cause)) = cause.downcast_ref() =>
        {
            DataFusionError::Shared(Arc::clone(cause))
        }
        earlyjoin::Error::Memory(message) => DataFusionError::ResourcesExhausted(message.clone()),
        _ => DataFusionError::External(Box::new(error)),
    }
}
