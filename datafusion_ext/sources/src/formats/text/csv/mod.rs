//! CSV and TSV.

mod layout;
mod rows;
pub(crate) mod survey;
mod tokenizer;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_null_array};
use futures::{StreamExt, stream};

use self::layout::Layout;
use self::rows::Rows;
use self::survey::CsvFile;
use self::tokenizer::RecordEnds;
use super::bytes::as_text;
use super::input::{in_parallel, whole_lines};
use super::{BATCH_ROWS, Context, Surveyed, TextFiles, batch, flatten};
use crate::error::{Error, Result};
use crate::formats::cells::census::excerpt;
use crate::formats::cells::column::Column;
use crate::formats::options::ReadOptions;
use crate::formats::sequential::{Batches, Projection};

/// Whether `start`, the first lines of a pipe, reach past the header to a row.
pub(super) fn has_row(start: &[u8], options: &ReadOptions) -> bool {
    let lines = whole_lines(start);
    matches!(lines.last(), Some(b'\n' | b'\r'))
        && std::str::from_utf8(lines).map_or(true, |text| Layout::has_row(text, options))
}

struct CsvFiles {
    files: Vec<CsvFile>,
    /// The columns that were left out since they had neither a name nor a value.
    blank: Vec<usize>,
    context: Context,
}

pub(super) async fn survey(mut files: Vec<CsvFile>, context: Context) -> Result<Surveyed> {
    let columns = survey::survey(&mut files, &context).await?;
    let blank = (0..columns.len()).filter(|&column| columns[column].is_none()).collect();
    let columns =
        columns.into_iter().enumerate().filter_map(|(key, column)| Some((key, column?))).collect();
    let parts = files.iter().map(|file| file.input.part(Some(file.rows))).collect();
    Ok(Surveyed { columns, parts, files: Arc::new(CsvFiles { files, blank, context }) })
}

impl TextFiles for CsvFiles {
    fn has(&self, file: usize, key: usize) -> bool {
        self.files[file].layout.is_none() || self.files[file].places[key].is_some()
    }

    fn read(&self, file: usize, columns: Vec<(usize, Column)>, projection: &Projection) -> Batches {
        let CsvFile { input, layout: Some(layout), places, .. } = &self.files[file] else {
            return stream::empty().boxed();
        };
        let columns: Vec<_> =
            columns.into_iter().map(|(key, column)| (places[key], column)).collect();
        let blank: Vec<_> = self.blank.iter().filter_map(|&key| places[key]).collect();
        let dialect = layout.dialect;
        let options = &self.context.options;
        let chunks = input.chunks(
            options,
            &layout.preamble,
            dialect.newline,
            RecordEnds::new(dialect),
            None,
        );
        let layout = Arc::clone(layout);
        let rules = Arc::clone(&self.context.rules);
        let schema = Arc::clone(&projection.schema);
        flatten(in_parallel(
            chunks,
            projection.parallelism,
            move |chunk| -> Result<Vec<RecordBatch>> {
                let mut rows = Rows::new(as_text(&chunk.bytes, chunk.line)?, chunk.line, &layout);
                let mut batches = Vec::new();
                while rows.advance(BATCH_ROWS)? {
                    blank.iter().try_for_each(|&place| check_blank(&rows, place))?;
                    let array = |(place, column): &(Option<usize>, Column)| -> Result<ArrayRef> {
                        let Some(place) = *place else {
                            return Ok(new_null_array(&column.data_type, rows.lines.len()));
                        };
                        column.convert(rows.column(place), &rules).map_err(|row| {
                            let text = rows.column(place).nth(row).map_or("", |cell| cell.text());
                            column.refusal(text, rows.lines[row], &rules)
                        })
                    };
                    batches.push(batch(
                        &schema,
                        columns.iter().map(array).collect::<Result<_>>()?,
                        rows.lines.len(),
                    )?);
                }
                Ok(batches)
            },
        ))
    }
}

/// A column that was blank in the first rows of a pipe may not be so in later ones.
fn check_blank(rows: &Rows, place: usize) -> Result<()> {
    match rows.column(place).zip(&rows.lines).find(|(cell, _)| !cell.text().trim().is_empty()) {
        Some((cell, &line)) => {
            let message = format!(
                "'{}' on line {line} is in a column that has no name",
                excerpt(cell.text())
            );
            Err(Error::malformed(message).at_line(line))
        }
        None => Ok(()),
    }
}
