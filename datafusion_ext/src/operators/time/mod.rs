//! [`TimeJoinExec`], the plan node of an ASOF join or a windowed join.

pub(crate) mod event_time;
pub(crate) mod relay;
pub(crate) mod window;

use std::fmt;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{ScalarValue, Statistics, internal_err, plan_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{LexOrdering, OrderingRequirements, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::projection::{
    EmbeddedProjection, ProjectionExec, try_embed_projection,
};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
    apply_expression_roots,
};
use earlyjoin::{Asof, Direction, EventTime, Join, JoinBuilder, Side, Span, Window};
use futures::FutureExt;

use self::event_time::Lateness;
use self::relay::Remote;
use self::window::{DAY, duration};
use super::join::builder::{ANY_CONDITION, core_builder};
use super::join::keys::KeyedInput;
use super::join::properties::of_binary_join;
use super::join::spec::JoinSpec;
use crate::host::launch::{Launcher, Start};
use crate::host::metrics::RunMetrics;
use crate::host::pacing::paced;
use crate::host::pool::PoolShare;
use crate::host::stream::{BatchStream, core_input, core_output, execute_partitions, from_core};
use crate::{Expr, Plan};

/// How the times of a pair must lie.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub enum Matching {
    /// Each left row gets the nearest right row.
    Asof { direction: Direction, strict: bool, tolerance: Option<ScalarValue> },
    /// The right time less the left one is in this range, in the units that they are stored in.
    Window { lower: i64, upper: i64 },
}

/// A join in time.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct TimeJoinSpec {
    pub join: JoinSpec,
    /// The time of each input. The two have one type.
    pub times: [Expr; 2],
    pub matching: Matching,
    /// For an input each of whose partitions comes in the order of its time, how strictly.
    pub lateness: [Option<Lateness>; 2],
}

/// An ASOF join, or a join that forgets rows as their window passes. It reads all partitions of its
/// inputs itself. Its metrics are those of [`crate::EarlyJoinExec`], and `late_rows`.
pub struct TimeJoinExec {
    spec: TimeJoinSpec,
    partitions: usize,
    properties: Arc<PlanProperties>,
    pub(crate) metrics: RunMetrics,
    launcher: Launcher,
    /// Who joins the rows that it reads, if it does not do that itself.
    remote: Option<Arc<dyn Remote>>,
}

impl TimeJoinExec {
    /// The node for `spec`, with so many output partitions.
    pub fn try_new(spec: TimeJoinSpec, partitions: usize) -> Result<Self> {
        let is_open =
            spec.join.inputs[1].boundedness().is_unbounded() && spec.lateness[1].is_none();
        let emission = if is_open { EmissionType::Final } else { EmissionType::Incremental };
        let properties = of_binary_join(&spec.join, ANY_CONDITION, partitions)?;
        let properties = Arc::new(properties.with_emission_type(emission));
        let (metrics, launcher) = Default::default();
        let exec = Self { spec, partitions, properties, metrics, launcher, remote: None };
        // A wrong type is then an error of the plan, and not of its execution.
        let refusal = exec.builder(&TaskContext::default())?.0.build().err();
        match refusal {
            Some(earlyjoin::Error::Invalid(message)) => Err(plan_datafusion_err!("{message}")),
            Some(other) => Err(from_core(other)),
            None => Ok(exec),
        }
    }

    /// What it joins.
    pub fn spec(&self) -> &TimeJoinSpec {
        &self.spec
    }

