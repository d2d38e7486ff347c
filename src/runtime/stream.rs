//! The async API: workers run as Tokio tasks, and feed one short queue that all outputs drain.
//!
//! An output ends cleanly only after every worker has finished, so a failure can never look like a
//! complete result. When the last output is dropped, the join's memory, files and inputs are
//! released before the drop returns.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_channel::{Receiver, Sender};
use futures::future::{Either, select};
use futures::{Stream, StreamExt};
use futures_timer::Delay;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::inputs::{Found, InputStream, Inputs};
use super::worker::{Turn, Worker};
use crate::error::{Error, Result};
use crate::operator::{Progress, Spawner};

/// Inputs count as stalled after this long without a row. Shorter gaps are the ordinary waits of a
/// scan, and work done in them would take the processor from that scan.
const STALL_AFTER: Duration = Duration::from_millis(3);
/// An input that is ahead in event time waits this long for one that has fallen silent. The two may
/// have one writer, who cannot go on until the first is read.
const PATIENCE: Duration = Duration::from_millis(500);
/// A worker lets other tasks run at least this often.
const YIELD_EVERY: Duration = Duration::from_micros(500);

/// The result of a join, or one share of it, as a stream of batches in no particular order.
pub struct JoinStream {
    schema: SchemaRef,
    /// `None` once the stream has ended.
    running: Option<(Queue, Arc<Owner>)>,
}

type Queue = Pin<Box<Receiver<RecordBatch>>>;

struct Execution {
    inputs: Inputs,
    workers: Vec<Mutex<Option<Worker>>>,
    /// Notified whenever a waiting worker may have something to do.
    signal: Arc<Notify>,
    /// How many workers wait for another, or were woken from that and have not run yet.
    blocked: AtomicUsize,
    unfinished: AtomicUsize,
    failure: OnceLock<Error>,
}

impl Execution {
    fn close(&self) {
        for worker in &self.workers {
            *worker.lock() = None;
        }
        self.inputs.close();
        self.signal.notify_waiters();
    }
}

/// Closes the execution when the last output is dropped. Only the outputs hold it.
struct Owner {
    execution: Arc<Execution>,
    _tasks: Vec<Box<dyn Send + Sync>>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.execution.close();
    }
}

/// Starts the workers that `make_workers` gives for the threads of the current runtime.
pub(crate) fn spawn(
    schema: &SchemaRef,
    make_workers: impl FnOnce(usize) -> Result<Vec<Worker>>,
    inputs: Vec<Vec<InputStream>>,
    outputs: usize,
    spawner: Spawner,
) -> Result<Vec<JoinStream>> {
    let no_runtime =
        |_| Error::Invalid("a streaming join must start inside a Tokio runtime".into());
    let runtime = Handle::try_current().map_err(no_runtime)?;
    let workers = make_workers(runtime.metrics().num_workers())?;
    let signal = Arc::new(Notify::new());
    let (sender, receiver) = async_channel::bounded(workers.len());
    let shared = Arc::new(Execution {
        inputs: Inputs::new(inputs, &signal, workers[0].clock.clone()),
        blocked: AtomicUsize::new(0),
        unfinished: AtomicUsize::new(workers.len()),
        workers: workers.into_iter().map(|worker| Mutex::new(Some(worker))).collect(),
        signal,
        failure: OnceLock::new(),
    });
    let start = |index| {
        let mut task = WorkerLoop {
            shared: Arc::clone(&shared),
            index,
            sender: sender.clone(),
            arrivals: 0,
            stalled: false,
            found_end: false,
            holds_back: false,
        };
        spawner(Box::pin(async move {
            if let Err(error) = task.run().await {
                task.shared.failure.get_or_init(|| error);
                task.shared.close();
                task.sender.close();
            }
        }))
    };
    let _tasks = (0..shared.workers.len()).map(start).collect();
    let owner = Arc::new(Owner { execution: shared, _tasks });
    let output = |_| JoinStream {
        schema: Arc::clone(schema),
        running: Some((Box::pin(receiver.clone()), Arc::clone(&owner))),
    };
    Ok((0..outputs).map(output).collect())
}

struct WorkerLoop {
    shared: Arc<Execution>,
    index: usize,
    sender: Sender<RecordBatch>,
    /// The count of arrivals when this worker last looked.
    arrivals: u64,
    stalled: bool,
    /// Whether a stream has ended that the other workers may not have heard of.
    found_end: bool,
    /// Whether it has last left a stream unread because that is ahead.
    holds_back: bool,
}

