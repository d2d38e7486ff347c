//! Arrow IPC tables. A thread reads each file or pipe, and hands on every batch as it arrives.
//!
//! A stream must close with its end marker. Without one its writer may have died between two
//! batches, and a short table must never pass for a whole one.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::ipc::reader::{FileReader, StreamReader};
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::remote::RemoteFile;

/// How far a reader may run ahead of the query.
const READ_AHEAD_BYTES: usize = 16 << 20;
/// Files are read this many at a time.
const PARTITIONS: usize = 4;

type Batches = Box<dyn Iterator<Item = Result<RecordBatch, ArrowError>>>;
type Decoding = Result<(SchemaRef, Batches), ArrowError>;

#[derive(Clone, Debug)]
pub(super) enum Origin {
    Local(PathBuf),
    Remote(RemoteFile),
}

impl Origin {
    fn name(&self) -> String {
        match self {
            Self::Local(path) => path.display().to_string(),
            Self::Remote(file) => file.name.clone(),
        }
    }

    fn decode(self) -> Decoding {
        match self {
            Self::Local(path) => decode_file(BufReader::new(File::open(path)?)),
            Self::Remote(file) => decode_file(BufReader::with_capacity(256 << 10, file)),
        }
    }
}

/// A table that is read once, as it comes.
pub(super) async fn pipe(
    name: String,
    open: impl FnOnce() -> io::Result<Box<dyn Read>> + Send + 'static,
) -> Result<Arc<dyn TableProvider>> {
    let (schema, batches) =
        read_on_thread(name.clone(), || decode_stream(BufReader::new(open()?))).await?;
    let partition = Pipe { name, schema: Arc::clone(&schema), batches: Mutex::new(Some(batches)) };
    Ok(Arc::new(StreamingTable::try_new(schema, vec![Arc::new(partition)])?))
}

/// A table of one or more files with one schema, each in the file or the stream format.
pub(super) async fn files(origins: Vec<Origin>) -> Result<Arc<dyn TableProvider>> {
    let first = origins[0].clone();
    let schema_only = || Ok((first.decode()?.0, Box::new(std::iter::empty()) as Batches));
    let (schema, _) = read_on_thread(origins[0].name(), schema_only).await?;
    let partitions = origins.chunks(origins.len().div_ceil(PARTITIONS));
    let partitions = partitions.map(|origins| {
        Arc::new(Files { schema: Arc::clone(&schema), origins: origins.to_vec() }) as _
    });
    Ok(Arc::new(StreamingTable::try_new(Arc::clone(&schema), partitions.collect())?))
}

fn decode_file(mut file: impl Read + Seek + 'static) -> Decoding {
    let mut magic = [0; 6];
    file.read_exact(&mut magic)?;
    file.rewind()?;
    if &magic != b"ARROW1" {
        return decode_stream(file);
    }
    let reader = FileReader::try_new(file, None)?;
    Ok((reader.schema(), Box::new(reader)))
}

fn decode_stream(mut source: impl Read + 'static) -> Decoding {
    let mut marker = Vec::new();
    source.by_ref().take(4).read_to_end(&mut marker)?;
    if marker != [0xFF; 4] {
        let problem =
            if marker.is_empty() { "it is empty" } else { "it is not an Arrow IPC stream" };
        return Err(io::Error::other(problem).into());
    }
    let reader = StreamReader::try_new(NeverEnding(io::Cursor::new(marker).chain(source)), None)?;
    Ok((reader.schema(), Box::new(reader)))
}

/// The decoder stops at the end marker, so running out of bytes means that the marker is missing.
struct NeverEnding<R>(R);

impl<R: Read> Read for NeverEnding<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() => {
                Err(io::Error::other("it was cut short before its end-of-stream marker"))
            }
            read => Ok(read),
        }
    }
}

async fn read_on_thread(
    name: String,
    decode: impl FnOnce() -> Decoding + Send + 'static,
) -> Result<(SchemaRef, BoxStream<'static, Result<RecordBatch>>)> {
    let (schema_sender, schema) = oneshot::channel();
    let (sender, mut receiver) =
        mpsc::unbounded_channel::<Result<(RecordBatch, OwnedSemaphorePermit), String>>();
    std::thread::Builder::new().spawn(move || {
        let room = Arc::new(Semaphore::new(READ_AHEAD_BYTES));
        let read = || -> Result<(), ArrowError> {
            let (schema, batches) = decode()?;
            let _ = schema_sender.send(schema);
            for batch in batches {
                let batch = batch?;
                let bytes = batch.get_array_memory_size().min(READ_AHEAD_BYTES / 2) as u32;
                let Ok(permit) =
                    futures::executor::block_on(Arc::clone(&room).acquire_many_owned(bytes))
                else {
                    break;
                };
                if sender.send(Ok((batch, permit))).is_err() {
                    break;
                }
            }
            Ok(())
        };
        // Arrow's decoder panics on some damaged input.
        let _ = match catch_unwind(AssertUnwindSafe(read)) {
            Ok(Ok(())) => Ok(()),
            Ok(Err(ArrowError::IoError(cause, _))) => sender.send(Err(cause)),
            Ok(Err(cause)) => sender.send(Err(cause.to_string())),
            Err(_) => sender.send(Err("it is damaged".into())),
        };
    })?;
    let Ok(schema) = schema.await else {
        return exec_err!("{}", receiver.recv().await.and_then(Result::err).unwrap_or_default());
    };
    let batches = stream::poll_fn(move |context| receiver.poll_recv(context));
    let batches = batches
        .map_ok(|(batch, _)| batch)
        .map_err(move |cause| exec_datafusion_err!("cannot read {name}: {cause}"));
    Ok((schema, batches.boxed()))
}

struct Pipe {
    name: String,
    schema: SchemaRef,
    batches: Mutex<Option<BoxStream<'static, Result<RecordBatch>>>>,
}

impl std::fmt::Debug for Pipe {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartitionStream for Pipe {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches = self.batches.lock().take().unwrap_or_else(|| {
            stream::iter([exec_err!(
                "the query reads {} twice, but a pipe can be read only once",
                self.name
            )])
            .boxed()
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}

#[derive(Debug)]
struct Files {
    schema: SchemaRef,
    origins: Vec<Origin>,
}

impl PartitionStream for Files {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let expected = Arc::clone(&self.schema);
        let open = move |origin: Origin| {
            let (name, expected) = (origin.name(), Arc::clone(&expected));
            async move {
                let opened = read_on_thread(name.clone(), || origin.decode()).await;
                let (schema, batches) = opened.map_err(|cause| {
                    exec_datafusion_err!("cannot read {name}: {}", cause.message())
                })?;
                if schema.fields() != expected.fields() {
                    return exec_err!(
                        "the columns of {name} differ from those of its table's first file"
                    );
                }
                Ok(batches)
            }
        };
        let batches = stream::iter(self.origins.clone()).then(open).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}
