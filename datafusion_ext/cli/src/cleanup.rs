//! Removes temporary files and folders however the command ends: normally, on an error or on a signal.

use std::path::PathBuf;
use std::sync::OnceLock;

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::sync::Notify;

static TEMPORARY: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

static INTERRUPTS: OnceLock<Notify> = OnceLock::new();

pub fn remove_at_exit(path: PathBuf) {
    let mut paths = TEMPORARY.lock();
    paths.retain(|earlier| earlier.exists());
    paths.push(path);
}

/// From now on Ctrl-C wakes those who wait here, and no longer ends the process.
pub fn divert_interrupts() -> &'static Notify {
    INTERRUPTS.get_or_init(Notify::new)
}

/// Passes a Ctrl-C on if it is diverted, and says whether it was.
fn diverts_interrupt() -> bool {
    INTERRUPTS.get().map(Notify::notify_waiters).is_some()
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

/// Cleans up and exits on Ctrl-C, `SIGTERM` or, unless `nohup` has it ignored, `SIGHUP`. The runtime that
/// this returns does the watching, on a thread that no query can keep busy.
#[cfg(unix)]
pub fn watch_signals() -> std::io::Result<Runtime> {
    use tokio::signal::unix::{SignalKind, signal};

    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build()?;
    let _entered = runtime.enter();
    let hangup = (!is_ignored(libc::SIGHUP)).then(SignalKind::hangup);
    for kind in [SignalKind::interrupt(), SignalKind::terminate()].into_iter().chain(hangup) {
        let mut signals = signal(kind)?;
        runtime.spawn(async move {
            while signals.recv().await.is_some()
                && kind == SignalKind::interrupt()
                && diverts_interrupt()
            {}
            remove_all();
            std::process::exit(128 + kind.as_raw_value());
        });
    }
    // With a handler in place, a file size limit makes a write fail and no longer kills the process.
    drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
    Ok(runtime)
}

/// Whether the process was started with `signal` ignored, as `nohup` does with `SIGHUP`.
#[cfg(unix)]
fn is_ignored(signal: libc::c_int) -> bool {
    // SAFETY: all zeroes are a valid `sigaction`, and without a new action the call only fills it.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current) == 0
            && current.sa_sigaction == libc::SIG_IGN
    }
}

#[cfg(not(unix))]
pub fn watch_signals() -> std::io::Result<Runtime> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_io().build()?;
    runtime.spawn(async {
        while tokio::signal::ctrl_c().await.is_ok() {
            if !diverts_interrupt() {
                remove_all();
                std::process::exit(130);
            }
        }
    });
    Ok(runtime)
}
