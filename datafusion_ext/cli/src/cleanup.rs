//! Removes temporary files and folders however the command ends: normally, on an error or on a signal.

use std::path::PathBuf;

use parking_lot::Mutex;
use tokio::runtime::Runtime;

static TEMPORARY: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

pub fn remove_at_exit(path: PathBuf) {
    TEMPORARY.lock().push(path);
}

pub fn remove_all() {
    for path in TEMPORARY.lock().drain(..) {
        // A task that is still running may add a file while its folder is being emptied.
        for _ in 0..100 {
            let removed = if path.is_dir() {
                std::fs::remove_dir_all(&path)
            } else {
                std::fs::remove_file(&path)
            };
            if !removed.is_err_and(|error| error.kind() == std::io::ErrorKind::DirectoryNotEmpty) {
                break;
            }
        }
    }
}

/// Cleans up and exits on Ctrl-C, `SIGTERM` or `SIGHUP`. The runtime that this returns does the
/// watching, on a thread that no query can keep busy.
#[cfg(unix)]
pub fn watch_signals() -> std::io::Result<Runtime> {
    use tokio::signal::unix::{SignalKind, signal};

    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build()?;
    let _entered = runtime.enter();
    for kind in [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()] {
        let mut signals = signal(kind)?;
        runtime.spawn(async move {
            signals.recv().await;
            remove_all();
            std::process::exit(128 + kind.as_raw_value());
        });
    }
    // With a handler in place, a file size limit makes a write fail and no longer kills the process.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
    Ok(runtime)
}

#[cfg(not(unix))]
pub fn watch_signals() -> std::io::Result<Runtime> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build()?;
    runtime.spawn(async {
        if tokio::signal::ctrl_c().await.is_ok() {
            remove_all();
            std::process::exit(130);
        }
    });
    Ok(runtime)
}
