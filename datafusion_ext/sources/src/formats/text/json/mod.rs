//! JSON: one object on each line, or an array of objects.

mod shape;
mod split;
mod surrogates;
pub(crate) mod survey;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::json::ReaderBuilder;
use serde_json::{Deserializer, Map, Value};

use self::split::RowEnds;
use self::survey::JsonFile;
use super::bytes::{as_text, count};
use super::input::{Chunk, in_parallel};
use super::{BATCH_ROWS, Context, Surveyed, TextFiles, batch, flatten};
use crate::error::{Error, Result};
use crate::formats::cells::cell::Cell;
use crate::formats::cells::census::{Rules, excerpt};
use crate::formats::cells::column::Column;
use crate::formats::sequential::{Batches, Projection};
use crate::formats::text::input::Splitter;

/// Whether `start` looks like JSON. A header of CSV may start with `[id]`.
pub(super) fn is_json(start: &[u8]) -> bool {
    let start = start.trim_ascii_start();
    start.strip_prefix(b"[").unwrap_or(start).trim_ascii_start().starts_with(b"{")
}

/// Whether `start` holds a whole row.
pub(super) fn has_row(start: &[u8]) -> bool {
    RowEnds::default()
        .last_end(&mut start.to_vec(), 0)
        .is_some_and(|end| start[..end].contains(&b'}'))
}

/// Calls `see` with each row of `chunk`, its text, and the line on which it starts.
fn for_each_row(
    chunk: &Chunk,
    mut see: impl FnMut(Map<String, Value>, &str, u64) -> Result<()>,
) -> Result<()> {
    let text = as_text(&chunk.bytes, chunk.line)?;
    let mut values = Deserializer::from_str(text).into_iter();
    let mut line = chunk.line;
    let mut counted = 0;
    loop {
        let start = text.len() - text[values.byte_offset()..].trim_ascii_start().len();
        line += count(b'\n', &chunk.bytes[counted..start]);
        counted = start;
        match values.next() {
            None => return Ok(()),
            Some(Ok(Value::Object(row))) => see(row, &text[start..values.byte_offset()], line)?,
            Some(Ok(_)) => {
                let message = format!(
                    "the value on line {line} is not an object; a table is one object on each line, or an array of objects"
                );
                return Err(Error::malformed(message).at_line(line));
            }
            Some(Err(cause)) => {
                let line = if cause.is_eof() { line } else { chunk.line + cause.line() as u64 - 1 };
                let rest = text.lines().nth(cause.line().saturating_sub(1)).unwrap_or_default();
                let near =
                    excerpt(rest.get(cause.column().saturating_sub(1)..).unwrap_or_default());
                let near = if cause.is_eof() { String::new() } else { format!(" at '{near}'") };
                let cause = cause.to_string();
                let cause = cause.split(" at line ").next().unwrap_or_default();
                return Err(Error::malformed(format!(
                    "line {line} is not valid JSON{near}: {cause}"
                ))
                .at_line(line));
            }
        }
    }
}

struct JsonFiles {
    files: Vec<JsonFile>,
    /// For each column, the type in which Arrow's decoder reads it.
    decoded: Vec<DataType>,
    context: Context,
}

pub(super) async fn survey(mut files: Vec<JsonFile>, context: Context) -> Result<Surveyed> {
    let columns = survey::survey(&mut files, &context).await?;
    let decoded = |(column, via_text): &(Column, bool)| {
        if *via_text { DataType::Utf8 } else { column.data_type.clone() }
    };
    let decoded = columns.iter().map(decoded).collect();
    let columns = columns.into_iter().map(|(column, _)| column).enumerate().collect();
    let parts = files.iter().map(|file| file.input.part(file.rows)).collect();
    Ok(Surveyed { columns, parts, files: Arc::new(JsonFiles { files, decoded, context }) })
}

impl TextFiles for JsonFiles {
    fn has(&self, file: usize, key: usize) -> bool {
        self.files[file].names[key].is_some()
    }

