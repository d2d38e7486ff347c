//! A planned query, which runs once for each of its readers.

use std::future::poll_fn;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::common::DFSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_plan::displayable;
use datafusion::physical_plan::streaming::StreamingTableExec;
use earlyjoin_cli::internals::ParquetFile;
use earlyjoin_sources::internals::{Prepared, column_names};
use futures::FutureExt;
use parking_lot::Mutex;
use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;

use crate::batch::{Batch, Capsule, export_stream};
use crate::error::{Failure, Outcome};
use crate::run::{Plan, QueryRun, Record, closed};
use crate::runtime::{SIGNAL_INTERVAL, wait};

/// How long a display waits for more rows: after its first, or at all if a source may never send any.
const DISPLAY_WAIT: Duration = Duration::from_secs(1);

static QUERIES: Mutex<Vec<Weak<Shared>>> = Mutex::new(Vec::new());

/// Closes every query, and gives their spill folders.
pub fn close_all() -> Vec<PathBuf> {
    let queries = std::mem::take(&mut *QUERIES.lock());
    let open = queries.iter().filter_map(|query| query.upgrade()?.close());
    open.filter_map(|prepared| Some(prepared.session.spill_folder()?.into())).collect()
}

/// A run, until it is closed or has failed.
type Slot = Mutex<Option<QueryRun>>;

struct State {
    prepared: Prepared,
    /// The plan that was made to check the query, which its first run uses.
    plan: Option<Plan>,
    /// A run that a display has begun on a stream. The next reader goes on with it, and loses no row.
    begun: Option<Arc<Slot>>,
    runs: Vec<Weak<Slot>>,
}

struct Shared {
    schema: SchemaRef,
    plan: String,
    reads_stream: bool,
    /// `None` once the query is closed.
    state: Mutex<Option<State>>,
    latest: Mutex<Option<Arc<Mutex<Record>>>>,
}

impl Shared {
    fn start(&self) -> Outcome<Arc<Slot>> {
        let mut state = self.state.lock();
        let State { prepared, plan, begun, runs } = state.as_mut().ok_or_else(closed)?;
        if let Some(begun) = begun.take() {
            return Ok(begun);
        }
        let run = QueryRun::start(prepared.clone(), plan.take(), Arc::clone(&self.schema))?;
        *self.latest.lock() = Some(Arc::clone(&run.record));
        let slot = Arc::new(Mutex::new(Some(run)));
        runs.retain(|run| run.strong_count() > 0);
        runs.push(Arc::downgrade(&slot));
        Ok(slot)
    }

    fn close(&self) -> Option<Prepared> {
        let state = self.state.lock().take()?;
        state.runs.iter().filter_map(Weak::upgrade).for_each(|slot| stop(&slot));
        Some(state.prepared)
    }
}

fn stop(slot: &Slot) {
    let run = slot.lock().take();
    drop(run);
}

fn poll(slot: &Slot, context: &mut Context<'_>) -> Poll<Outcome<Option<RecordBatch>>> {
    slot.lock().as_mut().map_or_else(|| Poll::Ready(Err(closed())), |run| run.poll_next(context))
}

/// The next batch. A failure or Ctrl-C stops the run, whoever still holds it.
fn next(py: Python<'_>, slot: &Slot) -> Outcome<Option<RecordBatch>> {
    let next = wait(py, poll_fn(|context| poll(slot, context))).map_err(Failure::from);
    next.flatten().inspect_err(|_| stop(slot))
}

#[pyclass(frozen, module = "earlyjoin._native")]
pub struct Query(Arc<Shared>);

impl Query {
    pub async fn new(prepared: Prepared) -> Outcome<Self> {
        let Prepared { session, sql, frame } = &prepared;
        let plan = session.physical_plan(frame.clone()).await;
        let plan = plan.map_err(|error| session.diagnose(sql, error))?;
        let typed = plan.schema();
        let fields = typed.fields().iter().zip(column_names(frame.schema()));
        let fields =
            fields.map(|(field, name)| field.as_ref().clone().with_name(name).with_nullable(true));
        let text = displayable(plan.as_ref()).indent(false).to_string();
        let shared = Arc::new(Shared {
            schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())),
            plan: text,
            reads_stream: plan.exists(|node| Ok(node.is::<StreamingTableExec>()))?,
            state: Mutex::new(Some(State {
                prepared,
                plan: Some(plan),
                begun: None,
                runs: vec![],
            })),
            latest: Mutex::default(),
        });
        let mut queries = QUERIES.lock();
        queries.retain(|query| query.strong_count() > 0);
        queries.push(Arc::downgrade(&shared));
        Ok(Self(shared))
    }
}

#[pymethods]
impl Query {
    fn empty(&self) -> Batch {
        Batch(RecordBatch::new_empty(Arc::clone(&self.0.schema)))
    }

    fn plan(&self) -> String {
        self.0.plan.clone()
    }

    /// The plan with its counters and the report, of the latest run.
    fn record(&self) -> Option<(String, String)> {
        let latest = self.0.latest.lock().clone()?;
        latest.lock().describe()
    }

