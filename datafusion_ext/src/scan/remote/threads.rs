//! The threads that make requests, so that bytes keep arriving while all others compute.

use std::num::NonZero;

use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Handle};

/// One thread receives about as much as this many can decode and join.
const CORES_FOR_EACH: usize = 4;
const MOST_THREADS: usize = 16;

/// The runtime, and the process that started it: the child of a fork has none of its threads.
static RUNTIME: Mutex<Option<(Handle, u32)>> = Mutex::new(None);

fn runtime() -> Result<Handle> {
    let mut known = RUNTIME.lock();
    let process = std::process::id();
    if let Some((handle, _)) = known.as_ref().filter(|(_, owner)| *owner == process) {
        return Ok(handle.clone());
    }
    let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
    let runtime = Builder::new_multi_thread()
        .worker_threads(cores.div_ceil(CORES_FOR_EACH).min(MOST_THREADS))
        .thread_name("earlyjoin-io")
        .enable_all()
        .build()?;
    // The connections in a store's pool belong to it, so it must outlive every query.
    let handle = Box::leak(Box::new(runtime)).handle().clone();
    *known = Some((handle.clone(), process));
    Ok(handle)
}

/// Starts `work` on these threads. Dropping the task cancels it.
pub(super) fn spawn<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<SpawnedTask<T>> {
    let runtime = runtime()?;
    let _entered = runtime.enter();
    Ok(SpawnedTask::spawn(work))
}

/// Starts `work` at once, and gives its result when asked.
pub(super) fn run<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    let task = spawn(work);
    async { task?.join_unwind().await.map_err(|e| DataFusionError::ExecutionJoin(e.into()))? }
}
