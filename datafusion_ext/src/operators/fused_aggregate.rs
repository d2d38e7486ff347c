//! An aggregate without groups that is fused into the join below it.
//!
//! The join adds up its pairs where their rows lie, and returns partial totals in place of joined
//! rows. Those are states of the aggregate's own accumulators, which merge them.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::functions_aggregate::{average, count, min_max, sum};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{CastExpr, Column, Literal};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coop::{CooperativeExec, make_cooperative};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, PlanProperties,
};
use earlyjoin::internals::Total;
use futures::{TryStreamExt, stream};

use super::join::EarlyJoinExec;
use crate::host::stream::make_batch;
use crate::{Expr, Plan};

/// Does what `stock` describes, with a copy of its join that returns totals.
#[derive(Debug)]
pub(crate) struct FusedAggregateExec {
    stock: Arc<AggregateExec>,
    join: EarlyJoinExec,
    metrics: ExecutionPlanMetricsSet,
}

impl FusedAggregateExec {
    pub fn of(node: &Plan) -> Option<Plan> {
        let stock = node.downcast_ref::<AggregateExec>().filter(|aggregate| {
            matches!(aggregate.mode(), AggregateMode::Partial | AggregateMode::Single)
                && aggregate.group_expr().is_true_no_grouping()
                && aggregate.filter_expr().iter().all(Option::is_none)
        })?;
        let projection = stock.input().downcast_ref::<ProjectionExec>();
        let below = projection.map_or(stock.input(), |projection| projection.input());
        let join: &EarlyJoinExec =
            below.downcast_ref().map_or(below, CooperativeExec::input).downcast_ref()?;
        let totals = stock.aggr_expr().iter().map(|function| totals_for(function, projection));
        let join = join.totalling(totals.collect::<Option<Vec<_>>>()?.concat())?;
        Some(Arc::new(Self { stock: Arc::new(stock.clone()), join, metrics: Default::default() }))
    }
}

/// The totals that make up the state of `function`, if a join can compute them.
fn totals_for(
    function: &AggregateFunctionExpr,
    projection: Option<&ProjectionExec>,
) -> Option<Vec<Total>> {
    let ([argument], kind) = (&function.expressions()[..], function.fun().inner()) else {
        return None;
    };
    if function.is_distinct() || !function.order_bys().is_empty() {
        return None;
    }
    if let Some(constant) = argument.downcast_ref::<Literal>() {
        return (kind.is::<count::Count>() && !constant.value().is_null())
            .then(|| vec![Total::Rows]);
    }
    let (column, widened) = origin(argument, projection)?;
    let state = function.state_fields().ok()?.last()?.data_type().clone();
    // The join widens as it adds, and only to the type of the sum.
    let sum = widened.is_none_or(|to| *to == state && !to.is_decimal());
    let sum = sum.then_some(Total::Sum(column, state));
    Some(match widened {
        _ if kind.is::<sum::Sum>() => vec![sum?],
        _ if kind.is::<average::Avg>() => vec![Total::Count(column), sum?],
        None if kind.is::<count::Count>() => vec![Total::Count(column)],
        None if kind.is::<min_max::Min>() => vec![Total::Min(column)],
        None if kind.is::<min_max::Max>() => vec![Total::Max(column)],
        _ => return None,
    })
}

/// The column of the join that `expr` is, and the type that it is cast to, if any.
fn origin<'a>(
    expr: &'a Expr,
    projection: Option<&'a ProjectionExec>,
) -> Option<(usize, Option<&'a DataType>)> {
    if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        let (column, earlier) = origin(cast.expr(), projection)?;
        return earlier.is_none().then_some((column, Some(cast.cast_type())));
    }
    let index = expr.downcast_ref::<Column>()?.index();
    projection
        .map_or(Some((index, None)), |projection| origin(&projection.expr()[index].expr, None))
}

/// The one row that `aggregate` gives for these `totals`.
async fn combine(
    aggregate: &AggregateExec,
    mut totals: SendableRecordBatchStream,
) -> Result<RecordBatch> {
    let start = |function: &Arc<AggregateFunctionExpr>| {
        Ok((function.create_accumulator()?, function.state_fields()?))
    };
    let mut accumulators = aggregate.aggr_expr().iter().map(start).collect::<Result<Vec<_>>>()?;
    while let Some(batch) = totals.try_next().await? {
        let mut columns = batch.columns().iter();
        for (accumulator, fields) in &mut accumulators {
            let state =
                fields.iter().zip(&mut columns).map(|(f, total)| cast(total, f.data_type()));
            accumulator.merge_batch(&state.collect::<Result<Vec<_>, _>>()?)?;
        }
    }
    let mut values = Vec::new();
    for (accumulator, _) in &mut accumulators {
        match aggregate.mode() {
            AggregateMode::Partial => values.extend(accumulator.state()?),
            _ => values.push(accumulator.evaluate()?),
        }
    }
    let columns = values.iter().map(|value| value.to_array()).collect::<Result<_>>()?;
    make_batch(&aggregate.schema(), columns, 1)
}

impl DisplayAs for FusedAggregateExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if format != DisplayFormatType::TreeRender {
            f.write_str("Fused")?;
        }
        self.stock.fmt_as(format, f)
    }
}

impl ExecutionPlan for FusedAggregateExec {
    fn name(&self) -> &str {
        "FusedAggregateExec"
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

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.stock.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let stock = replace_children_if_necessary(Arc::clone(&self.stock) as Plan, children)?;
        Ok(Self::of(&stock).unwrap_or(stock))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let aggregate = Arc::clone(&self.stock);
        let totals = make_cooperative(self.join.execute(partition, context)?);
        let metrics = BaselineMetrics::new(&self.metrics, partition);
        let row =
            async move { combine(&aggregate, totals).await.inspect(|_| metrics.record_output(1)) };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), stream::once(row))))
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
