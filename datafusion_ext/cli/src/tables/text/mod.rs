//! CSV, TSV and JSON Lines, as people save them.
//!
//! A table is read twice. The first pass sees every value before a column gets its type, so no late
//! value can fail it or be misread. What a file leaves ambiguous is an error that names an option.

mod delimited;
mod dialect;
mod encoding;
mod json;
mod values;

use std::io::{self, BufRead};
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::exec_datafusion_err;
use datafusion::error::Result;
use encoding_rs::Encoding;

use super::threaded::{self, Decoder, Origin};
use crate::args::{Scoped, Tables};
use crate::failure::{Failure, Outcome};

/// A batch is closed at this many rows, or at this many bytes of text.
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

/// What the user has said of one table.
#[derive(Debug, Clone, Copy)]
pub(super) struct Hints {
    encoding: Option<&'static Encoding>,
    delimiter: Option<u8>,
    decimal: Option<u8>,
    header_line: Option<u64>,
}

impl Hints {
    pub fn of(tables: &Tables, name: &str) -> Self {
        fn pick<T: Copy>(settings: &[Scoped<T>], name: &str) -> Option<T> {
            let own = settings.iter().rfind(|(table, _)| {
                table.as_ref().is_some_and(|table| table.eq_ignore_ascii_case(name))
            });
            own.or(settings.iter().rfind(|(table, _)| table.is_none())).map(|(_, value)| *value)
        }
        Self {
            encoding: pick(&tables.encoding, name),
            delimiter: pick(&tables.delimiter, name),
            decimal: pick(&tables.decimal, name),
            header_line: pick(&tables.header_line, name),
        }
    }

    /// Fails if a setting is for a table that is not there.
    pub fn check(tables: &Tables) -> Outcome {
        let marks = tables.delimiter.iter().chain(&tables.decimal).map(|(name, _)| name);
        let names = marks
            .chain(tables.encoding.iter().map(|(name, _)| name))
            .chain(tables.header_line.iter().map(|(name, _)| name));
        let unknown = names
            .flatten()
            .find(|name| !tables.list.iter().any(|table| table.name.eq_ignore_ascii_case(name)));
        unknown.map_or(Ok(()), |name| {
            Err(Failure::Message(format!(
                "an option names the table '{name}', which no --table gives"
            )))
        })
    }
}

/// The extension, in lower case and without `.gz`.
fn extension(name: &str) -> String {
    let name = name.to_ascii_lowercase();
    name.trim_end_matches(".gz")
        .rsplit_once('.')
        .map_or(String::new(), |(_, extension)| extension.into())
}

/// Whether a file's name says that it holds a table as text.
pub(super) fn is_named(name: &str) -> bool {
    matches!(&*extension(name), "csv" | "tsv" | "tab" | "json" | "jsonl" | "ndjson")
}

fn problem<T>(message: String) -> io::Result<T> {
    Err(io::Error::other(message))
}

pub(super) async fn open(origins: Vec<Origin>, hints: Hints) -> Result<Arc<dyn TableProvider>> {
    let files = origins.clone();
    let survey = move || -> io::Result<Arc<dyn Decoder>> {
        let is_json = match &*extension(&files[0].name()) {
            "json" | "jsonl" | "ndjson" => true,
            "csv" | "tsv" | "tab" => false,
            _ => encoding::open(&files[0], hints)?.fill_buf()?.trim_ascii_start().starts_with(b"{"),
        };
        Ok(if is_json {
            Arc::new(json::Lines::survey(&files, hints)?)
        } else {
            Arc::new(delimited::Delimited::survey(&files, hints)?)
        })
    };
    let decoder = tokio::task::spawn_blocking(survey).await.map_err(io::Error::other).flatten();
    threaded::files(origins, decoder.map_err(|cause| exec_datafusion_err!("{cause}"))?).await
}

/// Runs `read` on each file. Where there are several, an error names its own.
fn for_each_file(
    files: &[Origin],
    mut read: impl FnMut(&Origin) -> io::Result<()>,
) -> io::Result<()> {
    files.iter().try_for_each(|file| {
        read(file).or_else(|cause| {
            problem(if files.len() > 1 {
                format!("{}: {cause}", file.name())
            } else {
                cause.to_string()
            })
        })
    })
}
