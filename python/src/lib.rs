//! The native part of the `earlyjoin` package for Python. The folder `earlyjoin/` beside it has the
//! classes that users see, and `_native.pyi` there describes this module.
//!
//! No thread waits for anything while it holds the GIL. Our threads need the GIL to start a
//! generator, and so may a library when we release a buffer that it has lent us.

mod batch;
mod connection;
mod error;
mod estimate;
mod query;
mod run;
mod runtime;
mod source;

use std::ffi::OsString;

use pyo3::prelude::*;

/// The system allocator returns each freed batch to the kernel, and faults it in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the `earlyjoin` command as the whole work of this process.
#[pyfunction]
fn command(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| earlyjoin_cli::main(arguments))
}

/// Stops every query, so that none outlives the interpreter or leaves its files.
#[pyfunction]
fn shut_down(py: Python<'_>) {
    if runtime::is_inherited() {
        return;
    }
    let folders = query::close_all();
    py.detach(runtime::settle);
    folders.into_iter().for_each(|folder| drop(std::fs::remove_dir_all(folder)));
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    earlyjoin_cli::internals::choose_for_library();
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<batch::Batch>()?;
    module.add_class::<batch::Batches>()?;
    module.add_class::<connection::Connection>()?;
    module.add_class::<estimate::Estimates>()?;
    module.add_class::<query::Query>()?;
    module.add_class::<query::Reader>()?;
    module.add_class::<source::Receiver>()?;
    module.add_class::<source::Sender>()?;
    module.add_function(wrap_pyfunction!(command, module)?)?;
    module.add_function(wrap_pyfunction!(shut_down, module)?)?;
    module.add_function(wrap_pyfunction!(source::channel, module)?)
}
