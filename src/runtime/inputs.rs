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
use crate::operator::Clock;
use crate::side::Side;

/// An item of an input that announces its own watermarks.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Event {
    /// Some rows.
    Batch(RecordBatch),
    /// No later row has an event time before this one, in the units that its column stores.
    Watermark(i64),
}

impl From<RecordBatch> for Event {
    fn from(batch: RecordBatch) -> Self {
        Self::Batch(batch)
    }
}

pub(crate) type InputStream = BoxStream<'static, Result<Event>>;

pub(crate) type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The partitions of one input.
pub(crate) fn boxed<S, T, E>(partitions: impl IntoIterator<Item = S>) -> Vec<InputStream>
where
    S: Stream<Item = Result<T, E>> + Send + 'static,
    T: Into<Event> + 'static,
    E: Into<BoxError> + 'static,
{
    partitions
        .into_iter()
        .map(|stream| stream.map_ok(T::into).map_err(Error::external).boxed())
        .collect()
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
    pub clock: Option<Arc<Clock>>,
}

/// What a look at the inputs found.
pub(crate) enum Found {
    Event,
    /// A stream ended.
    End,
    /// The only streams that may have something are too far ahead of the others.
    HeldBack,
    Nothing,
}

impl Inputs {
    pub fn new(
        streams: Vec<Vec<InputStream>>,
        signal: &Arc<Notify>,
        clock: Option<Arc<Clock>>,
    ) -> Self {
        if let Some(clock) = &clock {
            Side::BOTH
                .iter()
                .zip(&streams)
                .for_each(|(&side, s)| clock.set_partitions(side, s.len()));
        }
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
        Self { slots, open, arrivals: AtomicU64::new(0), clock }
    }

    pub fn has_ended(&self, input: usize) -> bool {
        self.open[input].load(SeqCst) == 0
    }

    pub fn arrivals(&self) -> u64 {
        self.arrivals.load(SeqCst)
    }

    /// Polls the ready streams, those of `preferred` first. Worker `worker` of `workers` starts at
    /// a stream of its own, so that few streams are open and each stays on one core.
    ///
    /// `deliver` gets an input, a partition and its next event. No other worker polls that stream
    /// meanwhile, so the events of a partition are delivered in order.
    pub fn poll(
        &self,
        preferred: usize,
        (worker, workers): (usize, usize),
        deliver: impl FnOnce(usize, usize, Event) -> Result<()>,
    ) -> Result<Found> {
        let mut found = Found::Nothing;
        for input in (preferred..self.slots.len()).chain(0..preferred) {
            let slots = &self.slots[input];
            let own = slots.len() * worker / workers;
            for partition in (own..slots.len()).chain(0..own) {
                let slot = &slots[partition];
                if !slot.readiness.ready.load(SeqCst) {
                    continue;
                }
                if self.clock.as_ref().is_some_and(|c| c.is_ahead(Side::BOTH[input], partition)) {
                    found = Found::HeldBack;
                    continue;
                }
                let Some(mut guard) = slot.stream.try_lock() else { continue };
                slot.readiness.ready.store(false, SeqCst);
                let Some(stream) = guard.as_mut() else { continue };
                let waker = Waker::from(Arc::clone(&slot.readiness));
                match stream.poll_next_unpin(&mut Context::from_waker(&waker)) {
                    Poll::Ready(Some(event)) => {
                        // A stream that fails is dropped without ending. If another worker saw its
                        // end, rows whose matches were lost would come out as unmatched.
                        let event = event.inspect_err(|_| *guard = None)?;
                        slot.readiness.ready.store(true, SeqCst);
                        let has_rows =
                            matches!(&event, Event::Batch(batch) if batch.num_rows() > 0);
                        self.arrivals.fetch_add(u64::from(has_rows), SeqCst);
                        deliver(input, partition, event).inspect_err(|_| *guard = None)?;
                        return Ok(Found::Event);
                    }
                    Poll::Ready(None) => {
                        *guard = None;
                        if let Some(clock) = &self.clock {
                            clock.end(Side::BOTH[input], Some(partition));
                        }
                        self.open[input].fetch_sub(1, SeqCst);
                        return Ok(Found::End);
                    }
                    Poll::Pending => {}
                }
            }
        }
        Ok(found)
    }

    /// Drops every stream, which stops the work behind it.
    pub fn close(&self) {
        for slot in self.slots.iter().flatten() {
            *slot.stream.lock() = None;
        }
    }
}