    /// The name of its algorithm.
    pub fn algorithm(&self) -> &'static str {
        match self.spec.matching {
            Matching::Asof { .. } => "asof",
            Matching::Window { .. } => "windowed",
        }
    }

    /// A copy with `change` applied to its join. The copy shares the counters.
    pub(crate) fn edited(&self, change: impl FnOnce(&mut TimeJoinSpec)) -> Result<Self> {
        let mut spec = self.spec.clone();
        change(&mut spec);
        let metrics = self.metrics.clone();
        let remote = self.remote.clone();
        Ok(Self { metrics, remote, ..Self::try_new(spec, self.partitions)? })
    }

    /// A copy that only reads its inputs, and leaves the joining to `remote`.
    pub fn with_remote(&self, remote: Arc<dyn Remote>) -> Result<Self> {
        Ok(Self { remote: Some(remote), ..self.edited(|_| {})? })
    }

    /// The core's builder, but for its memory, and the inputs as it takes them.
    pub(crate) fn builder(&self, context: &TaskContext) -> Result<(JoinBuilder, [KeyedInput; 2])> {
        self.builder_with(context, |side, column| {
            self.spec.lateness[side as usize].as_ref().map(|lateness| lateness.event_time(column))
        })
    }

    /// The same, with the `event_time` of each input and its time column.
    pub(crate) fn builder_with(
        &self,
        context: &TaskContext,
        event_time: impl Fn(Side, usize) -> Option<EventTime>,
    ) -> Result<(JoinBuilder, [KeyedInput; 2])> {
        let TimeJoinSpec { join, times, matching, .. } = &self.spec;
        let mut keyed = KeyedInput::both(join)?;
        let columns = [keyed[0].column_for(&times[0])?, keyed[1].column_for(&times[1])?];
        let mut builder = core_builder(join, &keyed, ANY_CONDITION, context);
        builder = match matching {
            Matching::Asof { direction, strict, tolerance } => {
                let asof = Asof::new(columns[0], *direction, columns[1]).strict(*strict);
                builder.asof(tolerance.iter().try_fold(asof, |asof, value| {
                    span(value).map(|tolerance| asof.tolerance(tolerance))
                })?)
            }
            Matching::Window { lower, upper } => {
                let window = Window::new(columns[0], columns[1]);
                builder.window(window.before(-Span::ticks(*lower)).after(Span::ticks(*upper)))
            }
        };
        for (side, column) in Side::BOTH.into_iter().zip(columns) {
            if let Some(event_time) = event_time(side, column) {
                builder = builder.event_time(side, event_time);
            }
        }
        Ok((builder, keyed))
    }

    /// The core's join, with its share of the memory and the cores.
    pub(crate) fn with_resources(
        &self,
        builder: JoinBuilder,
        context: &TaskContext,
    ) -> Result<Join> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let pool = PoolShare::register(context.memory_pool(), self.partitions);
        builder.memory_pool(pool).threads(cores.min(self.partitions)).build().map_err(from_core)
    }

    /// The partitions of each input, as the core takes them.
    pub(crate) fn inputs(
        &self,
        keyed: &[KeyedInput; 2],
        context: &Arc<TaskContext>,
    ) -> Result<[Vec<BatchStream>; 2]> {
        let streams = |side: usize| -> Result<Vec<_>> {
            let input = &self.spec.join.inputs[side];
            let streams = paced(input, execute_partitions(input, context)?).into_iter();
            Ok(streams.map(|batches| core_input(keyed[side].adapt(batches))).collect())
        };
        Ok([streams(0)?, streams(1)?])
    }

    fn prepare(&self, context: &Arc<TaskContext>) -> Result<Start> {
        if let Some(remote) = self.remote.clone() {
            let events = self.relay(context)?;
            let context = Arc::clone(context);
            return Ok(async move { Ok(vec![remote.run(events, &context)]) }.boxed());
        }
        let (builder, keyed) = self.builder(context)?;
        let core = self.with_resources(builder, context)?;
        let outputs = self.partitions;
        self.metrics.add(core.metrics());
        let [left, right] = self.inputs(&keyed, context)?;
        let start = move |_: &mut Context<'_>| {
            let outputs = core.stream_partitions(left, right, outputs).map_err(from_core)?;
            Ok(outputs.into_iter().map(core_output).collect())
        };
        Ok(futures::future::lazy(start).boxed())
    }
}