impl WorkerLoop {
    async fn run(&mut self) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let mut yielded = Instant::now();
        let mut quiet: Option<(u64, Delay)> = None;
        let mut patience: Option<(u64, Delay)> = None;
        loop {
            // Made before the turn, so that it catches what happens during the turn.
            let signalled = shared.signal.notified();
            let turn = catch_unwind(AssertUnwindSafe(|| self.turn())).map_err(panic_error)??;
            match turn {
                None => return Ok(()),
                Some(Turn::NoOutput(Progress::Done)) => break,
                Some(Turn::Output(batch)) => {
                    shared.signal.notify_waiters();
                    if self.sender.send(batch).await.is_err() {
                        return Ok(());
                    }
                    // The consumer now runs on this core, while the batch is in its cache.
                    tokio::task::yield_now().await;
                    yielded = Instant::now();
                }
                Some(Turn::NoOutput(Progress::Busy | Progress::AcceptsInput(_))) => {
                    shared.signal.notify_waiters();
                    if std::mem::take(&mut self.found_end) || shared.blocked.load(SeqCst) > 0 {
                        requeue().await;
                    }
                    if yielded.elapsed() > YIELD_EVERY {
                        tokio::task::yield_now().await;
                        yielded = Instant::now();
                    }
                }
                Some(Turn::NoOutput(Progress::Blocked)) => {
                    shared.blocked.fetch_add(1, SeqCst);
                    signalled.await;
                    shared.blocked.fetch_sub(1, SeqCst);
                }
                Some(Turn::NoOutput(Progress::NeedsInput(_)))
                    if self.stalled && self.holds_back =>
                {
                    patience.take_if(|(arrivals, _)| *arrivals != self.arrivals);
                    let (_, timer) =
                        patience.get_or_insert_with(|| (self.arrivals, Delay::new(PATIENCE)));
                    if let Either::Right(_) = select(pin!(signalled), timer).await {
                        shared.inputs.clock.iter().for_each(|clock| clock.relent());
                        patience = None;
                    }
                }
                Some(Turn::NoOutput(Progress::NeedsInput(_))) if self.stalled => signalled.await,
                Some(Turn::NoOutput(Progress::NeedsInput(_))) => {
                    quiet.take_if(|(arrivals, _)| *arrivals != self.arrivals);
                    let (_, timer) =
                        quiet.get_or_insert_with(|| (self.arrivals, Delay::new(STALL_AFTER)));
                    self.stalled = matches!(select(pin!(signalled), timer).await, Either::Right(_));
                }
            }
        }
        *shared.workers[self.index].lock() = None;
        if shared.unfinished.fetch_sub(1, SeqCst) == 1 {
            shared.inputs.close();
        }
        shared.signal.notify_waiters();
        Ok(())
    }

    /// Polls for a batch if the worker accepts one, and takes a step. Returns `None` if the join
    /// was closed.
    fn turn(&mut self) -> Result<Option<Turn>> {
        let Execution { inputs, workers, .. } = &*self.shared;
        let mut worker = workers[self.index].lock();
        let Some(worker) = worker.as_mut() else { return Ok(None) };
        let mut nothing_ready = false;
        let mut found = false;
        if let Some(preferred) = worker.wants() {
            let deliver = |input, partition, event| worker.deliver(input, partition, event);
            let polled = inputs.poll(preferred, (self.index, workers.len()), deliver)?;
            self.holds_back = matches!(polled, Found::HeldBack);
            match polled {
                Found::Event => found = true,
                Found::End => (found, self.found_end) = (true, true),
                Found::HeldBack | Found::Nothing => nothing_ready = true,
            }
        }
        for input in 0..worker.ended.len() {
            if inputs.has_ended(input) && !worker.ended[input] {
                worker.end(input);
                found = true;
            }
        }
        let arrivals = inputs.arrivals();
        self.stalled &= std::mem::replace(&mut self.arrivals, arrivals) == arrivals;
        worker.stalled = self.stalled;
        Ok(Some(match worker.step()? {
            Turn::NoOutput(Progress::NeedsInput(_)) if !nothing_ready => {
                Turn::NoOutput(Progress::Busy)
            }
            Turn::NoOutput(Progress::NeedsInput(_) | Progress::Blocked) if found => {
                Turn::NoOutput(Progress::Busy)
            }
            turn => turn,
        }))
    }
}

/// Yields so that an idle thread can take this task over.
///
/// Tokio keeps both a task that was just woken and one in `yield_now` on the current thread. One
/// poll of a selective input can take a long time, and the other worker would wait it out.
async fn requeue() {
    let mut queued = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut queued, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

fn panic_error(panic: Box<dyn std::any::Any + Send>) -> Error {
    let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
    Error::Interrupted(format!("a worker panicked: {}", text.unwrap_or("no message")))
}

impl JoinStream {
    /// The schema of every batch.
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

impl Stream for JoinStream {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some((receiver, owner)) = &mut self.running else { return Poll::Ready(None) };
        if let Some(batch) = ready!(receiver.poll_next_unpin(context)) {
            return Poll::Ready(Some(Ok(batch)));
        }
        let cut_short = || Error::Interrupted("its runtime shut down".into());
        let Execution { failure, unfinished, .. } = &*owner.execution;
        let failure = failure.get().cloned();
        let failure = failure.or_else(|| (unfinished.load(SeqCst) > 0).then(cut_short));
        self.running = None;
        Poll::Ready(failure.map(Err))
    }
}

impl std::fmt::Debug for JoinStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("JoinStream").field("schema", &self.schema).finish_non_exhaustive()
    }
}
