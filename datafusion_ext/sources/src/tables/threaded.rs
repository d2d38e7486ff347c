//! Tables that are read in order. A thread decodes each file or pipe, and hands on every batch as it
//! arrives.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::error::ArrowError;
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::exec_err;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::ipc;
use super::remote::RemoteFile;
use crate::error::Error;

/// How far a reader may run ahead of the query.
const READ_AHEAD_BYTES: usize = 16 << 20;
/// Files are read this many at a time.
const PARTITIONS: usize = 4;

pub(super) type Batches = Box<dyn Iterator<Item = Result<RecordBatch, ArrowError>>>;
pub(super) type Decoding = Result<(SchemaRef, Batches), ArrowError>;

pub(super) trait Bytes: Read + Seek {}

impl<T: Read + Seek> Bytes for T {}

#[derive(Clone, Debug)]
pub(super) enum Origin {
    Local(PathBuf),
    Remote(RemoteFile),
}

impl Origin {
    pub fn name(&self) -> String {
        match self {
            Self::Local(path) => path.display().to_string(),
            Self::Remote(file) => file.name.clone(),
        }
    }

    /// It blocks, so it is for a thread outside the runtime.
    pub fn open(&self) -> io::Result<Box<dyn Bytes>> {
        Ok(match self {
            Self::Local(path) => Box::new(BufReader::new(File::open(path)?)),
            Self::Remote(file) => Box::new(BufReader::with_capacity(256 << 10, file.clone())),
        })
    }
}

/// A format.
pub(super) trait Decoder: std::fmt::Debug + Send + Sync {
    fn decode(&self, origin: &Origin) -> Decoding;
}

#[derive(Debug)]
pub(super) struct Arrow;

impl Decoder for Arrow {
    fn decode(&self, origin: &Origin) -> Decoding {
        ipc::decode_file(origin.open()?)
    }
}

/// A table that is read once, as it comes.
pub(super) async fn pipe(
    name: String,
    open: impl FnOnce() -> io::Result<Box<dyn Read>> + Send + 'static,
) -> Result<Arc<dyn TableProvider>> {
    let (schema, batches) =
        read_on_thread(name.clone(), || ipc::decode_stream(BufReader::new(open()?))).await?;
    let partition = Pipe { name, schema: Arc::clone(&schema), batches: Mutex::new(Some(batches)) };
    Ok(Arc::new(StreamingTable::try_new(schema, vec![Arc::new(partition)])?))
}

/// A table of one or more files with one schema.
pub(super) async fn files(
    origins: Vec<Origin>,
    decoder: Arc<dyn Decoder>,
) -> Result<Arc<dyn TableProvider>> {
    let (first, probe) = (origins[0].clone(), Arc::clone(&decoder));
    let schema_only =
        move || Ok((probe.decode(&first)?.0, Box::new(std::iter::empty()) as Batches));
    let (schema, _) = read_on_thread(origins[0].name(), schema_only).await?;
    let partition = |origins: &[Origin]| {
        Arc::new(Files {
            schema: Arc::clone(&schema),
            origins: origins.to_vec(),
            decoder: Arc::clone(&decoder),
        }) as _
    };
    let partitions = origins.chunks(origins.len().div_ceil(PARTITIONS)).map(partition);
    Ok(Arc::new(StreamingTable::try_new(Arc::clone(&schema), partitions.collect())?))
}

async fn read_on_thread(
    name: String,
    decode: impl FnOnce() -> Decoding + Send + 'static,
) -> Result<(SchemaRef, BoxStream<'static, Result<RecordBatch>>)> {
    let (schema_sender, schema) = oneshot::channel();
    let (sender, mut receiver) =
        mpsc::unbounded_channel::<Result<(RecordBatch, OwnedSemaphorePermit), Error>>();
    // glibc can crash if a thread exits while it is being detached, so this one waits for that.
    let (detached, start) = oneshot::channel::<()>();
    std::thread::Builder::new().spawn(move || {
        let _ = futures::executor::block_on(start);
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
            Ok(Err(cause)) => sender.send(Err(cause.into())),
            Err(_) => sender.send(Err(Error::malformed("it is damaged"))),
        };
    })?;
    drop(detached);
    let Ok(schema) = schema.await else {
        let cause = receiver.recv().await.and_then(Result::err);
        return Err(cause
            .unwrap_or_else(|| Error::malformed("it has no schema"))
            .in_file(name)
            .into());
    };
    let batches = stream::poll_fn(move |context| receiver.poll_recv(context));
    let batches =
        batches.map_ok(|(batch, _)| batch).map_err(move |cause| cause.in_file(&name).into());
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
    decoder: Arc<dyn Decoder>,
}

impl PartitionStream for Files {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (expected, decoder) = (Arc::clone(&self.schema), Arc::clone(&self.decoder));
        let open = move |origin: Origin| {
            let (name, expected, decoder) =
                (origin.name(), Arc::clone(&expected), Arc::clone(&decoder));
            async move {
                let (schema, batches) =
                    read_on_thread(name.clone(), move || decoder.decode(&origin)).await?;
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
