//! Lets several readers take batches from one stream, without a task or a queue between them.

use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::host::stream::BatchStream;

struct Shared(Mutex<State>);

struct State {
    /// Absent while a reader is polling it.
    batches: Option<BatchStream>,
    /// Whether another reader has asked for a batch during that poll.
    was_missed: bool,
    waiting: Vec<Option<Waker>>,
}

/// `ways` streams that together give the rows of `batches`, at most `most_rows` at a time.
pub(super) fn share(batches: BatchStream, ways: usize, most_rows: usize) -> Vec<BatchStream> {
    let most_rows = most_rows.max(1);
    let cut = move |batch: RecordBatch| {
        let starts = (0..batch.num_rows()).step_by(most_rows);
        stream::iter(
            starts.map(move |at| Ok(batch.slice(at, most_rows.min(batch.num_rows() - at)))),
        )
    };
    let batches = Some(batches.map_ok(cut).try_flatten().fuse().boxed());
    let shared = Arc::new(Shared(Mutex::new(State {
        batches,
        was_missed: false,
        waiting: vec![None; ways],
    })));
    let reader = |number| {
        let shared = Arc::clone(&shared);
        stream::poll_fn(move |context| shared.poll(number, context)).boxed()
    };
    (0..ways).map(reader).collect()
}

impl Shared {
    fn poll(
        self: &Arc<Self>,
        reader: usize,
        context: &Context<'_>,
    ) -> Poll<Option<Result<RecordBatch>>> {
        let mut state = self.0.lock();
        state.waiting[reader] = Some(context.waker().clone());
        state.was_missed = state.batches.is_none();
        let Some(mut batches) = state.batches.take() else { return Poll::Pending };
        drop(state);

        let waker = Waker::from(Arc::new(WakeAll(Arc::downgrade(self))));
        let polled = batches.poll_next_unpin(&mut Context::from_waker(&waker));
        let mut state = self.0.lock();
        state.batches = Some(batches);
        state.waiting[reader].take_if(|_| polled.is_ready());
        let must_wake = polled.is_ready() || state.was_missed;
        drop(state);
        if must_wake {
            waker.wake();
        }
        polled
    }
}

/// It is weak because the stream may keep its waker, and must go when the readers do.
struct WakeAll(Weak<Shared>);

impl Wake for WakeAll {
    fn wake(self: Arc<Self>) {
        let Some(shared) = self.0.upgrade() else { return };
        let waiting: Vec<_> = shared.0.lock().waiting.iter_mut().filter_map(Option::take).collect();
        waiting.into_iter().for_each(Waker::wake);
    }
}
