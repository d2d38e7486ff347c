//! Blocking reads, each on a thread of its own. The runtime's pool for blocking work would not do,
//! since a read of a pipe may never return, and a runtime waits for that pool when it is dropped.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use futures::executor::block_on;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::error::{Error, Result};

pub(crate) fn spawn(work: impl FnOnce() + Send + 'static) -> Result<()> {
    // glibc can crash if a thread exits while it is being detached, so this one waits for that.
    let (detached, start) = oneshot::channel::<()>();
    std::thread::Builder::new().spawn(move || {
        let _ = block_on(start);
        work();
    })?;
    drop(detached);
    Ok(())
}

/// Arrow's decoders panic on some damaged input.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Error::malformed("it is damaged")))
}

/// The result of `work`.
pub(crate) async fn run<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, result) = oneshot::channel();
    spawn(move || drop(sender.send(guarded(work))))?;
    result.await.expect("the thread sends a result even when it panics")
}

/// The items of the iterator that `open` makes. The thread starts at once, and stays at most
/// `bytes_ahead` ahead of the stream, as `size` counts them.
pub(crate) fn read_ahead<T: Send + 'static, I: Iterator<Item = Result<T>>>(
    bytes_ahead: usize,
    size: fn(&T) -> usize,
    open: impl FnOnce() -> Result<I> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    let started = spawn(move || {
        let room = Arc::new(Semaphore::new(bytes_ahead));
        let read = || {
            for item in open()? {
                let item = item?;
                let bytes = size(&item).clamp(1, bytes_ahead / 2) as u32;
                let permit = block_on(Arc::clone(&room).acquire_many_owned(bytes));
                if sender.send(Ok((item, permit))).is_err() {
                    break;
                }
            }
            Ok(())
        };
        if let Err(cause) = guarded(read) {
            let _ = sender.send(Err(cause));
        }
    });
    let items =
        stream::poll_fn(move |context| receiver.poll_recv(context)).map_ok(|(item, _)| item);
    stream::iter(started.err().map(Err)).chain(items).fuse().boxed()
}