/// A tolerance as the core takes it.
fn span(value: &ScalarValue) -> Result<Span> {
    let number = |to: DataType| value.cast_to(&to).ok().filter(|_| value.data_type().is_numeric());
    let span = match (duration(value), number(DataType::Int64), number(DataType::Float64)) {
        (Some((0, days, nanos)), ..) => {
            let nanos = i128::from(days) * DAY + nanos;
            let seconds = nanos.abs() / 1_000_000_000;
            let rest = nanos.abs() % 1_000_000_000;
            let span = Span::from(Duration::new(seconds as u64, rest as u32));
            Some(if nanos < 0 { -span } else { span })
        }
        (_, Some(ScalarValue::Int64(whole)), _) if value.data_type().is_integer() => {
            whole.map(Span::from)
        }
        (_, _, Some(ScalarValue::Float64(number))) => number.map(Span::from),
        _ => None,
    };
    span.ok_or_else(|| {
        plan_datafusion_err!("a tolerance is a number, or an interval without months, not {value}")
    })
}

impl fmt::Debug for TimeJoinExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for TimeJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let TimeJoinSpec { join, times: [left, right], matching, lateness } = &self.spec;
        let mut parts = vec![format!("algorithm={}", self.algorithm())];
        parts.extend(join.explain(&self.schema()));
        parts.push(format!("times=({left}, {right})"));
        match matching {
            Matching::Asof { direction, strict, tolerance } => {
                parts.push(format!("direction={direction:?}, strict={strict}"));
                parts.extend(tolerance.iter().map(|tolerance| format!("tolerance={tolerance}")));
            }
            Matching::Window { lower, upper } => parts.push(format!("window=[{lower}, {upper}]")),
        }
        for (side, lateness) in Side::BOTH.iter().zip(lateness) {
            parts.extend(
                lateness.iter().map(|lateness| format!("{side}_lateness={}", lateness.span)),
            );
        }
        parts.extend(self.remote.iter().map(|remote| format!("workers={}", remote.workers())));
        match format {
            DisplayFormatType::TreeRender => f.write_str(&parts.join("\n")),
            _ => write!(f, "TimeJoinExec: {}", parts.join(", ")),
        }
    }
}

impl EmbeddedProjection for TimeJoinExec {
    fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        self.edited(|spec| spec.join.projection = projection)
    }
}

impl ExecutionPlan for TimeJoinExec {
    fn name(&self) -> &str {
        "TimeJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.spec.join.inputs.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 2]
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let required = |(time, lateness): (&Expr, &Option<Lateness>)| {
            let order = PhysicalSortExpr::new(Arc::clone(time), lateness.as_ref()?.order?);
            LexOrdering::new([order]).map(OrderingRequirements::from)
        };
        self.spec.times.iter().zip(&self.spec.lateness).map(required).collect()
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(
            self.spec.join.expressions().into_iter().chain(self.spec.times.clone()),
            f,
        )
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let Ok(inputs) = <[Plan; 2]>::try_from(children) else {
            return internal_err!("TimeJoinExec takes 2 inputs");
        };
        Ok(Arc::new(self.edited(|spec| spec.join.inputs = inputs)?))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if partition >= self.partitions {
            return internal_err!("TimeJoinExec has no partition {partition}");
        }
        self.launcher.execute(partition, self.partitions, self.schema(), || self.prepare(&context))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        let own = self.metrics.snapshot();
        let Some(mut all) = self.remote.as_ref().map(|remote| remote.metrics()) else {
            return Some(own);
        };
        let late = own.iter().filter(|metric| metric.value().name() == "late_rows");
        late.for_each(|metric| all.push(Arc::clone(metric)));
        Some(all)
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None), ChildStats::At(None)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let unknown = Statistics::new_unknown(&self.schema());
        Ok(Arc::new(match (&self.spec.matching, args.partition()) {
            (Matching::Asof { .. }, None) => unknown.with_num_rows(inputs[0].num_rows.to_inexact()),
            _ => unknown,
        }))
    }

    fn try_swapping_with_projection(&self, projection: &ProjectionExec) -> Result<Option<Plan>> {
        match self.spec.join.projection {
            Some(_) => Ok(None),
            None => try_embed_projection(projection, self),
        }
    }
}
