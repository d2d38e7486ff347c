//! Describes a join, checks the description, and starts it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::Stream;

use super::event_time::{Timed, Timing};
use super::launch::{Launch, launch_accessors};
use super::settings::resource_settings;
use crate::condition::Condition;
use crate::error::Result;
use crate::join;
use crate::join::progressive::pipelined::PipelinedJoin;
use crate::join::shared::{BinaryJoin, JoinContext};
use crate::metrics::Metrics;
use crate::operator::{Resources, Workspace};
use crate::output::JoinPlan;
use crate::runtime::{BoxError, Event, InputStream, JoinStream, PushJoin, boxed};
use crate::side::{Both, Side};
use crate::spec::{Algorithm, JoinSpec, JoinType, PmsjOptions, Residual};

/// The settings of a [`Join`].
#[derive(Debug)]
#[must_use]
pub struct JoinBuilder {
    spec: JoinSpec,
    algorithm: Option<Algorithm>,
    resources: Resources,
    threads: Option<usize>,
    pub(super) timing: Timing,
}

impl JoinBuilder {
    /// Requires left column `left` to equal right column `right`. Call it again for a composite
    /// key.
    pub fn on(mut self, left: usize, right: usize) -> Self {
        self.spec.keys.push(Both([left, right]));
        self
    }

    /// Requires `condition`, beside any keys and other conditions.
    ///
    /// ```
    /// use earlyjoin::Join;
    /// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
    /// use earlyjoin::condition::{Interval, Overlap};
    ///
    /// let events = record_batch!(("at", Int64, [5]))?;
    /// let shifts = record_batch!(("from", Int64, [0]), ("to", Int64, [8]))?;
    /// let during = Overlap::new(Interval::point(0), Interval::new(0, 1).open_end());
    /// let join = Join::builder(events.schema(), shifts.schema()).condition(during).build()?;
    /// # Ok::<(), earlyjoin::Error>(())
    /// ```
    pub fn condition(mut self, condition: impl Condition + 'static) -> Self {
        self.spec.conditions.push(Arc::new(condition));
        self
    }

    /// Which rows to return. The default is an inner join.
    pub fn join_type(mut self, join_type: JoinType) -> Self {
        self.spec.join_type = join_type;
        self
    }

    /// Whether a null key matches a null key. By default it matches nothing.
    pub fn null_equals_null(mut self, equal: bool) -> Self {
        self.spec.null_equals_null = equal;
        self
    }

    /// A further condition on the pairs.
    pub fn residual(mut self, residual: Residual) -> Self {
        self.spec.residual = Some(residual);
        self
    }

    /// The output columns, as positions in the full output: the left columns and then the right
    /// ones, or for a semi, anti or mark join those of its one side and then the mark. It may be
    /// empty.
    pub fn projection(mut self, columns: impl IntoIterator<Item = usize>) -> Self {
        self.spec.projection = Some(columns.into_iter().collect());
        self
    }

    /// The algorithm. The default is `progressive-hash`, or `progressive-sweep` if there is a
    /// condition.
    pub fn algorithm(mut self, algorithm: Algorithm) -> Self {
        self.algorithm = Some(algorithm);
        self
    }

    /// The variant of `pmsj` to run, if that is the algorithm.
    pub fn pmsj_options(mut self, options: PmsjOptions) -> Self {
        self.spec.pmsj = options;
        self
    }

    resource_settings!();

    /// About how many rows an input has. It steers the order of work, and may be wrong.
    pub fn expected_rows(mut self, side: Side, rows: u64) -> Self {
        self.spec.expected_rows[side] = Some(rows);
        self
    }

    /// The most tasks that a streaming join runs. The default is one for each thread of the
    /// runtime.
    pub fn threads(mut self, threads: usize) -> Self {
        self.threads = Some(threads);
        self
    }

    /// Checks the settings.
    pub fn build(self) -> Result<Join> {
        self.resources.errors.apply(self.check())
    }

    /// The same join with one input as a table. It ignores the algorithm and the threads.
    #[doc(hidden)]
    pub fn build_pipelined(mut self) -> Result<PipelinedJoin> {
        // This algorithm takes any join, and tests the conditions pair by pair, as a probe does.
        self.spec.algorithm = Algorithm::BlockNestedLoop;
        let plan = Arc::new(JoinPlan::new(&self.spec)?);
        Ok(PipelinedJoin::new(&self.spec, plan, &self.resources.checked()?))
    }

    /// Counts in `metrics`, which an earlier attempt at this join has started.
    #[doc(hidden)]
    pub fn continuing(mut self, metrics: Metrics) -> Self {
        self.resources.metrics = metrics;
        self
    }

    /// Says that the reader needs all rows before it can go on. That affects only speed.
    #[doc(hidden)]
    pub fn without_early_rows(mut self) -> Self {
        self.spec.wants_early_rows = false;
        self
    }

    /// Returns rows of partial `totals` over the result, in place of its rows.
    #[doc(hidden)]
    pub fn totals(mut self, totals: Vec<crate::spec::Total>) -> Self {
        self.spec.totals = totals;
        self
    }

    fn check(self) -> Result<Join> {
        let Self { mut spec, algorithm, resources, threads, timing } = self;
        if let Some(timed) = timing.check(&spec)? {
            // This name accepts any join, and asks for no column beside those that the output reads.
            spec.algorithm = Algorithm::BlockNestedLoop;
            let output = JoinPlan::new(&spec)?.schema;
            let launch = Launch::new(spec.schemas.0.to_vec(), output, resources)?;
            return Ok(Join { spec, launch: launch.parallel(threads)?, timed: Some(timed) });
        }
        let usual = if spec.conditions.is_empty() {
            Algorithm::ProgressiveHash
        } else {
            Algorithm::ProgressiveSweep
        };
        spec.algorithm = algorithm.unwrap_or(usual);
        let output = JoinPlan::new(&spec)?.schema;
        let threads = if spec.is_parallel() { threads } else { Some(threads.unwrap_or(1).min(1)) };
        let launch = Launch::new(spec.schemas.0.to_vec(), output, resources)?.parallel(threads)?;
        Ok(Join { spec, launch, timed: None })
    }
}

