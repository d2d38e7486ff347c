//! What the package for Python takes from the command, so that both read, write and show tables
//! alike. It is no part of the API, and any release may change it.

use std::path::{Path, PathBuf};

use clap::{Args, FromArgMatches};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::DFSchema;
use earlyjoin_sources::Table;
use earlyjoin_sources::internals::renamed;

use crate::args::{Format, NamedLocation, Tables};
pub use crate::failure::Failure;
use crate::failure::Outcome;
pub use crate::pages::{host_takes_free_pages, use_small_pages_for_heap};
pub use crate::report::Report;
use crate::write::{Destination, Encoding, RowWriter, Screen};
pub use crate::write::{cells, sql_name};

/// A table with the command's `options` for tables, each a flag without its dashes and a value.
pub fn table(name: &str, location: &str, options: &[(String, Option<String>)]) -> Outcome<Table> {
    // With a table's name in front, a value may hold an equals sign.
    let flags = options.iter().map(|(flag, value)| match value {
        Some(value) => format!("--{flag}=t={value}"),
        None => format!("--{flag}"),
    });
    let parser = Tables::augment_args(clap::Command::new("table").no_binary_name(true));
    let parsed = parser.try_get_matches_from(flags);
    let mut tables =
        parsed.and_then(|found| Tables::from_arg_matches(&found)).map_err(|error| {
            let flag = error.get(clap::error::ContextKind::InvalidArg).map(ToString::to_string);
            let flag = flag.unwrap_or_default();
            let option = flag.trim_start_matches('-').split(' ').next().unwrap_or_default();
            let cause = std::error::Error::source(&error).map(ToString::to_string);
            Failure::during(option.replace('-', "_"), cause.unwrap_or(error.kind().to_string()))
        })?;
    tables.list.push(NamedLocation { name: "t".into(), location: location.into() });
    Ok(renamed(tables.with_options()?.remove(0), name.into()))
}

/// `batch` as the table that a terminal of this `width` would show, and how many columns fit.
pub fn display(batch: &RecordBatch, width: usize) -> Outcome<(String, usize)> {
    let (mut screen, mut text) = (Screen::new(batch.schema_ref(), width), Vec::new());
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
