//! Writes batches in the chosen format, and flushes each one.

mod compress;
mod csv;
mod destination;
mod encoding;
mod screen;
mod table;
mod types;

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
use earlyjoin_datafusion::earlyjoin::internals::compact_batch;
use earlyjoin_sources::internals::column_names;

use self::compress::Sink;
pub use self::destination::Destination;
pub use self::encoding::Encoding;
pub use self::screen::Screen;
use self::table::TextTable;
pub use self::table::cells;
pub use self::types::sql_name;
use crate::args::Format;
use crate::failure::{Failure, Outcome};

type Encoded<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// A Parquet row group is closed at this size, which bounds the writer's memory.
const ROW_GROUP_BYTES: usize = 32 << 20;

/// The width of a terminal that does not tell its own.
const USUAL_WIDTH: usize = 80;

enum Encoder {
    Table(TextTable),
    Screen(Screen),
    Csv { delimiter: u8, escape_formulas: bool, header: bool },
    Json,
    Arrow(Box<StreamWriter<Vec<u8>>>),
    ArrowFile(Box<FileWriter<Vec<u8>>>),
    Parquet(Box<ArrowWriter<Vec<u8>>>),
    None,
}

/// `batch` as an aligned table.
pub fn tabulate(batch: &RecordBatch) -> Outcome<String> {
    let mut table = TextTable::new(batch.schema_ref());
    let mut text = Vec::new();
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
        let is_terminal = destination.is_terminal;
        if is_terminal && encoding.format.is_binary() {
            let advice =
                "this format is binary, and would garble the terminal; use --output or a pipe";
            return Err(Failure::Message(advice.into()));
        }
        let schema = written_schema(schema, encoding.format);
        let escape_formulas = encoding.escape_formulas;
        let encoder = || -> Encoded<Encoder> {
            Ok(match encoding.format {
                Format::Table if is_terminal => {
                    let size = console::Term::stdout().size_checked();
                    let width = size.map_or(USUAL_WIDTH, |(_, columns)| columns.into());
                    Encoder::Screen(Screen::new(&schema, width))
                }
                Format::Table => Encoder::Table(TextTable::new(&schema)),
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

    pub fn is_screen(&self) -> bool {
        matches!(self.encoder, Encoder::Screen(_))
    }

    /// Writes the first batches of a table on a terminal, which may also be its `last`.
    pub fn start_screen(&mut self, batches: &[RecordBatch], last: bool) -> Outcome {
        let mut write = || -> Encoded {
            let batches = batches.iter().map(|batch| self.converted(batch));
            let batches = batches.collect::<Encoded<Vec<_>>>()?;
            if let Encoder::Screen(screen) = &mut self.encoder {
                screen.write(&batches, last, &mut self.sink)?;
            }
            Ok(self.sink.flush()?)
        };
        write().map_err(|cause| self.sink.destination().failure(cause))
    }

    pub fn finish(self) -> Outcome {
        self.finish_after(None)
    }

    /// A table on a terminal ends by saying how many `seconds` its query took.
    pub fn finish_after(mut self, seconds: Option<f64>) -> Outcome {
        self.close(seconds).map_err(|cause| self.sink.destination().failure(cause))?;
        self.sink.commit()
    }

    fn converted(&self, batch: &RecordBatch) -> Encoded<RecordBatch> {
        let fields = self.schema.fields().iter().zip(batch.columns());
        let columns = fields.map(|(field, column)| types::convert(column, field));
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = columns.collect::<Result<_, _>>()?;
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }

    fn encode(&mut self, batch: &RecordBatch) -> Encoded {
        let batch = self.converted(batch)?;
        let out = &mut self.sink;
        match &mut self.encoder {
            Encoder::Table(table) => table.write(&batch, out)?,
            Encoder::Screen(screen) => screen.write(&[batch], false, out)?,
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
                writer.write(&compact_batch(batch)?)?;
                out.write_all(&std::mem::take(writer.get_mut()))?;
            }
            Encoder::ArrowFile(writer) => {
                writer.write(&compact_batch(batch)?)?;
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

    fn close(&mut self, seconds: Option<f64>) -> Encoded {
        let out = &mut self.sink;
        match std::mem::replace(&mut self.encoder, Encoder::None) {
            Encoder::Table(table) => table.finish(out)?,
            Encoder::Screen(screen) => {
                let size = screen.finish(out)?;
                let time = seconds.map(|seconds| format!(" in {seconds:.3} s"));
                writeln!(out, "{size}{}", time.unwrap_or_default())?;
            }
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

fn written_schema(schema: &DFSchema, format: Format) -> SchemaRef {
    let fields = schema.fields().iter().zip(column_names(schema)).map(|(field, name)| {
        types::written(field.as_ref().clone().with_name(name).with_nullable(true), format)
    });
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}