/// A checked join, ready to run once.
///
/// ```
/// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
/// use earlyjoin::{Join, JoinType};
///
/// let users = record_batch!(("id", Int64, [1]), ("name", Utf8, ["Ada"]))?;
/// let visits = record_batch!(("user", Int64, [1]))?;
/// let join = Join::builder(users.schema(), visits.schema())
///     .on(0, 0)
///     .join_type(JoinType::LeftSemi)
///     .projection([1])
///     .memory_limit(128 << 20)
///     .build()?;
/// assert_eq!(join.schema().field(0).name(), "name");
/// # Ok::<(), earlyjoin::Error>(())
/// ```
#[derive(Debug)]
pub struct Join {
    pub(super) spec: JoinSpec,
    pub(super) launch: Launch,
    pub(super) timed: Option<Timed>,
}

impl Join {
    /// Starts to describe a join of inputs with these schemas.
    pub fn builder(left: SchemaRef, right: SchemaRef) -> JoinBuilder {
        JoinBuilder {
            spec: JoinSpec::new(left, right),
            algorithm: None,
            resources: Resources::default(),
            threads: None,
            timing: Timing::default(),
        }
    }

    launch_accessors!();

    /// Whether the rows will come in ascending order of their keys, with null keys first. That
    /// holds for an inner join on equal keys alone, by `sort-merge` or by `pmsj` with a sorted
    /// result.
    pub fn is_sorted(&self) -> bool {
        self.spec.is_sorted()
    }

    /// Runs the join on the caller's thread. See [`PushJoin`] for an example.
    pub fn start(self) -> Result<PushJoin> {
        match &self.timed {
            Some(timed) => self.launch.start(|workspace| timed.operators(&self.spec, workspace)),
            None => self.launch.start(|workspace| operators(&self.spec, workspace)),
        }
    }

    /// Runs the join over two streams, on the current Tokio runtime. A stalled input never blocks
    /// the other, and dropping the result stops the work.
    ///
    /// ```
    /// use earlyjoin::Join;
    /// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
    /// use futures::{StreamExt, stream};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), earlyjoin::Error> {
    /// let left = record_batch!(("k", Int64, [1, 2]));
    /// let right = record_batch!(("k", Int64, [2, 3]));
    /// let schema = left.as_ref().unwrap().schema();
    /// let join = Join::builder(schema.clone(), schema).on(0, 0).build()?;
    ///
    /// // Neither input ever ends, and the match comes out all the same.
    /// let endless = |batch| stream::iter([batch]).chain(stream::pending());
    /// let mut rows = join.stream(endless(left), endless(right))?;
    /// assert_eq!(rows.next().await.unwrap()?.num_rows(), 1);
    /// # Ok(()) }
    /// ```
    pub fn stream<L, R, E, F>(self, left: L, right: R) -> Result<JoinStream>
    where
        L: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        R: Stream<Item = Result<RecordBatch, F>> + Send + 'static,
        E: Into<BoxError> + 'static,
        F: Into<BoxError> + 'static,
    {
        Ok(self.stream_partitions([left], [right], 1)?.swap_remove(0))
    }

    /// Like [`Self::stream`], for inputs that come in any number of partitions, split in any way.
    /// Each batch goes to whichever of the `outputs` asks first, so it is fine to read only some.
    pub fn stream_partitions<L, R, E, F>(
        self,
        left: impl IntoIterator<Item = L>,
        right: impl IntoIterator<Item = R>,
        outputs: usize,
    ) -> Result<Vec<JoinStream>>
    where
        L: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        R: Stream<Item = Result<RecordBatch, F>> + Send + 'static,
        E: Into<BoxError> + 'static,
        F: Into<BoxError> + 'static,
    {
        self.spawn(vec![boxed(left), boxed(right)], outputs)
    }

    /// Like [`Self::stream`], for inputs that announce watermarks between their batches. That lets
    /// the join go on while an input with an [event time](crate::EventTime) is idle.
    pub fn stream_events<L, R, E, F>(self, left: L, right: R) -> Result<JoinStream>
    where
        L: Stream<Item = Result<Event, E>> + Send + 'static,
        R: Stream<Item = Result<Event, F>> + Send + 'static,
        E: Into<BoxError> + 'static,
        F: Into<BoxError> + 'static,
    {
        Ok(self.spawn(vec![boxed([left]), boxed([right])], 1)?.swap_remove(0))
    }

    fn spawn(self, inputs: Vec<Vec<InputStream>>, outputs: usize) -> Result<Vec<JoinStream>> {
        let Self { spec, launch, timed } = self;
        match timed {
            Some(timed) => launch.stream(|space| timed.operators(&spec, space), inputs, outputs),
            None => launch.stream(|workspace| operators(&spec, workspace), inputs, outputs),
        }
    }
}

fn operators(spec: &JoinSpec, workspace: &Arc<Workspace>) -> Result<Vec<BinaryJoin>> {
    if spec.is_partitioned() && workspace.workers > 1 {
        return join::start_partitioned(spec, workspace);
    }
    let context = JoinContext::new(spec, workspace)?;
    let algorithms = join::start(spec.algorithm, &context);
    Ok(algorithms.into_iter().map(|algorithm| BinaryJoin::new(&context, algorithm)).collect())
}
