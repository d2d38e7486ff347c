//! The plan node for every job that leaves the rows of its one input as they are.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, FilterDescription, FilterPushdownPhase,
};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use crate::{Expr, Plan};

/// What a [`PassThroughExec`] is for. By default it changes nothing.
pub trait PassThrough: fmt::Debug + Send + Sync + 'static {
    /// The name of the node in `EXPLAIN`.
    fn name(&self) -> &'static str;

    /// What `EXPLAIN` shows after the name.
    fn details(&self) -> Option<String> {
        None
    }

    /// The properties that the node declares above `input`.
    fn properties(&self, input: &Plan) -> Result<Arc<PlanProperties>> {
        Ok(Arc::clone(input.properties()))
    }

    /// Whether the node declares every ordering of its input, so that a sort may move below it.
    fn declares_input_order(&self) -> bool {
        true
    }

    /// Whether the node vouches for the exact statistics of its input.
    fn keeps_exact_statistics(&self) -> bool {
        true
    }

    /// A filter that reads a column with one of these names is not pushed below the node.
    fn unfilterable_names(&self, _input: &Plan) -> HashSet<String> {
        HashSet::new()
    }

    /// Whether a copy of the plan can do without the node. It then passes for a `CooperativeExec`,
    /// which `datafusion-proto` encodes without a codec, so it must be added after all other rules.
    fn is_dispensable(&self) -> bool {
        false
    }

    /// Wraps the stream of one partition, without changing its rows.
    fn wrap(&self, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        batches
    }
}

/// Returns the rows of its input, in the same partitions and the same order.
#[derive(Debug)]
pub struct PassThroughExec<T> {
    input: Plan,
    purpose: Arc<T>,
    properties: Arc<PlanProperties>,
    stand_in: Option<CooperativeExec>,
}

impl<T: PassThrough> PassThroughExec<T> {
    /// A node above `input`.
    pub fn above(input: Plan, purpose: T) -> Result<Plan> {
        Self::sharing(input, Arc::new(purpose))
    }

    fn sharing(input: Plan, purpose: Arc<T>) -> Result<Plan> {
        let stand_in = purpose.is_dispensable().then(|| CooperativeExec::new(Arc::clone(&input)));
        Ok(Arc::new(Self { properties: purpose.properties(&input)?, input, purpose, stand_in }))
    }

    /// The node below.
    pub fn input(&self) -> &Plan {
        &self.input
    }

    /// What the node is for.
    pub fn purpose(&self) -> &T {
        &self.purpose
    }
}

impl<T: PassThrough> DisplayAs for PassThroughExec<T> {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.purpose.name())?;
        self.purpose.details().map_or(Ok(()), |details| write!(f, ": {details}"))
    }
}

impl<T: PassThrough> ExecutionPlan for PassThroughExec<T> {
    fn name(&self) -> &str {
        self.purpose.name()
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        self.stand_in.as_ref().map(|stand_in| stand_in as _)
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![self.purpose.declares_input_order()]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn supports_limit_pushdown(&self) -> bool {
        true
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        CardinalityEffect::Equal
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Self::sharing(children.swap_remove(0), Arc::clone(&self.purpose))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        Ok(self.purpose.wrap(self.input.execute(partition, context)?))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(match self.purpose.keeps_exact_statistics() {
            true => Arc::clone(&inputs[0]),
            false => Arc::new(Statistics::clone(&inputs[0]).to_inexact()),
        })
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Expr>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let schema = self.schema();
        let unfilterable = self.purpose.unfilterable_names(&self.input);
        let allowed = (0..schema.fields().len())
            .filter(|&index| !unfilterable.contains(schema.field(index).name()));
        let child = ChildFilterDescription::from_child_with_allowed_indices(
            &filters,
            allowed.collect(),
            &self.input,
        )?;
        Ok(FilterDescription::new().with_child(child))
    }
}
