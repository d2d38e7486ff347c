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
use std::time::Instant;

use datafusion::error::Result;
use encoding_rs::Encoding;

use super::threaded::{self, Decoder, Origin};
use crate::error::{Error, ErrorKind};
use crate::table::{DecimalMark, OpenTable, ReadOptions};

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
    pub fn new(options: &ReadOptions) -> Result<Self, Error> {
        let encoding = |label: &String| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Error::new(ErrorKind::Usage, format!("no encoding is called '{label}'"))
            })
        };
        Ok(Self {
            encoding: options.encoding.as_ref().map(encoding).transpose()?,
            delimiter: options.delimiter,
            decimal: options
                .decimal
                .map(|mark| if mark == DecimalMark::Comma { b',' } else { b'.' }),
            header_line: options.header_line,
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
    Err(Error::malformed(message).into())
}

pub(super) async fn open(origins: Vec<Origin>, hints: Hints) -> Result<OpenTable> {
    let (files, began) = (origins.clone(), Instant::now());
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
    let (decoder, first_pass) = (decoder.map_err(Error::from)?, began.elapsed());
    Ok(OpenTable { first_pass, ..OpenTable::new(threaded::files(origins, decoder).await?) })
}

/// Runs `read` on each file. An error names its file.
fn for_each_file(
    files: &[Origin],
    mut read: impl FnMut(&Origin) -> io::Result<()>,
) -> io::Result<()> {
    files.iter().try_for_each(|file| {
        read(file).map_err(|cause| Error::from(cause).in_file(file.name()).into())
    })
}
