//! The `earlyjoin` binary.

use std::process::ExitCode;

/// The system allocator returns each freed batch to the kernel, and faults it in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    earlyjoin_cli::main(std::env::args_os().collect()).into()
}