    fn read(&self, file: usize, columns: Vec<(usize, Column)>, projection: &Projection) -> Batches {
        let file = &self.files[file];
        let field = |key: usize| {
            Some(Field::new(file.names[key].as_ref()?, self.decoded[key].clone(), true))
        };
        let known = (0..self.decoded.len()).filter_map(field);
        let reader = ChunkReader {
            decoded: Arc::new(Schema::new(
                columns.iter().filter_map(|(key, _)| field(*key)).collect::<Vec<_>>(),
            )),
            columns: columns
                .into_iter()
                .map(|(key, column)| (file.names[key].is_some(), column))
                .collect(),
            known: (!file.is_whole).then(|| {
                known.map(|field| (field.name().clone(), field.data_type().clone())).collect()
            }),
            schema: Arc::clone(&projection.schema),
            rules: Arc::clone(&self.context.rules),
        };
        let chunks = file.input.chunks(&self.context.options, &[], b'\n', RowEnds::default(), None);
        flatten(in_parallel(chunks, projection.parallelism, move |chunk| reader.read(chunk)))
    }
}

struct ChunkReader {
    /// Those of `columns` that the file has, as Arrow's decoder reads them.
    decoded: SchemaRef,
    /// Each with whether the file has it.
    columns: Vec<(bool, Column)>,
    /// All fields of the first rows, if the types come from those alone.
    known: Option<HashMap<String, DataType>>,
    schema: SchemaRef,
    rules: Arc<Rules>,
}

impl ChunkReader {
    /// The line of each row. It fails if a row has what the first rows did not let us expect.
    fn check(&self, chunk: &Chunk) -> Result<Vec<u64>> {
        let mut lines = Vec::new();
        for_each_row(chunk, |row, _, line| {
            lines.push(line);
            let Some(known) = &self.known else { return Ok(()) };
            for (name, value) in row.iter().filter(|(_, value)| !value.is_null()) {
                let problem = match known.get(name) {
                    Some(data_type) if shape::fits(value, data_type) => continue,
                    Some(data_type) => {
                        format!("is not of the type {data_type} that its first rows have")
                    }
                    None => "is in a field that the first rows do not have".into(),
                };
                let message = format!(
                    "{} in '{name}' on line {line} {problem}; read the rows from a file, without declared types",
                    excerpt(&value.to_string())
                );
                return Err(Error::malformed(message).in_column(name).at_line(line));
            }
            Ok(())
        })?;
        Ok(lines)
    }

    fn read(&self, chunk: &Chunk) -> Result<Vec<RecordBatch>> {
        if self.decoded.fields().is_empty() {
            let rows = self.check(chunk)?.len();
            let nulls =
                self.columns.iter().map(|(_, column)| new_null_array(&column.data_type, rows));
            return Ok(vec![batch(&self.schema, nulls.collect(), rows)?]);
        } else if self.known.is_some() {
            self.check(chunk)?;
        }
        let builder = ReaderBuilder::new(Arc::clone(&self.decoded)).with_coerce_primitive(true);
        let mut batches = Vec::new();
        let mut rows_before = 0;
        let json = surrogates::without_surrogates(&chunk.bytes);
        for decoded in builder.with_batch_size(BATCH_ROWS).build(&json[..])? {
            let decoded = decoded?;
            let mut arrays = decoded.columns().iter();
            let array = |(is_there, column): &(bool, Column)| match is_there
                .then(|| arrays.next())
                .flatten()
            {
                Some(array) => {
                    self.convert(array, column).map_err(|(row, text)| match self.check(chunk) {
                        Ok(lines) => column.refusal(&text, lines[rows_before + row], &self.rules),
                        Err(cause) => cause,
                    })
                }
                None => Ok(new_null_array(&column.data_type, decoded.num_rows())),
            };
            batches.push(batch(
                &self.schema,
                self.columns.iter().map(array).collect::<Result<_>>()?,
                decoded.num_rows(),
            )?);
            rows_before += decoded.num_rows();
        }
        Ok(batches)
    }

    /// Fails with the row and the text of a value that is not of the column's type.
    fn convert(&self, array: &ArrayRef, column: &Column) -> Result<ArrayRef, (usize, String)> {
        let Some(texts) = array.as_string_opt::<i32>() else { return Ok(Arc::clone(array)) };
        match column.data_type {
            // An empty string is a value here, unlike in CSV.
            DataType::Utf8 if !self.rules.has_nulls() => Ok(Arc::clone(array)),
            DataType::Utf8 => {
                let kept = texts.iter().map(|text| text.filter(|text| !self.rules.is_null(text)));
                Ok(Arc::new(kept.collect::<StringArray>()))
            }
            _ => {
                let cells: Vec<_> =
                    texts.iter().map(|text| Cell::new(text.unwrap_or_default())).collect();
                column
                    .convert(cells.iter().copied(), &self.rules)
                    .map_err(|row| (row, cells[row].text().into()))
            }
        }
    }
}
