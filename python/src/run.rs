//! One run of a query. Tasks on our threads poll its plan and fill a short queue, so that the reader
//! only ever waits at that queue, where Ctrl-C can reach it. Dropping the run stops the tasks.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use earlyjoin_cli::internals::Report;
use earlyjoin_datafusion::earlyjoin::internals::compact_batch;
use earlyjoin_sources::internals::Prepared;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::batch::with_columns;
use crate::error::{Failure, Outcome};
use crate::runtime::spawn;
use crate::source::SourceFailure;

pub type Plan = Arc<dyn ExecutionPlan>;

/// How many batches may wait for the reader.
const QUEUE: usize = 8;

pub fn closed() -> Failure {
    Failure::usage("the result is closed")
}

/// The plan and the counters of a run, which outlast it.
pub struct Record {
    report: Report,
    /// It is let go at the end, since its operators may hold memory, files and tasks.
    plan: Option<Plan>,
    /// What [`describe`](Self::describe) last gave.
    last: Option<(String, String)>,
}

impl Record {
    /// The plan with its counters, and the report as JSON.
    pub fn describe(&mut self) -> Option<(String, String)> {
        if let Some(plan) = &self.plan {
            self.report.stop();
            let text = DisplayableExecutionPlan::with_metrics(plan.as_ref()).indent(false);
            self.last = Some((text.to_string(), self.report.to_json(plan, Duration::ZERO)));
        }
        self.last.clone()
    }
}

/// Takes the last look at the plan when a run ends, however it ends.
struct Recording(Arc<Mutex<Record>>);

impl Drop for Recording {
    fn drop(&mut self) {
        let mut record = self.0.lock();
        record.describe();
        let plan = record.plan.take();
        drop((record, plan));
    }
}

pub struct QueryRun {
    pub record: Arc<Mutex<Record>>,
    /// Batches that have come, and that the reader gets first.
    pub ahead: VecDeque<RecordBatch>,
    queue: mpsc::Receiver<RecordBatch>,
    /// `None` once its outcome has been taken.
    task: Option<SpawnedTask<Outcome>>,
}

impl QueryRun {
    /// A `plan` can run only once, so without one the query is planned again.
    pub fn start(query: Prepared, plan: Option<Plan>, schema: SchemaRef) -> Outcome<Self> {
        let record =
            Arc::new(Mutex::new(Record { report: Report::start(), plan: None, last: None }));
        let (sender, queue) = mpsc::channel(QUEUE);
        let output = Output { query, schema, sender, record: Arc::clone(&record) };
        let task = Some(spawn(Arc::new(output).fill(plan))?);
        Ok(Self { record, ahead: VecDeque::new(), queue, task })
    }

    /// The next batch that is not yet [`ahead`](Self::ahead).
    pub fn poll_new(&mut self, context: &mut Context<'_>) -> Poll<Outcome<Option<RecordBatch>>> {
        if let Some(batch) = ready!(self.queue.poll_recv(context)) {
            return Poll::Ready(Ok(Some(batch)));
        }
        let Some(task) = &mut self.task else { return Poll::Ready(Ok(None)) };
        let outcome = ready!(task.poll_unpin(context));
        self.task = None;
        Poll::Ready(outcome?.map(|()| None))
    }

    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Outcome<Option<RecordBatch>>> {
        match self.ahead.pop_front() {
            Some(batch) => Poll::Ready(Ok(Some(batch))),
            None => self.poll_new(context),
        }
    }
}

/// What the tasks of a run share.
struct Output {
    query: Prepared,
    schema: SchemaRef,
    sender: mpsc::Sender<RecordBatch>,
    record: Arc<Mutex<Record>>,
}

impl Output {
    async fn fill(self: Arc<Self>, plan: Option<Plan>) -> Outcome {
        let Prepared { session, sql, frame } = &self.query;
        let sources = Arc::new(SourceFailure::default());
        let context = Arc::new(sources.watch(frame.clone()).task_ctx());
        let plan = match plan {
            Some(plan) => plan,
            None => session.physical_plan(frame.clone()).await?,
        };
        self.record.lock().plan = Some(Arc::clone(&plan));
        let _recording = Recording(Arc::clone(&self.record));
        let partitions = execute_stream_partitioned(plan, context)?.into_iter();
        let forward = |batches| SpawnedTask::spawn(Arc::clone(&self).forward(batches));
        let mut tasks: FuturesUnordered<_> = partitions.map(forward).collect();
        while let Some(outcome) = tasks.next().await {
            outcome?.map_err(|error| sources.or(session.diagnose(sql, error)))?;
        }
        Ok(())
    }

    async fn forward(
        self: Arc<Self>,
        mut batches: SendableRecordBatchStream,
    ) -> datafusion::error::Result<()> {
        while let Some(batch) = batches.next().await {
            let (_, columns, rows) = batch?.into_parts();
            if rows > 0 {
                let batch = compact_batch(with_columns(&self.schema, columns, rows)?)?;
                let Ok(room) = self.sender.reserve().await else { break };
                self.record.lock().report.note_rows(rows);
                room.send(batch);
            }
        }
        Ok(())
    }
}