    fn read(&self) -> Outcome<Reader> {
        Ok(Reader { run: self.0.start()?, _query: Arc::clone(&self.0) })
    }

    #[pyo3(signature = (requested))]
    fn stream<'py>(
        &self,
        py: Python<'py>,
        requested: Option<Capsule<'py>>,
    ) -> PyResult<Capsule<'py>> {
        let export = Export { query: Arc::clone(&self.0), run: None, checked: Instant::now() };
        export_stream(py, &self.0.schema, export, requested)
    }

    /// Up to so many `rows` from the start, and whether they are all.
    fn first_rows(&self, py: Python<'_>, rows: usize) -> Outcome<(Batch, bool)> {
        let slot = self.0.start()?;
        let mut first = Vec::new();
        let mut began = self.0.reads_stream.then(Instant::now);
        let has_ended = wait(
            py,
            poll_fn(|context| {
                loop {
                    if first.iter().map(RecordBatch::num_rows).sum::<usize>() > rows {
                        return Poll::Ready(Ok(false));
                    }
                    match poll(&slot, context) {
                        Poll::Ready(Ok(Some(batch))) => first.push(batch),
                        Poll::Ready(end) => return Poll::Ready(end.map(|_| true)),
                        Poll::Pending if began.is_some_and(|at| at.elapsed() > DISPLAY_WAIT) => {
                            return Poll::Ready(Ok(false));
                        }
                        Poll::Pending => return Poll::Pending,
                    }
                    began.get_or_insert_with(Instant::now);
                }
            }),
        )??;
        let heads: Vec<_> =
            first.iter().map(|batch| batch.slice(0, rows.min(batch.num_rows()))).collect();
        let shown = concat_batches(&self.0.schema, &heads)?;
        if self.0.reads_stream
            && let Some(state) = &mut *self.0.state.lock()
        {
            if let Some(run) = &mut *slot.lock() {
                first.into_iter().rev().for_each(|batch| run.ahead.push_front(batch));
            }
            state.begun = Some(slot);
        }
        Ok((Batch(shown.slice(0, rows.min(shown.num_rows()))), has_ended))
    }

    fn write_parquet(&self, py: Python<'_>, path: PathBuf) -> Outcome<usize> {
        let failure = Failure::shared("StorageError");
        let inputs = self.0.state.lock().as_ref().ok_or_else(closed)?.prepared.local_files();
        let schema = DFSchema::try_from(Arc::clone(&self.0.schema))?;
        let mut file =
            py.detach(|| ParquetFile::create(&path, &schema, &inputs)).map_err(&failure)?;
        let slot = self.0.start()?;
        let mut rows = 0;
        while let Some(batch) = next(py, &slot)? {
            py.detach(|| file.write(&batch)).map_err(&failure)?;
            rows += batch.num_rows();
        }
        py.detach(|| file.finish()).map_err(&failure)?;
        Ok(rows)
    }

    fn close(&self) {
        self.0.close();
    }
}

/// The batches of one run.
#[pyclass(frozen, module = "earlyjoin._native")]
pub struct Reader {
    run: Arc<Slot>,
    /// Keeps the run where the interpreter's end finds it.
    _query: Arc<Shared>,
}

#[pymethods]
impl Reader {
    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Batch>> {
        Ok(next(py, &self.run)?.map(Batch))
    }
}

/// A run that another library reads, on any thread and with or without the GIL. It starts with the
/// first batch, since some libraries take a stream only to see its schema.
struct Export {
    query: Arc<Shared>,
    run: Option<Arc<Slot>>,
    /// When signals were last looked for.
    checked: Instant,
}

impl Export {
    fn read(&mut self) -> Outcome<Option<RecordBatch>> {
        let slot = match &self.run {
            Some(slot) => slot,
            None => self.run.insert(self.query.start()?),
        };
        if self.checked.elapsed() < SIGNAL_INTERVAL
            && let Some(ready) = poll_fn(|context| poll(slot, context)).now_or_never()
        {
            return ready.inspect_err(|_| stop(slot));
        }
        self.checked = Instant::now();
        // The caller may hold the GIL, which can be let go only by taking it first.
        Python::try_attach(|py| next(py, slot)).unwrap_or_else(|| Err(closed()))
    }
}

impl Iterator for Export {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose().map(|batch| {
            batch.map_err(|failure| {
                let text = Python::try_attach(|py| describe(py, failure.into()));
                ArrowError::ExternalError(text.unwrap_or("Python is shutting down".into()).into())
            })
        })
    }
}

/// A C stream carries only the text of an error. Ctrl-C is made to happen again, so that the caller
/// gets it as itself when the other library returns.
fn describe(py: Python<'_>, error: PyErr) -> String {
    if error.is_instance_of::<PyKeyboardInterrupt>(py) {
        // SAFETY: this call takes no argument, and may be made from any thread.
        unsafe { pyo3::ffi::PyErr_SetInterrupt() };
        return "KeyboardInterrupt".into();
    }
    error.to_string().replace('\0', "\\0")
}
