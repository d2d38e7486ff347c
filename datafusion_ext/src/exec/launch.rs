//! Shares one run of an operator among the partitions of its plan node. It starts at the first poll.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::error::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use earlyjoin::JoinStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::stream::{from_core, make_batch};

/// Starts the work. Partitions beyond the streams that it returns are empty.
pub(crate) type Start = Box<dyn FnOnce() -> earlyjoin::Result<Vec<JoinStream>> + Send>;

enum State {
    Waiting(Start),
    Started(earlyjoin::Result<Vec<JoinStream>>),
}

/// A run, and which of its partitions have been handed out.
struct Run {
    state: Arc<Mutex<State>>,
    handed_out: Vec<bool>,
}

/// Holds the run whose partitions have not all been asked for yet.
#[derive(Default)]
pub(super) struct Launcher(Mutex<Option<Run>>);

impl Launcher {
    /// A partition that is asked for again belongs to a new run.
    pub fn execute(
        &self,
        partition: usize,
        partitions: usize,
        schema: SchemaRef,
        prepare: impl FnOnce() -> Result<Start>,
    ) -> Result<SendableRecordBatchStream> {
        let mut slot = self.0.lock();
        let mut run = match slot.take().filter(|run| !run.handed_out[partition]) {
            Some(run) => run,
            None => Run {
                state: Arc::new(Mutex::new(State::Waiting(prepare()?))),
                handed_out: vec![false; partitions],
            },
        };
        run.handed_out[partition] = true;
        let state = Arc::clone(&run.state);
        *slot = run.handed_out.contains(&false).then_some(run);
        Ok(start_on_first_poll(schema, move || take_output(&state)))
    }
}

fn take_output(state: &Mutex<State>) -> earlyjoin::Result<Option<JoinStream>> {
    let mut state = state.lock();
    let mut outputs = match std::mem::replace(&mut *state, State::Started(Ok(Vec::new()))) {
        State::Waiting(start) => start(),
        State::Started(outputs) => outputs,
    };
    let output = outputs.as_mut().map(Vec::pop).map_err(|error| error.clone());
    *state = State::Started(outputs);
    output
}

/// The batches of the stream that `start` gives at the first poll, under `schema`.
pub(crate) fn start_on_first_poll(
    schema: SchemaRef,
    start: impl FnOnce() -> earlyjoin::Result<Option<JoinStream>> + Send + 'static,
) -> SendableRecordBatchStream {
    let output_schema = Arc::clone(&schema);
    let outputs = stream::once(async move { start().map(|output| stream::iter(output).flatten()) });
    let batches = outputs.try_flatten().map(move |batch| {
        let (_, columns, rows) = batch.map_err(from_core)?.into_parts();
        make_batch(&output_schema, columns, rows)
    });
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}
