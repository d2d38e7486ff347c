//! The `earlyjoin` command: SQL over Parquet and Arrow files, with rows as soon as they exist.

mod args;
mod cleanup;
mod failure;
mod query;
mod report;
mod session;
mod tables;
mod write;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use crate::args::{Arguments, Command};
use crate::failure::Failure;

/// The system allocator returns each freed batch to the kernel, and faults it in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Command::Query(query) = Arguments::parse().command;
    // Decoders panic on some damaged files. That is caught, and reported as an error with a name.
    if std::env::var_os("RUST_BACKTRACE").is_none() {
        std::panic::set_hook(Box::new(|_| {}));
    }
    let outcome = std::panic::catch_unwind(|| query::run(&query)).unwrap_or_else(|panic| {
        let text =
            panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
        Err(Failure::during(
            "internal failure (set RUST_BACKTRACE=1 to see where)",
            text.unwrap_or("no message"),
        ))
    });
    cleanup::remove_all();
    match outcome {
        Ok(()) | Err(Failure::ReaderLeft) => ExitCode::SUCCESS,
        Err(Failure::Message(message)) => {
            let _ = writeln!(std::io::stderr(), "error: {message}");
            ExitCode::FAILURE
        }
    }
}
