//! Shares one run of a join among the output partitions of its plan node.
//!
//! The run belongs to partition 0. Executing that partition executes all inputs, and reading it to
//! its end finishes the join. The other partitions only help: each takes some batches that
//! partition 0 would otherwise return, and is empty if there is no run to help with. So every row
//! comes out once whether a host reads the partitions together, one after the other, or each from
//! its own copy of the plan. A run must therefore never keep rows for a particular partition.
//!
//! Only the output streams own the run, so dropping them frees its memory and its spill files.

use std::pin::pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use earlyjoin::internals::compact_batch;
use futures::future::{BoxFuture, Either, Shared, select};
use futures::{FutureExt, Stream, StreamExt, TryFutureExt, TryStreamExt, stream};
use futures_timer::Delay;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::stream::{BatchStream, make_batch};

/// How long another partition waits for partition 0 to be executed. Giving up loses no rows.
const WAIT_FOR_PARTITION_0: Duration = Duration::from_millis(250);

/// Starts the work at the first poll. Partitions beyond the streams that it returns are empty.
pub(crate) type Start = BoxFuture<'static, Result<Vec<BatchStream>>>;

/// Whichever partition is polled drives the start. The result is the outputs that are not taken yet.
type SharedStart =
    Shared<BoxFuture<'static, Result<Arc<Mutex<Vec<BatchStream>>>, Arc<DataFusionError>>>>;

/// One execution of the plan node.
struct Execution {
    /// For each partition, whether it has been executed.
    handed_out: Vec<bool>,
    /// `None` until partition 0 has been executed.
    run: watch::Sender<Option<Weak<SharedStart>>>,
}

/// Holds the execution whose partitions have not all been asked for yet.
#[derive(Default)]
pub(crate) struct Launcher(Mutex<Option<Execution>>);

impl Launcher {
    /// The stream of one partition. A partition that is asked for again begins a new execution.
    pub fn execute(
        &self,
        partition: usize,
        partitions: usize,
        schema: SchemaRef,
        prepare: impl FnOnce() -> Result<Start>,
    ) -> Result<SendableRecordBatchStream> {
        let mut slot = self.0.lock();
        let current = slot.take().filter(|execution| !execution.handed_out[partition]);
        let mut execution = current.unwrap_or_else(|| Execution {
            handed_out: vec![false; partitions],
            run: watch::Sender::new(None),
        });
        execution.handed_out[partition] = true;
        let run = if partition == 0 {
            let run = prepare()?.map_ok(|outputs| Arc::new(Mutex::new(outputs))).map_err(Arc::new);
            let run = Arc::new(run.boxed().shared());
            execution.run.send_replace(Some(Arc::downgrade(&run)));
            Some(run)
        } else {
            execution.run.borrow().as_ref().and_then(Weak::upgrade)
        };
        let announcement = execution.run.subscribe();
        *slot = execution.handed_out.contains(&false).then_some(execution);

        Ok(output_stream(schema, async move {
            let run = if run.is_some() { run } else { wait_for_run(announcement).await };
            let output = match run.as_deref().cloned() {
                Some(started) => started.await.map_err(DataFusionError::Shared)?.lock().pop(),
                None => None,
            };
            // The run stays alive for the partitions that have not been polled yet.
            Ok(stream::iter(output).flatten().inspect(move |_| _ = &run))
        }))
    }
}

async fn wait_for_run(
    mut announcement: watch::Receiver<Option<Weak<SharedStart>>>,
) -> Option<Arc<SharedStart>> {
    let announced =
        async { announcement.wait_for(Option::is_some).await.ok()?.as_ref()?.upgrade() };
    match select(pin!(announced), Delay::new(WAIT_FOR_PARTITION_0)).await {
        Either::Left((run, _)) => run,
        Either::Right(_) => None,
    }
}

/// The batches of the stream that `start` gives, under `schema`. It runs at the first poll.
pub(crate) fn output_stream<S>(
    schema: SchemaRef,
    start: impl Future<Output = Result<S>> + Send + 'static,
) -> SendableRecordBatchStream
where
    S: Stream<Item = Result<RecordBatch>> + Send + 'static,
{
    let output_schema = Arc::clone(&schema);
    let batches = stream::once(start).try_flatten().map(move |batch| {
        let (_, columns, rows) = batch?.into_parts();
        Ok(compact_batch(make_batch(&output_schema, columns, rows)?)?)
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}
