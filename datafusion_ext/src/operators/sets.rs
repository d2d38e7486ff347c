//! The plan node of a set operation.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, PlanProperties,
};
use earlyjoin::{SetOperation, SetOperator};
use futures::StreamExt;

use super::properties::of_node;
use crate::host::launch::output_stream;
use crate::host::metrics::RunMetrics;
use crate::host::pool::PoolShare;
use crate::host::spill::ManagedDisk;
use crate::host::stream::{core_input, core_output, execute_merged, from_core, spawn_worker};
use crate::{Expr, Plan};

/// An intersection or a difference.
#[allow(missing_docs)]
pub struct EarlySetExec {
    pub operator: SetOperator,
    /// Whether the inputs are hashed alike and each partition runs its own operation. Otherwise one
    /// operation reads all partitions.
    pub partitioned: bool,
    inputs: Vec<Plan>,
    properties: Arc<PlanProperties>,
    metrics: RunMetrics,
}

impl EarlySetExec {
    /// The node for two inputs that have the same column types.
    pub fn new(operator: SetOperator, inputs: Vec<Plan>, partitioned: bool) -> Self {
        let partitions =
            if partitioned { inputs[0].output_partitioning().partition_count() } else { 1 };
        let waits = inputs[1].boundedness().is_unbounded()
            && matches!(operator, SetOperator::Except | SetOperator::ExceptAll);
        let emission = if waits { EmissionType::Final } else { EmissionType::Incremental };
        let facts = EquivalenceProperties::new(inputs[0].schema());
        let properties = Arc::new(of_node(facts, partitions, emission, &inputs));
        Self { operator, partitioned, inputs, properties, metrics: RunMetrics::default() }
    }
}

impl fmt::Debug for EarlySetExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for EarlySetExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if format == DisplayFormatType::TreeRender { "" } else { "EarlySetExec: " };
        write!(f, "{name}operator={:?}", self.operator)
    }
}

impl ExecutionPlan for EarlySetExec {
    fn name(&self) -> &str {
        "EarlySetExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 2]
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        if !self.partitioned {
            return InputDistributionRequirements::new(vec![
                Distribution::UnspecifiedDistribution;
                2
            ]);
        }
        let by_row = |input: &Plan| {
            let schema = input.schema();
            let columns = schema
                .fields()
                .iter()
                .enumerate()
                .map(|(index, field)| Arc::new(Column::new(field.name(), index)) as Expr);
            Distribution::KeyPartitioned(columns.collect())
        };
        InputDistributionRequirements::co_partitioned(self.inputs.iter().map(by_row).collect())
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self {
            metrics: self.metrics.clone(),
            ..Self::new(self.operator, children, self.partitioned)
        }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let core =
            SetOperation::builder(self.operator, self.inputs[0].schema(), self.inputs[1].schema())
                .batch_rows(context.session_config().batch_size())
                .memory_pool(PoolShare::register(context.memory_pool(), 1))
                .spawner(spawn_worker)
                .spill_store(ManagedDisk::of(&context))
                .build()
                .map_err(from_core)?;
        self.metrics.add(core.metrics());
        let batches = |input: &Plan| match self.partitioned {
            true => Ok(input.execute(partition, Arc::clone(&context))?.boxed()),
            false => execute_merged(input, &context),
        };
        let left = core_input(batches(&self.inputs[0])?);
        let right = core_input(batches(&self.inputs[1])?);
        Ok(output_stream(self.schema(), async move {
            core.stream(left, right).map(core_output).map_err(from_core)
        }))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.snapshot())
    }
}
