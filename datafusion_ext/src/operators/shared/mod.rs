//! The plan nodes of shared tables: [`WithExec`] defines them, and [`SharedExec`] reads one.
//!
//! The two know each other only by the number of a table. Each run of a `WithExec` makes a
//! [`Buffer`] for each table, and hands those down in the task context.

mod buffer;

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{HashMap, Statistics, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, SchedulingType};
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet, SpillMetrics};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties,
};
use futures::stream;
use parking_lot::Mutex;

use self::buffer::{Buffer, Reader, Readers};
use crate::host::stream::make_batch;
use crate::{Expr, Plan};

/// The buffers of the tables in scope, by their numbers.
#[derive(Clone, Default)]
struct Scope(HashMap<usize, Arc<Buffer>>);

/// Returns the rows of its first child. Each further child defines a table, which the first child
/// and the later definitions may read.
#[derive(Debug)]
pub struct WithExec {
    children: Vec<Plan>,
    numbers: Vec<usize>,
    /// The context of the current run, and how many partitions have yet to take it.
    run: Mutex<Option<(Arc<TaskContext>, usize)>>,
}

impl WithExec {
    /// `body` with `tables`, each of which is a number and a definition.
    pub fn above(body: Plan, tables: impl IntoIterator<Item = (usize, Plan)>) -> Plan {
        let (numbers, mut children): (Vec<_>, Vec<_>) = tables.into_iter().unzip();
        children.insert(0, body);
        Arc::new(Self { children, numbers, run: Mutex::new(None) })
    }

    /// The number and the definition of each table.
    pub fn tables(&self) -> impl Iterator<Item = (usize, &Plan)> {
        self.numbers.iter().copied().zip(&self.children[1..])
    }

    /// Who reads each table, and the metrics of the one among them that reports its spills.
    fn readers(&self) -> HashMap<usize, (Readers, &ExecutionPlanMetricsSet)> {
        let mut readers = HashMap::new();
        let mut pending: Vec<_> = self.children.iter().map(|child| (child, false)).collect();
        while let Some((node, repeats)) = pending.pop() {
            if let Some(shared) = node.downcast_ref::<SharedExec>() {
                let first = (Readers::default(), &shared.metrics);
                let (table, _) = readers.entry(shared.number).or_insert(first);
                table.nodes += 1;
                table.partitions = node.output_partitioning().partition_count();
                table.repeats |= repeats;
            }
            let reruns = node.is::<RecursiveQueryExec>() || node.is::<NestedLoopJoinExec>();
            pending.extend(node.children().into_iter().map(|child| (child, repeats || reruns)));
        }
        readers
    }

    /// `context`, with a new buffer for each table.
    fn start(&self, context: &Arc<TaskContext>) -> Arc<TaskContext> {
        let readers = self.readers();
        let outer = context.session_config().get_extension::<Scope>();
        let mut scope = outer.map(Arc::unwrap_or_clone).unwrap_or_default();
        let mut context = Arc::clone(context);
        for (number, definition) in self.tables() {
            let Some(&(readers, metrics)) = readers.get(&number) else { continue };
            let metrics = SpillMetrics::new(metrics, 0);
            let buffer =
                Buffer::new(Arc::clone(definition), Arc::clone(&context), readers, metrics);
            scope.0.insert(number, Arc::new(buffer));
            context = Arc::new(TaskContext::new(
                context.task_id(),
                context.session_id(),
                context.session_config().clone().with_extension(Arc::new(scope.clone())),
                context.scalar_functions().clone(),
                context.higher_order_functions().clone(),
                context.aggregate_functions().clone(),
                context.window_functions().clone(),
                context.runtime_env(),
            ));
        }
        context
    }
}

impl DisplayAs for WithExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if format == DisplayFormatType::TreeRender { "" } else { "WithExec: " };
        write!(f, "{name}tables={:?}", self.numbers)
    }
}

impl ExecutionPlan for WithExec {
    fn name(&self) -> &str {
        "WithExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.children[0].properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.children.iter().collect()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        (0..self.children.len()).map(|child| child == 0).collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let body = children.remove(0);
        Ok(Self::above(body, self.numbers.iter().copied().zip(children)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let body = &self.children[0];
        let partitions = body.output_partitioning().partition_count();
        let mut run = self.run.lock();
        let (context, waiting) = run.take().unwrap_or_else(|| (self.start(&context), partitions));
        *run = (waiting > 1).then(|| (Arc::clone(&context), waiting - 1));
        drop(run);
        body.execute(partition, context)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        let request = |child| ChildStats::At(partition.filter(|_| child == 0));
        (0..self.children.len()).map(request).collect()
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }
}

/// Returns the rows of a table that a [`WithExec`] above it defines, in no order.
#[derive(Debug, Clone)]
pub struct SharedExec {
    /// The number of the table.
    pub number: usize,
    /// Whether the definition reads a stream or a network.
    pub(crate) may_stall: bool,
    /// Whether it reads a stream.
    pub(crate) reads_stream: bool,
    statistics: Arc<Statistics>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl SharedExec {
    /// A reader of table `number`, which calls the columns of `definition` as `schema` does.
    pub fn try_new(
        number: usize,
        definition: &Plan,
        schema: SchemaRef,
        partitions: usize,
    ) -> Result<Self> {
        let statistics =
            StatisticsContext::new().compute(definition.as_ref(), &StatisticsArgs::new())?;
        let boundedness = match definition.boundedness() {
            Boundedness::Bounded => Boundedness::Bounded,
            _ => Boundedness::Unbounded { requires_infinite_memory: false },
        };
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(partitions),
            definition.pipeline_behavior(),
            boundedness,
        );
        Ok(Self {
            number,
            may_stall: false,
            reads_stream: false,
            statistics: Arc::new(Statistics::clone(&statistics).to_inexact()),
            properties: Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative)),
            metrics: ExecutionPlanMetricsSet::new(),
        })
    }
}

impl DisplayAs for SharedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if format == DisplayFormatType::TreeRender { "" } else { "SharedExec: " };
        write!(f, "{name}table={}", self.number)
    }
}

impl ExecutionPlan for SharedExec {
    fn name(&self) -> &str {
        "SharedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let scope = context.session_config().get_extension::<Scope>().unwrap_or_default();
        let missing = || internal_datafusion_err!("a shared subquery runs without its definition");
        let buffer = scope.0.get(&self.number).ok_or_else(missing)?;
        let start = (Reader::new(Arc::clone(buffer), partition), self.schema());
        let batches = stream::try_unfold(start, |(mut reader, schema)| async move {
            let Some((columns, rows)) = reader.read().await? else { return Ok(None) };
            let batch = make_batch(&schema, columns, rows)?;
            Ok(Some((batch, (reader, schema))))
        });
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        arguments: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(match arguments.partition() {
            None => Arc::clone(&self.statistics),
            Some(_) => Arc::new(Statistics::new_unknown(&self.schema())),
        })
    }
}
