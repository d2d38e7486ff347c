//! Tables in Arrow's IPC formats: files, which end with an index of their batches, and streams.

mod stream;

use std::io::{self, Read};
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use datafusion::arrow::compute::CastOptions;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::arrow::ipc::reader::FileReader;
use datafusion::common::nested_struct::cast_column;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;

use self::stream::{Ending, Stream};
use super::listing::{CONCURRENT_FILES, Listing};
use super::merge::Merged;
use super::open_table::OpenTable;
use super::options::ReadOptions;
use super::partitions::Partitions;
use super::sequential::{
    Batches, Decoder, Once, PIPE_READ_AHEAD, Part, Projection, SequentialTable, thread,
};
use crate::error::{Error, Result};
use crate::stores::file::File;

type Decoding = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

fn decode_stream(source: Box<dyn Read + Send>, ending: Ending) -> Result<(SchemaRef, Decoding)> {
    let mut stream = Stream::new(source, ending)?;
    Ok((stream.schema(), Box::new(std::iter::from_fn(move || stream.next_batch().transpose()))))
}

fn decode_file(file: &File, ending: Ending, runtime: &Handle) -> Result<(SchemaRef, Decoding)> {
    let mut source = file.open(runtime)?;
    let mut magic = Vec::new();
    source.by_ref().take(6).read_to_end(&mut magic)?;
    if magic != b"ARROW1" {
        return decode_stream(Box::new(io::Cursor::new(magic).chain(source)), ending);
    }
    if !file.has_ranges {
        return Err(Error::unsupported(
            "an Arrow file is read from its end, and its server does not answer range requests; download it first",
        ));
    }
    let reader = FileReader::try_new(source, None)?;
    Ok((reader.schema(), Box::new(reader.map(|batch| Ok(batch?)))))
}

fn read_ahead(open: impl FnOnce() -> Result<Decoding> + Send + 'static) -> Batches {
    thread::read_ahead(PIPE_READ_AHEAD, RecordBatch::get_array_memory_size, open)
}

struct Files {
    files: Vec<(File, SchemaRef)>,
    places: Vec<Arc<[Option<usize>]>>,
    ending: Ending,
}

impl Decoder for Files {
    fn read(&self, index: usize, projection: &Projection) -> Batches {
        let (file, expected) = self.files[index].clone();
        let ending = self.ending;
        let places = Arc::clone(&self.places[index]);
        let projection = projection.clone();
        let runtime = Handle::current();
        read_ahead(move || {
            let (schema, batches) = decode_file(&file, ending, &runtime)?;
            if schema.fields() != expected.fields() {
                return Err(file.changed());
            }
            Ok(Box::new(batches.map(move |batch| conform(&batch?, &places, &projection))))
        })
    }
}

/// `batch` with the table's columns and types, where `places` says where the file has each column.
fn conform(
    batch: &RecordBatch,
    places: &[Option<usize>],
    wanted: &Projection,
) -> Result<RecordBatch> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let column =
        |(&column, field): (&usize, &FieldRef)| match places[column].map(|at| batch.column(at)) {
            Some(array) if array.data_type() == field.data_type() => Ok(Arc::clone(array)),
            Some(array) => cast_column(array, field.data_type(), &strict)
                .map_err(|cause| Error::from(cause).in_column(field.name())),
            None => Ok(new_null_array(field.data_type(), batch.num_rows())),
        };
    let arrays =
        wanted.columns.iter().zip(wanted.schema.fields()).map(column).collect::<Result<_>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(&wanted.schema), arrays, &options)?)
}

pub(super) async fn open(
    listing: &Listing,
    partitions: Partitions,
    options: &ReadOptions,
) -> Result<OpenTable> {
    let ending = Ending { allow_missing_marker: options.allow_missing_end_marker, is_pipe: false };
    let with_schema = |file: File| {
        let runtime = Handle::current();
        thread::run(move || match decode_file(&file, ending, &runtime) {
            Ok((schema, _)) => Ok((file, schema)),
            Err(cause) => Err(cause.in_file(&file.name)),
        })
    };
    let files =
        futures::stream::iter(listing.files.clone()).map(with_schema).buffered(CONCURRENT_FILES);
    let files: Vec<_> = files.try_collect().await?;
    let named: Vec<_> = files.iter().map(|(file, schema)| (&*file.name, schema.fields())).collect();
    let merged = Merged::new(&named)?;
    let partitions = partitions.without(|name| merged.is_in_all_files(name));
    let Merged { fields, places } = merged.without(|name| partitions.has(name));

    // A guess from the size of the file is enough to tell a large table from a small one.
    let row_bytes: usize =
        fields.iter().map(|field| field.data_type().primitive_width().unwrap_or(24)).sum();
    let rows = |file: &File| Some(file.version.size? as usize / row_bytes.max(1));
    let parts: Arc<[_]> =
        listing.files.iter().map(|file| Part::of_file(file, rows(file))).collect();
    let decoder: Arc<dyn Decoder> = Arc::new(Files { files, places, ending });
    OpenTable::new(partitions.notes().collect(), partitions.names().collect(), move |as_text| {
        let parts = Arc::clone(&parts);
        let decoder = Arc::clone(&decoder);
        Ok(Arc::new(SequentialTable::new(
            fields.clone(),
            partitions.read(as_text)?,
            parts,
            decoder,
        )))
    })
}

impl Decoder for Once<RecordBatch> {
    fn read(&self, _: usize, projection: &Projection) -> Batches {
        let columns = projection.columns.clone();
        self.take().map(move |batch| Ok(batch?.project(&columns)?)).boxed()
    }
}

pub(super) async fn open_pipe(
    name: &str,
    source: Box<dyn Read + Send>,
    options: &ReadOptions,
) -> Result<OpenTable> {
    let ending = Ending { allow_missing_marker: options.allow_missing_end_marker, is_pipe: true };
    let source = Box::new(io::BufReader::new(source));
    let (schema, batches) = thread::run(move || decode_stream(source, ending)).await?;
    let decoder = Arc::new(Once::new(read_ahead(|| Ok(batches))));
    let parts = [Part::of_pipe(name)].into();
    let table = Arc::new(SequentialTable::new(
        schema.fields().to_vec(),
        Default::default(),
        parts,
        decoder,
    ));
    OpenTable::new(Vec::new(), Vec::new(), move |_| Ok(Arc::clone(&table) as _))
}
