//! The input streams of a running join. Any worker polls any stream, and never waits for one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use arrow::array::RecordBatch;

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::error::{Error, Result};

pub(crate) type InputStream = BoxStream<'static, Result<RecordBatch>>;

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The partitions of one input.
pub(crate) fn boxed<S, E>(partitions: impl IntoIterator<Item = S>) -> Vec<InputStream>
where
    S: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
    E: Into<BoxError> + 'static,
{
    partitions.into_iter().map(|stream| stream.map_err(Error::external).boxed()).collect()
}

/// Whether a stream is worth polling. Its waker sets that, and rouses the workers.
struct Readiness {
    ready: AtomicBool,
    signal: Arc<Notify>,
}

impl Wake for Readiness {
    fn wake(self: Arc<Self>) {
        self.ready.store(true, SeqCst);
        self.signal.notify_waiters();
    }
}

struct Slot {
    stream: Mutex<Option<InputStream>>,
    readiness: Arc<Readiness>,
}

pub(crate) struct Inputs {
    slots: Vec<Vec<Slot>>,
    open: Vec<AtomicUsize>,
    /// How many batches with rows have arrived. In a stall this number stops changing.
    arrivals: AtomicU64,
}

/// What a look at the inputs found.
pub(crate) enum Found {
    Batch(usize, RecordBatch),
    /// A stream ended.
    End,
    Nothing,
}

impl Inputs {
    pub fn new(streams: Vec<Vec<InputStream>>, signal: &Arc<Notify>) -> Self {
        let slot = |stream| Slot {
            stream: Mutex::new(Some(stream)),
            readiness: Arc::new(Readiness {
                ready: AtomicBool::new(true),
                signal: Arc::clone(signal),
            }),
        };
        let open = streams.iter().map(|streams| AtomicUsize::new(streams.len())).collect();
        let slots =
            streams.into_iter().map(|streams| streams.into_iter().map(slot).collect()).collect();
        Self { slots, open, arrivals: AtomicU64::new(0) }
    }

    pub fn has_ended(&self, input: usize) -> bool {
        self.open[input].load(SeqCst) == 0
    }

    pub fn arrivals(&self) -> u64 {
        self.arrivals.load(SeqCst)
    }

    /// Polls the ready streams, those of `preferred` first. Worker `worker` of `workers` starts at
    /// a stream of its own, so that few streams are open and each stays on one core.
    pub fn poll(&self, preferred: usize, worker: usize, workers: usize) -> Result<Found> {
        for input in (preferred..self.slots.len()).chain(0..preferred) {
            let slots = &self.slots[input];
            let (before, after) = slots.split_at(slots.len() * worker / workers);
            for slot in after.iter().chain(before).filter(|slot| slot.readiness.ready.load(SeqCst))
            {
                let Some(mut guard) = slot.stream.try_lock() else { continue };
                slot.readiness.ready.store(false, SeqCst);
                let Some(stream) = guard.as_mut() else { continue };
                let waker = Waker::from(Arc::clone(&slot.readiness));
                match stream.poll_next_unpin(&mut Context::from_waker(&waker)) {
                    Poll::Ready(Some(batch)) => {
                        let batch = batch?;
                        slot.readiness.ready.store(true, SeqCst);
                        self.arrivals.fetch_add(u64::from(batch.num_rows() > 0), SeqCst);
                        return Ok(Found::Batch(input, batch));
                    }
                    Poll::Ready(None) => {
                        *guard = None;
                        self.open[input].fetch_sub(1, SeqCst);
                        return Ok(Found::End);
                    }
                    Poll::Pending => {}
                }
            }
        }
        Ok(Found::Nothing)
    }

    /// Drops every stream, which stops the work behind it.
    pub fn close(&self) {
        for slot in self.slots.iter().flatten() {
            *slot.stream.lock() = None;
        }
    }
}
