//! The `earlyjoin` command: SQL over files, with rows as soon as they exist.

mod args;
mod cleanup;
mod cluster;
mod compare;
mod estimate;
mod failure;
#[doc(hidden)]
pub mod internals;
mod pages;
mod plot;
mod progress;
mod query;
mod replay;
mod report;
mod session;
mod shell;
mod write;

use std::ffi::OsString;
use std::io::{IsTerminal, Write};

use clap::{CommandFactory, Parser};
use earlyjoin_sources::redact;

use crate::args::{Arguments, Command, Resources, cores, sql};
use crate::failure::{Failure, Outcome};
use crate::write::Destination;

/// Planning recurses once for each level of a query.
const STACK_BYTES: usize = 32 << 20;

/// Runs the command as the whole work of this process, and gives its exit status.
#[doc(hidden)]
pub fn main(arguments: Vec<OsString>) -> u8 {
    let mut command = parse_arguments(arguments).command;
    // Decoders panic on some damaged files. That is caught, and reported as an error with a name.
    if std::env::var_os("RUST_BACKTRACE").is_none() {
        std::panic::set_hook(Box::new(|_| {}));
    }
    let thread =
        std::thread::Builder::new().stack_size(4 * STACK_BYTES).spawn(move || run(&mut command));
    let outcome = thread.map_err(no_threads).and_then(|thread| {
        thread.join().unwrap_or_else(|panic| {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref().copied());
            Err(Failure::during(
                "internal failure (set RUST_BACKTRACE=1 to see where)",
                text.unwrap_or("no message"),
            ))
        })
    });
    cleanup::remove_all();
    match outcome {
        Ok(()) | Err(Failure::ReaderLeft) => 0,
        Err(Failure::Message(message)) => {
            let _ = writeln!(std::io::stderr(), "error: {}", redact(&message));
            1
        }
    }
}

/// The parser repeats an argument that it refuses, which may be a URL with a password.
fn parse_arguments(mut arguments: Vec<OsString>) -> Arguments {
    if arguments.len() == 1 && std::io::stdin().is_terminal() && std::io::stdout().is_terminal() {
        arguments.push("shell".into());
    }
    let arguments = arguments.into_iter().map(sql::shield_comment);
    Arguments::try_parse_from(arguments).unwrap_or_else(|error| {
        let message = error.to_string();
        if !error.use_stderr() || redact(&message) == message {
            error.exit();
        }
        let _ = write!(std::io::stderr(), "{}", redact(&message));
        std::process::exit(error.exit_code())
    })
}

fn no_threads(cause: std::io::Error) -> Failure {
    Failure::during("cannot start threads", cause)
}

fn run(command: &mut Command) -> Outcome {
    match command {
        Command::Query(query) => query.sql.resolve(&mut query.tables)?,
        Command::Estimate(estimate) => estimate.sql.resolve(&mut estimate.tables)?,
        Command::Compare(compare) => compare.sql.resolve(&mut compare.tables)?,
        _ => {}
    }
    match &*command {
        Command::Shell(shell) => block_on(&shell.resources, shell::run(shell)),
        Command::Query(query) => block_on(&query.resources, query::run(query)),
        Command::Estimate(estimate) => block_on(&estimate.resources, estimate::run(estimate)),
        Command::Compare(compare) => block_on(&compare.resources, compare::run(compare)),
        Command::Worker(worker) => {
            let start = || session::start(&worker.resources, Default::default(), &[]);
            block_on(&worker.resources, cluster::work(worker, start))
        }
        Command::Replay(replay) => block_on(&replay.resources, replay::run(replay)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Arguments::command(), "earlyjoin", &mut script);
            Destination::open(None, &[])?.finish_with(&script)
        }
    }
}

fn block_on(resources: &Resources, work: impl Future<Output = Outcome>) -> Outcome {
    pages::choose(resources);
    let signals = cleanup::watch_signals().map_err(no_threads)?;
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(resources.partitions().min(cores()))
        .thread_stack_size(STACK_BYTES)
        .enable_all()
        .build()
        .map_err(no_threads)?;
    let outcome = runtime.block_on(work);
    // The threads end with the process. Waiting for them could hang on a blocked reader, and
    // `shutdown_background` detaches them as they exit, which can crash in glibc's `pthread_detach`.
    std::mem::forget((runtime, signals));
    outcome
}
