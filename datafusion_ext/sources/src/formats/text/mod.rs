//! CSV, TSV and JSON, as people save them.
//!
//! A column gets a type only if that keeps every one of its values, so a file is read twice: a first
//! pass finds the types, and each scan converts the cells. A pipe can be read only once, so its types
//! come from its first rows, and a later row that breaks them is an error. What a file leaves
//! ambiguous is an error too, which names the option that settles it.

pub(crate) mod bytes;
mod csv;
pub(crate) mod input;
mod json;
mod progress;

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use self::csv::survey::CsvFile;
use self::input::Input;
use self::json::survey::JsonFile;
use self::json::{has_row, is_json};
use super::cells::census::Rules;
use super::cells::column::Column;
use super::detect::extension;
use super::listing::mixed_formats;
use super::open_table::OpenTable;
use super::options::ReadOptions;
use super::partitions::Partitions;
use super::sequential::{Batches, Decoder, Part, Projection, SequentialTable};
use crate::error::{Error, ErrorKind, Result};

/// A batch has at most this many rows, and no more than one chunk of text.
const BATCH_ROWS: usize = 8192;
/// The starts of this many files are read at once.
const CONCURRENT_SAMPLES: usize = 8;

/// How one table is read.
#[derive(Clone)]
struct Context {
    options: Arc<ReadOptions>,
    rules: Arc<Rules>,
    parallelism: usize,
}

/// The files of a table in one text format. They know each column by a key of their own.
trait TextFiles: Send + Sync {
    fn has(&self, file: usize, key: usize) -> bool;

    fn read(&self, file: usize, columns: Vec<(usize, Column)>, projection: &Projection) -> Batches;
}

struct Surveyed {
    /// Each with its key.
    columns: Vec<(usize, Column)>,
    parts: Arc<[Part]>,
    files: Arc<dyn TextFiles>,
}

impl Decoder for Surveyed {
    fn read(&self, index: usize, projection: &Projection) -> Batches {
        let columns = projection.columns.iter().map(|&column| self.columns[column].clone());
        self.files.read(index, columns.collect(), projection)
    }
}

fn batch(schema: &SchemaRef, arrays: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), arrays, &options)?)
}

fn flatten(batches: BoxStream<'static, Result<Vec<RecordBatch>>>) -> Batches {
    batches.map_ok(|batches| stream::iter(batches).map(Ok)).try_flatten().boxed()
}

enum Sampled {
    Csv(CsvFile),
    Json(JsonFile),
}

async fn sample(mut input: Input, index: usize, context: Context) -> Result<Sampled> {
    let by_name = match extension(input.name()).as_str() {
        "json" | "jsonl" | "ndjson" => Some(true),
        "csv" | "tsv" | "tab" => Some(false),
        _ => None,
    };
    let is_json = |start: &[u8]| by_name.unwrap_or_else(|| is_json(start));
    let has_row = |start: &[u8]| match is_json(start) {
        true => has_row(start),
        false => csv::has_row(start, &context.options),
    };
    let sample = input.sample(&context.options, has_row).await?;
    match is_json(&sample.bytes) {
        true => JsonFile::new(input, index, sample, &context).map(Sampled::Json),
        false => CsvFile::new(input, index, &sample, &context).map(Sampled::Csv),
    }
}

async fn survey(inputs: Vec<Input>, context: Context) -> Result<Surveyed> {
    let names: Vec<_> = inputs.iter().map(|input| input.name().to_owned()).collect();
    let shared = context.clone();
    let start = move |(index, input)| SpawnedTask::spawn(sample(input, index, shared.clone()));
    let mut samples =
        stream::iter(inputs.into_iter().enumerate()).map(start).buffered(CONCURRENT_SAMPLES);
    let mut csv = Vec::new();
    let mut json = Vec::new();
    for name in &names {
        let sampled = samples.next().await.expect("there is a sample for each name");
        let sampled = sampled.unwrap_or_else(|cause| Err(Error::new(ErrorKind::Query, cause)));
        match sampled.map_err(|cause| cause.in_file(name))? {
            Sampled::Csv(file) if json.is_empty() => csv.push(file),
            Sampled::Json(file) if csv.is_empty() => json.push(file),
            _ => return Err(mixed_formats(&names[0], name)),
        }
    }
    if json.is_empty() {
        csv::survey(csv, context).await
    } else {
        json::survey(json, context).await
    }
}

pub(super) async fn open(
    inputs: Vec<Input>,
    partitions: Partitions,
    options: &ReadOptions,
    parallelism: usize,
) -> Result<OpenTable> {
    let began = Instant::now();
    let is_pipe = inputs.iter().any(Input::is_pipe);
    let context = Context {
        options: Arc::new(options.clone()),
        rules: Arc::new(Rules::new(options)?),
        parallelism,
    };
    let Surveyed { mut columns, parts, files } = survey(inputs, context).await?;
    let partitions = partitions.without(|name| {
        let found = columns.iter().find(|(_, column)| column.name.eq_ignore_ascii_case(name));
        found.is_some_and(|(key, _)| (0..parts.len()).all(|file| files.has(file, *key)))
    });
    columns.retain(|(_, column)| !partitions.has(&column.name));

    let notes = columns
        .iter()
        .filter_map(|(_, column)| column.note.clone())
        .chain(partitions.notes())
        .collect();
    let names =
        columns.iter().map(|(_, column)| column.name.clone()).chain(partitions.names()).collect();
    let mut table = OpenTable::new(notes, names, move |as_text| {
        let columns: Vec<_> =
            columns.iter().map(|(key, column)| (*key, column.unless_text(as_text))).collect();
        let fields = columns
            .iter()
            .map(|(_, column)| Arc::new(Field::new(&column.name, column.data_type.clone(), true)));
        let fields = fields.collect();
        let decoder =
            Arc::new(Surveyed { columns, parts: Arc::clone(&parts), files: Arc::clone(&files) });
        Ok(Arc::new(SequentialTable::new(
            fields,
            partitions.read(as_text)?,
            Arc::clone(&parts),
            decoder,
        )))
    })?;
    if !is_pipe {
        table.first_pass = began.elapsed();
    }
    Ok(table)
}
