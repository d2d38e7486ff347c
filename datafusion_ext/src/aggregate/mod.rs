//! A `GROUP BY` that finishes under any memory limit.
//!
//! DataFusion's aggregate spills by sorting, and gives up when the pool refuses it the memory to
//! merge the runs. Ours uses the same tables and accumulators, so it has every aggregate function
//! and the same speed while the groups fit. It spills by hashing, which needs no such memory.

mod fit_batches;
pub(crate) mod fused;
mod partitions;
mod run;
mod table;

use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::OrderingRequirements;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties,
    InputDistributionRequirements, InputOrderMode, PlanProperties,
};

use self::fit_batches::FitBatches;
use self::run::{Run, batch_bytes};
use crate::options::{Choice, EarlyJoinOptions};
use crate::pass_through::PassThroughExec;
use crate::{Expr, Plan};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;

pub(crate) const RULE: &str = "earlyjoin_fit_memory_limit";

/// Replaces the aggregates that hold all their groups, and keeps large batches from sorts. It runs
/// last, since DataFusion's rules know only their own aggregate.
#[derive(Debug)]
pub(crate) struct FitMemoryLimit {
    pub limit: usize,
}

impl PhysicalOptimizerRule for FitMemoryLimit {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if EarlyJoinOptions::of(config).algorithm == Choice::Stock {
            return Ok(plan);
        }
        plan.transform_up(|node| {
            if (node.is::<SortExec>() || node.is::<SortPreservingMergeExec>())
                && node.fetch().is_none()
            {
                let input = Arc::clone(node.children()[0]);
                let bytes = batch_bytes(self.limit, input.output_partitioning().partition_count());
                let input = PassThroughExec::above(input, FitBatches { bytes })?;
                return replace_children_if_necessary(node, vec![input]).map(Transformed::yes);
            }
            Ok(match node.downcast_ref::<AggregateExec>().filter(holds_all_groups) {
                Some(aggregate) => Transformed::yes(SpillingAggregateExec::of(aggregate)),
                None => Transformed::no(node),
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        RULE
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn holds_all_groups(aggregate: &&AggregateExec) -> bool {
    // DataFusion also calls an input ordered in which one of the keys is a constant.
    let is_unordered = *aggregate.input_order_mode() == InputOrderMode::Linear
        || aggregate.input().equivalence_properties().oeq_class().is_empty();
    is_unordered && !aggregate.group_expr().is_empty() && aggregate.limit_options().is_none()
}

/// Does what `stock` describes.
#[derive(Debug)]
struct SpillingAggregateExec {
    stock: Arc<AggregateExec>,
    metrics: ExecutionPlanMetricsSet,
}

impl SpillingAggregateExec {
    fn of(stock: &AggregateExec) -> Plan {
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
        Ok(Run::new(Arc::clone(&self.stock), partition, context, &self.metrics)?.into_stream())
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
