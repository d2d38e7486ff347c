//! A `GROUP BY` that finishes under any memory limit.
//!
//! DataFusion's aggregate spills by sorting, and gives up when the pool refuses it the memory to
//! merge the runs. Ours uses the same tables and accumulators, so it has every aggregate function
//! and the same speed while the groups fit. It spills by hashing, which needs no such memory.

mod partitions;
pub(crate) mod run;
mod table;

use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::OrderingRequirements;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, InputOrderMode, PlanProperties,
};

use self::run::AggregateRun;
use crate::{Expr, Plan};

pub(crate) fn holds_all_groups(aggregate: &&AggregateExec) -> bool {
    // DataFusion also calls an input ordered in which one of the keys is a constant.
    let is_unordered = *aggregate.input_order_mode() == InputOrderMode::Linear
        || aggregate.input().equivalence_properties().oeq_class().is_empty();
    is_unordered && !aggregate.group_expr().is_empty() && aggregate.limit_options().is_none()
}

/// Does what `stock` describes.
#[derive(Debug)]
pub(crate) struct SpillingAggregateExec {
    stock: Arc<AggregateExec>,
    metrics: ExecutionPlanMetricsSet,
}

impl SpillingAggregateExec {
    pub fn of(stock: &AggregateExec) -> Plan {
        Arc::new(Self { stock: Arc::new(stock.clone()), metrics: ExecutionPlanMetricsSet::new() })
    }
}

impl DisplayAs for SpillingAggregateExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            f.write_str("Spilling")?;
        }
        self.stock.fmt_as(format, f)
    }
}

impl ExecutionPlan for SpillingAggregateExec {
    fn name(&self) -> &str {
        "SpillingAggregateExec"
    }

    /// So `datafusion-proto` encodes it as DataFusion's aggregate, and needs no codec for it.
    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.stock.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.stock.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.stock.children()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.stock.input_distribution_requirements()
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        self.stock.required_input_ordering()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.stock.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let stock = replace_children_if_necessary(Arc::clone(&self.stock) as Plan, children)?;
        // Above an input that has become ordered, DataFusion's own promises an order.
        Ok(stock
            .downcast_ref()
            .filter(holds_all_groups)
            .map_or_else(|| Arc::clone(&stock), Self::of))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        Ok(AggregateRun::new(Arc::clone(&self.stock), partition, context, &self.metrics)?
            .into_stream())
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.stock.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        arguments: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.stock.statistics_from_inputs(inputs, arguments)
    }
}
