//! Streams of batches from plans, and errors on their way into the core and out of it.

use std::sync::Arc;
use std::task::Poll;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::trace_future;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlanProperties;
use earlyjoin::JoinStream;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;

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

/// An input in the form in which the core's tasks may poll it.
///
/// The core spawns those tasks itself. So that a host's `JoinSetTracer` still sees all the work
/// below a join, the input is polled inside a future that the tracer has wrapped, just as if
/// DataFusion had spawned a task for it.
pub(crate) fn core_input(mut batches: BatchStream) -> BatchStream {
    let next = Arc::new(Mutex::new(None));
    let slot = Arc::clone(&next);
    let mut reader = trace_future(async move {
        while let Some(batch) = batches.next().await {
            *slot.lock() = Some(batch);
            // No wake-up is needed: the stream below returns the batch, and is then polled again.
            futures::pending!();
        }
    });
    let batches = futures::stream::poll_fn(move |context| match reader.poll_unpin(context) {
        Poll::Ready(()) => Poll::Ready(None),
        Poll::Pending => next.lock().take().map_or(Poll::Pending, |batch| Poll::Ready(Some(batch))),
    });
    batches.fuse().map_err(shared).boxed()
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
