//! Tables that live in Python: frames in memory, and streams that a thread of Python sends.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::exec_datafusion_err;
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::DataFrame;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio::sync::mpsc;

use crate::batch::{Batch, Batches, with_columns};
use crate::error::{Failure, Outcome};
use crate::runtime::wait;

/// A frame is cut into slices of this many rows, so that all threads can share it.
const SLICE_ROWS: usize = 1 << 17;
/// How many batches a stream may be ahead of its query.
const READ_AHEAD: usize = 8;

/// Without the metadata of the whole, in which pandas describes columns that a query may not keep.
fn table_schema(schema: &Schema) -> SchemaRef {
    let fields = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

pub fn frame(py: Python<'_>, batches: &Batches) -> Outcome<Arc<dyn TableProvider>> {
    let schema = table_schema(&batches.schema);
    let mut slices = Vec::new();
    while let Some(batch) = batches.read(py)? {
        let rows = batch.num_rows();
        let batch = with_columns(&schema, batch.columns().to_vec(), rows)?;
        let slice = |start: usize| batch.slice(start, SLICE_ROWS.min(rows - start));
        slices.extend((0..rows).step_by(SLICE_ROWS).map(slice));
    }
    Ok(Arc::new(MemTable::try_new(schema, vec![slices])?))
}

/// `open` starts a thread that sends the batches, and returns their [`Receiver`].
pub fn stream(name: &str, schema: &Schema, open: Py<PyAny>) -> Outcome<Arc<dyn TableProvider>> {
    let source = Source { name: name.into(), schema: table_schema(schema), open: Arc::new(open) };
    Ok(Arc::new(StreamingTable::try_new(Arc::clone(&source.schema), vec![Arc::new(source)])?))
}

/// Keeps the failure of a source beside its query, since operators may pass on only its text.
#[derive(Default)]
pub struct SourceFailure(Mutex<Option<Failure>>);

impl SourceFailure {
    /// `frame`, whose sources report here.
    pub fn watch(self: &Arc<Self>, frame: DataFrame) -> DataFrame {
        let (mut state, plan) = frame.into_parts();
        state.config_mut().set_extension(Arc::clone(self));
        DataFrame::new(state, plan)
    }

    /// Why a query has failed with `error`.
    pub fn or(&self, error: impl Into<Failure>) -> Failure {
        let first = self.0.lock().take();
        first.unwrap_or_else(|| error.into())
    }
}

/// `None` marks the end, so that a sender that just vanishes is an error.
type Message = Outcome<Option<RecordBatch>>;

#[pyfunction]
pub fn channel() -> (Sender, Receiver) {
    let (sender, receiver) = mpsc::channel(READ_AHEAD);
    (Sender(sender), Receiver(Mutex::new(Some(receiver))))
}

#[pyclass(frozen, module = "earlyjoin._native")]
pub struct Sender(mpsc::Sender<Message>);

#[pymethods]
impl Sender {
    /// Says whether anyone still reads.
    fn send(&self, py: Python<'_>, batch: PyRef<'_, Batch>) -> PyResult<bool> {
        self.deliver(py, Ok(Some(batch.0.clone())))
    }

    #[pyo3(signature = (error))]
    fn end(&self, py: Python<'_>, error: Option<Bound<'_, PyAny>>) -> PyResult<()> {
        let message = error.map_or(Ok(None), |error| Err(PyErr::from_value(error).into()));
        self.deliver(py, message).map(drop)
    }
}

impl Sender {
    fn deliver(&self, py: Python<'_>, message: Message) -> PyResult<bool> {
        Ok(wait(py, self.0.reserve())?.map(|room| room.send(message)).is_ok())
    }
}

#[pyclass(frozen, module = "earlyjoin._native")]
pub struct Receiver(Mutex<Option<mpsc::Receiver<Message>>>);

#[derive(Clone)]
struct Source {
    name: String,
    schema: SchemaRef,
    open: Arc<Py<PyAny>>,
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

/// `column` in the type of `field`, if that keeps every value.
fn convert(column: &ArrayRef, field: &FieldRef) -> Option<ArrayRef> {
    let converted = cast(column, field.data_type()).ok()?;
    let is_plain = [field.data_type(), &DataType::Null].contains(&column.data_type());
    let comes_back = || cast(&converted, column.data_type()).is_ok_and(|back| *back == **column);
    (is_plain || comes_back()).then_some(converted)
}

impl Source {
    fn failure(&self, problem: impl std::fmt::Display) -> Failure {
        Failure::Plain("DataError", format!("cannot read table '{}': {problem}", self.name))
    }

    fn open(&self) -> Outcome<mpsc::Receiver<Message>> {
        let take = |py: Python<'_>| -> PyResult<_> {
            let receiver = self.open.bind(py).call0()?.cast_into::<Receiver>()?;
            Ok(receiver.get().0.lock().take())
        };
        let receiver = Python::try_attach(take).transpose()?.flatten();
        receiver.ok_or_else(|| self.failure("it is closed"))
    }

    fn conform(&self, batch: &RecordBatch) -> Outcome<RecordBatch> {
        let names = |schema: &Schema| {
            schema.fields().iter().map(|field| field.name().clone()).collect::<Vec<_>>()
        };
        let found = names(batch.schema_ref());
        let expected = names(&self.schema);
        if found != expected {
            return Err(
                self.failure(format!("a batch has the columns {found:?}, not {expected:?}"))
            );
        }
        let column = |(column, field): (&ArrayRef, &FieldRef)| {
            convert(column, field).ok_or_else(|| {
                self.failure(format!(
                    "in a batch, '{}' has values of type {} that do not fit its type {}; \
                     give a wider one with Table(…, schema=…)",
                    field.name(),
                    column.data_type(),
                    field.data_type()
                ))
            })
        };
        let columns = batch.columns().iter().zip(self.schema.fields()).map(column);
        Ok(with_columns(&self.schema, columns.collect::<Outcome<_>>()?, batch.num_rows())?)
    }

    async fn next(&self, receiver: &mut Option<mpsc::Receiver<Message>>) -> Message {
        let receiver = match receiver {
            Some(receiver) => receiver,
            None => receiver.insert(self.open()?),
        };
        let message = receiver.recv().await.ok_or_else(|| self.failure("its thread has died"))?;
        message?.map(|batch| self.conform(&batch)).transpose()
    }
}

impl PartitionStream for Source {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let kept = context.session_config().get_extension::<SourceFailure>().unwrap_or_default();
        let batches = stream::try_unfold((self.clone(), None), move |(source, mut receiver)| {
            let kept = Arc::clone(&kept);
            async move {
                let next: Result<_> = source.next(&mut receiver).await.map_err(|failure| {
                    kept.0.lock().get_or_insert(failure);
                    exec_datafusion_err!("cannot read table '{}'", source.name)
                });
                next.map(|batch| batch.map(|batch| (batch, (source, receiver))))
            }
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches.fuse()))
    }
}
