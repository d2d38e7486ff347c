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
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use earlyjoin::JoinStream;
use futures::future::{Either, select};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use futures_timer::Delay;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::stream::{from_core, make_batch};

/// How long another partition waits for partition 0 to be executed. Giving up loses no rows.
const WAIT_FOR_PARTITION_0: Duration = Duration::from_millis(250);

/// Starts the work at the first poll. Partitions beyond the streams that it returns are empty.
pub(crate) type Start = Box<dyn FnOnce() -> earlyjoin::Result<Vec<JoinStream>> + Send>;

enum State {
    Prepared(Start),
    /// The outputs that no partition has taken yet.
    Started(earlyjoin::Result<Vec<JoinStream>>),
}

type Run = Mutex<State>;

/// One execution of the plan node.
struct Execution {
    /// For each partition, whether it has been executed.
    handed_out: Vec<bool>,
    /// `None` until partition 0 has been executed.
    run: watch::Sender<Option<Weak<Run>>>,
}

/// Holds the execution whose partitions have not all been asked for yet.
#[derive(Default)]
pub(super) struct Launcher(Mutex<Option<Execution>>);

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
            let run = Arc::new(Mutex::new(State::Prepared(prepare()?)));
            execution.run.send_replace(Some(Arc::downgrade(&run)));
            Some(run)
        } else {
            execution.run.borrow().as_ref().and_then(Weak::upgrade)
        };
        let announcement = execution.run.subscribe();
        *slot = execution.handed_out.contains(&false).then_some(execution);

        Ok(output_stream(schema, async move {
            let run = if run.is_some() { run } else { wait_for_run(announcement).await };
            let output = run.as_deref().map(take_output).transpose()?.flatten();
            // The run stays alive for the partitions that have not been polled yet.
            Ok(stream::iter(output).flatten().inspect(move |_| _ = &run))
        }))
    }
}

async fn wait_for_run(mut announcement: watch::Receiver<Option<Weak<Run>>>) -> Option<Arc<Run>> {
    let announced =
        async { announcement.wait_for(Option::is_some).await.ok()?.as_ref()?.upgrade() };
    match select(pin!(announced), Delay::new(WAIT_FOR_PARTITION_0)).await {
        Either::Left((run, _)) => run,
        Either::Right(_) => None,
    }
}

fn take_output(run: &Run) -> earlyjoin::Result<Option<JoinStream>> {
    let mut state = run.lock();
    let mut outputs = match std::mem::replace(&mut *state, State::Started(Ok(Vec::new()))) {
        State::Prepared(start) => start(),
        State::Started(outputs) => outputs,
    };
    let output = outputs.as_mut().map(Vec::pop).map_err(|error| error.clone());
    *state = State::Started(outputs);
    output
}

/// The batches of the core's stream, under `schema`. `start` runs at the first poll.
pub(crate) fn output_stream<S>(
    schema: SchemaRef,
    start: impl Future<Output = earlyjoin::Result<S>> + Send + 'static,
) -> SendableRecordBatchStream
where
    S: Stream<Item = earlyjoin::Result<RecordBatch>> + Send + 'static,
{
    let output_schema = Arc::clone(&schema);
    let batches = stream::once(start).try_flatten().map(move |batch| {
        let (_, columns, rows) = batch.map_err(from_core)?.into_parts();
        make_batch(&output_schema, columns, rows)
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}
