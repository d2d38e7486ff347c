//! The threads that run queries, and how a thread of Python waits for them.

use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use datafusion::common::runtime::SpawnedTask;
use pyo3::prelude::*;
use tokio::runtime::Runtime;

use crate::error::{Failure, Outcome};

/// Planning recurses once for each level of a query.
const STACK_BYTES: usize = 32 << 20;
/// How long a wait goes without a look for Ctrl-C.
pub const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// How long tasks that were told to stop are waited for, when the interpreter ends.
const LAST_WAIT: Duration = Duration::from_millis(500);

/// The runtime, and the process that has its threads.
static RUNTIME: OnceLock<(std::io::Result<Runtime>, u32)> = OnceLock::new();

/// Whether this process is a fork of the one that started the threads, and so has none of them.
pub fn is_inherited() -> bool {
    RUNTIME.get().is_some_and(|(_, process)| *process != std::process::id())
}

/// Starts `work`, which stops when its task is dropped.
pub fn spawn<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Outcome<SpawnedTask<T>> {
    if is_inherited() {
        return Err(Failure::usage(
            "earlyjoin has been used before this process was forked, and its threads did not come \
             along; start processes with multiprocessing's method 'spawn' or 'forkserver'",
        ));
    }
    let (runtime, _) = RUNTIME.get_or_init(|| {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.thread_name("earlyjoin").thread_stack_size(STACK_BYTES).enable_all();
        (builder.build(), std::process::id())
    });
    let cannot = |cause| Failure::other(format!("cannot start threads: {cause}"));
    let _entered = runtime.as_ref().map_err(cannot)?.enter();
    Ok(SpawnedTask::spawn(work))
}

/// Does `work` on our threads, and stops it on Ctrl-C.
pub fn complete<T: Send + 'static>(
    py: Python<'_>,
    work: impl Future<Output = Outcome<T>> + Send + 'static,
) -> Outcome<T> {
    wait(py, spawn(work)?)??
}

/// Waits for `future` without the GIL, and raises what a signal handler raises meanwhile.
pub fn wait<T: Send>(py: Python<'_>, future: impl Future<Output = T> + Send) -> PyResult<T> {
    let mut future = pin!(future);
    loop {
        py.check_signals()?;
        if let Some(output) = py.detach(|| poll_for(future.as_mut(), SIGNAL_INTERVAL)) {
            return Ok(output);
        }
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

fn poll_for<F: Future>(mut future: Pin<&mut F>, time: Duration) -> Option<F::Output> {
    let waker = Waker::from(Arc::new(Unpark(std::thread::current())));
    let end = Instant::now() + time;
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        std::thread::park_timeout(end.checked_duration_since(Instant::now())?);
    }
}

/// Gives tasks a moment to end. One that took the GIL while Python shuts down would be killed.
pub fn settle() {
    let Some((Ok(runtime), _)) = RUNTIME.get() else { return };
    let began = Instant::now();
    while runtime.metrics().num_alive_tasks() > 0 && began.elapsed() < LAST_WAIT {
        std::thread::sleep(Duration::from_millis(1));
    }
}
