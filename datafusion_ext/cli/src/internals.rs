//! What the package for Python takes from the command, so that both read, write and show tables
//! alike. It is no part of the API, and any release may change it.

use std::path::{Path, PathBuf};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::DFSchema;

use crate::args::Format;
pub use crate::failure::Failure;
use crate::failure::Outcome;
pub use crate::pages::choose_for_library;
pub use crate::report::Report;
use crate::write::{Destination, Encoding, RowWriter, Screen};
pub use crate::write::{cells, sql_name};

/// `batch` as the table that a terminal of this `width` would show, and how many columns fit.
pub fn display(batch: &RecordBatch, width: usize) -> Outcome<(String, usize)> {
    let mut screen = Screen::new(batch.schema_ref(), width);
    let mut text = Vec::new();
    let written = screen.write(std::slice::from_ref(batch), true, &mut text);
    let columns = screen.shown().len();
    let closed = written.and_then(|()| Ok(screen.finish(&mut text)?));
    closed.map_err(|cause| Failure::during("cannot print a table", cause))?;
    Ok((String::from_utf8_lossy(&text).into_owned(), columns))
}

/// A Parquet file that appears only when it is finished.
pub struct ParquetFile(RowWriter);

impl ParquetFile {
    /// `path` may be none of the query's `inputs`.
    pub fn create(path: &Path, schema: &DFSchema, inputs: &[PathBuf]) -> Outcome<Self> {
        let destination = Destination::open(Some(path), inputs)?;
        RowWriter::new(Encoding::plain(Format::Parquet), schema, destination).map(Self)
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Outcome {
        self.0.write(batch)
    }

    pub fn finish(self) -> Outcome {
        self.0.finish()
    }
}
