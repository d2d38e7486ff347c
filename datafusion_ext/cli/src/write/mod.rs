//! Writes batches in the chosen format, and flushes each one.

mod compress;
mod csv;
mod destination;
mod encoding;
mod table;
mod types;

use std::collections::HashSet;
use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::ipc::writer::{FileWriter, StreamWriter};
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::LineDelimited;
use datafusion::common::DFSchema;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_writer::ArrowWriterOptions;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;

use self::compress::Sink;
pub use self::destination::Destination;
pub use self::encoding::Encoding;
use self::table::Table;
use crate::args::Format;
use crate::failure::{Failure, Outcome};

type Encoded<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// A Parquet row group is closed at this size, which bounds the writer's memory.
const ROW_GROUP_BYTES: usize = 32 << 20;

enum Encoder {
    Table(Table),
    Csv { delimiter: u8, escape_formulas: bool, header: bool },
    Json,
    Arrow(Box<StreamWriter<Vec<u8>>>),
    ArrowFile(Box<FileWriter<Vec<u8>>>),
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    None,
}

/// `batch` as an aligned table.
pub fn tabulate(batch: &RecordBatch) -> Outcome<String> {
    let (mut table, mut text) = (Table::new(batch.schema_ref()), Vec::new());
    let written = table.write(batch, &mut text).and_then(|()| Ok(table.finish(&mut text)?));
    written.map_err(|cause| Failure::during("cannot print a table", cause))?;
    Ok(String::from_utf8_lossy(&text).into_owned())
}

pub struct RowWriter {
    schema: SchemaRef,
    encoder: Encoder,
    sink: Sink,
}

impl RowWriter {
    pub fn new(encoding: Encoding, schema: &DFSchema, destination: Destination) -> Outcome<Self> {
        let schema = written_schema(schema, encoding.format);
        let escape_formulas = encoding.escape_formulas;
        let encoder = || -> Encoded<Encoder> {
            Ok(match encoding.format {
                Format::Table => Encoder::Table(Table::new(&schema)),
                Format::Csv => Encoder::Csv { delimiter: b',', escape_formulas, header: true },
                Format::Tsv => Encoder::Csv { delimiter: b'\t', escape_formulas, header: true },
                Format::Json => Encoder::Json,
                Format::Arrow => {
                    Encoder::Arrow(Box::new(StreamWriter::try_new(Vec::new(), &schema)?))
                }
                Format::ArrowFile => {
                    Encoder::ArrowFile(Box::new(FileWriter::try_new(Vec::new(), &schema)?))
                }
                Format::Parquet => {
                    let properties =
                        WriterProperties::builder().set_compression(Compression::SNAPPY).build();
                    let options = ArrowWriterOptions::new()
                        .with_properties(properties)
                        .with_parquet_schema(types::parquet_schema(&schema)?);
                    Encoder::Parquet(Box::new(ArrowWriter::try_new_with_options(
                        Vec::new(),
                        Arc::clone(&schema),
                        options,
                    )?))
                }
                Format::None => Encoder::None,
            })
        };
        let encoder = encoder().map_err(|cause| destination.failure(cause))?;
        let sink = Sink::new(destination, encoding.compression)
            .map_err(|cause| Failure::during("cannot compress the output", cause))?;
        Ok(Self { schema, encoder, sink })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Outcome {
        if batch.num_rows() == 0 || matches!(self.encoder, Encoder::None) {
            return Ok(());
        }
        self.encode(batch).map_err(|cause| self.sink.destination().failure(cause))
    }

    pub fn prints_to_terminal(&self) -> bool {
        self.sink.destination().is_terminal && !matches!(self.encoder, Encoder::None)
    }

    pub fn finish(mut self) -> Outcome {
        self.close().map_err(|cause| self.sink.destination().failure(cause))?;
        self.sink.commit()
    }

    fn encode(&mut self, batch: &RecordBatch) -> Encoded {
        let fields = self.schema.fields().iter().zip(batch.columns());
        let columns = fields.map(|(field, column)| types::convert(column, field));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = columns.collect::<Result<_, _>>()?;
        let batch = RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?;
        let out = &mut self.sink;
        match &mut self.encoder {
            Encoder::Table(table) => table.write(&batch, out)?,
            Encoder::Csv { delimiter, escape_formulas, header } => {
                out.write_all(&csv::encode(
                    &batch,
                    *delimiter,
                    std::mem::take(header),
                    *escape_formulas,
                )?)?;
            }
            Encoder::Json => {
                WriterBuilder::new()
                    .with_explicit_nulls(true)
                    .build::<_, LineDelimited>(&mut *out)
                    .write(&batch)?;
            }
            Encoder::Arrow(writer) => {
                writer.write(&batch)?;
                out.write_all(&std::mem::take(writer.get_mut()))?;
            }
            Encoder::ArrowFile(writer) => {
                writer.write(&batch)?;
                out.write_all(&std::mem::take(writer.get_mut()))?;
            }
            Encoder::Parquet(writer) => {
                writer.write(&batch)?;
                if writer.memory_size() > ROW_GROUP_BYTES {
                    writer.flush()?;
                }
                out.write_all(&std::mem::take(writer.inner_mut()))?;
            }
            Encoder::None => {}
        }
        Ok(out.flush()?)
    }

    fn close(&mut self) -> Encoded {
        let out = &mut self.sink;
        match std::mem::replace(&mut self.encoder, Encoder::None) {
            Encoder::Table(table) => table.finish(out)?,
            Encoder::Csv { delimiter, escape_formulas, header: true } => {
                let no_rows = RecordBatch::new_empty(Arc::clone(&self.schema));
                out.write_all(&csv::encode(&no_rows, delimiter, true, escape_formulas)?)?;
            }
            Encoder::Arrow(writer) => out.write_all(&writer.into_inner()?)?,
            Encoder::ArrowFile(writer) => out.write_all(&writer.into_inner()?)?,
            Encoder::Parquet(writer) => out.write_all(&writer.into_inner()?)?,
            Encoder::Csv { .. } | Encoder::Json | Encoder::None => {}
        }
        Ok(())
    }
}

/// A name that two columns share gets its table in front, since a JSON object or a Parquet file
/// would otherwise lose one of them.
fn written_schema(schema: &DFSchema, format: Format) -> SchemaRef {
    let mut seen = HashSet::new();
    let names = schema.fields().iter().map(|field| field.name());
    let repeated: HashSet<_> = names.filter(|name| !seen.insert(*name)).collect();
    let fields = schema.iter().map(|(table, field)| match table {
        Some(table) if repeated.contains(field.name()) => {
            field.as_ref().clone().with_name(format!("{table}.{}", field.name()))
        }
        _ => field.as_ref().clone(),
    });
    Arc::new(Schema::new(
        fields.map(|field| types::written(field.with_nullable(true), format)).collect::<Vec<_>>(),
    ))
}
