//! The plan node. It takes its inputs in any partitioning and spreads the work over its own tasks,
//! so DataFusion puts no exchange below it, and it promises no order or partitioning above.

mod bounds;
mod description;
mod metrics;
mod pool;
mod run;
mod spill;

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinSide, Statistics, internal_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, ChildPushdownResult, FilterDescription, FilterPushdownPhase,
    FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::projection::{
    EmbeddedProjection, ProjectionExec, try_embed_projection,
};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, apply_expression_roots,
};
use earlyjoin::Algorithm;
use parking_lot::Mutex;

pub(crate) use self::description::Description;
use self::metrics::RunMetrics;
use self::run::Launch;

/// A join that returns rows while its inputs arrive. [`crate::EarlyJoinRule`] makes it.
///
/// Its metrics are `output_rows`, `elapsed_compute`, `time_to_first_row`, `rows_arriving`,
/// `rows_stalled`, `rows_finishing`, `peak_memory_bytes`, `spilled_bytes` and `spill_bytes_read`.
pub struct EarlyJoinExec {
    join: Description,
    algorithm: Algorithm,
    partitions: usize,
    /// Narrows the right input's scan to the range of the left keys, once the left input ends.
    key_bounds: Option<Arc<DynamicFilterPhysicalExpr>>,
    properties: Arc<PlanProperties>,
    metrics: RunMetrics,
    /// The run whose partitions have not all been asked for yet.
    launch: Mutex<Option<Launch>>,
}

impl EarlyJoinExec {
    pub(crate) fn try_new(
        join: Description,
        algorithm: Algorithm,
        partitions: usize,
    ) -> Result<Self> {
        Ok(Self {
            properties: Arc::new(join.properties(algorithm, partitions)?),
            join,
            algorithm,
            partitions,
            key_bounds: None,
            metrics: RunMetrics::default(),
            launch: Mutex::new(None),
        })
    }

    /// The algorithm that runs this join.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    fn with_join(&self, join: Description) -> Result<Self> {
        let key_bounds = self.key_bounds.clone();
        Ok(Self { key_bounds, ..Self::try_new(join, self.algorithm, self.partitions)? })
    }

    /// Lets filters from above through to one input, for columns that come straight from it.
    fn filters_for(
        &self,
        input: usize,
        filters: &[Arc<dyn PhysicalExpr>],
    ) -> Result<ChildFilterDescription> {
        let (side, child) = ([JoinSide::Left, JoinSide::Right][input], &self.join.inputs[input]);
        let (schema, child_schema) = (self.schema(), child.schema());
        // DataFusion finds a filter's columns by name, so a repeated name must not pass.
        let passes = |&(index, ref origin): &(usize, JoinSide)| {
            let name = schema.field(index).name();
            let once = |schema: &datafusion::arrow::datatypes::Schema| {
                schema.fields().iter().filter(|field| field.name() == name).count() == 1
            };
            *origin == side
                && self.join.is_never_padded(side)
                && once(&schema)
                && once(&child_schema)
        };
        let allowed: HashSet<usize> = self
            .join
            .output_sides()
            .into_iter()
            .enumerate()
            .filter(passes)
            .map(|(index, _)| index)
            .collect();
        if allowed.is_empty() {
            return Ok(ChildFilterDescription::all_unsupported(filters));
        }
        ChildFilterDescription::from_child_with_allowed_indices(filters, allowed, child)
    }
}

impl fmt::Debug for EarlyJoinExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for EarlyJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = vec![format!("algorithm={}", self.algorithm)];
        parts.extend(self.join.explain(&self.schema()));
        match format {
            DisplayFormatType::TreeRender => f.write_str(&parts.join("\n")),
            _ => write!(f, "EarlyJoinExec: {}", parts.join(", ")),
        }
    }
}

impl EmbeddedProjection for EarlyJoinExec {
    fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        let projection = match (projection, &self.join.projection) {
            (Some(outer), Some(inner)) => Some(outer.iter().map(|&index| inner[index]).collect()),
            (outer, inner) => outer.or_else(|| inner.clone()),
        };
        self.with_join(Description { projection, ..self.join.clone() })
    }
}

impl ExecutionPlan for EarlyJoinExec {
    fn name(&self) -> &str {
        "EarlyJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.join.inputs.iter().collect()
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 2]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(
            self.join.expressions().into_iter().chain(self.dynamic_expressions_produced()),
            f,
        )
    }

    fn dynamic_expressions_produced(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        self.key_bounds.iter().map(|filter| Arc::clone(filter) as _).collect()
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok(inputs) = children.try_into() else {
            return internal_err!("EarlyJoinExec takes two inputs");
        };
        let metrics = self.metrics.clone();
        Ok(Arc::new(Self {
            metrics,
            ..self.with_join(Description { inputs, ..self.join.clone() })?
        }))
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        // The bounds of one execution do not hold for the next.
        if let Some(filter) = &self.key_bounds {
            bounds::clear(filter)?;
        }
        let metrics = self.metrics.clone();
        Ok(Arc::new(Self { key_bounds: None, metrics, ..self.with_join(self.join.clone())? }))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        if partition >= self.partitions {
            return internal_err!(
                "EarlyJoinExec has {} partitions, so no partition {partition}",
                self.partitions
            );
        }
        let mut slot = self.launch.lock();
        let mut launch = match slot.take().filter(|launch| !launch.has_given(partition)) {
            Some(launch) => launch,
            None => Launch::new(self, &context)?,
        };
        let stream = launch.give(partition, self.schema());
        *slot = launch.has_more().then_some(launch);
        Ok(stream)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.snapshot())
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None), ChildStats::At(None)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        match args.partition() {
            Some(_) => Ok(Arc::new(Statistics::new_unknown(&self.schema()))),
            None => self.join.as_stock()?.statistics_from_inputs(inputs, args),
        }
    }

    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if self.join.projection.is_some() {
            return Ok(None);
        }
        try_embed_projection(projection, self)
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let mut right = self.filters_for(1, &filters)?;
        if phase == FilterPushdownPhase::Post
            && self.key_bounds.is_none()
            && config.optimizer.enable_join_dynamic_filter_pushdown
            && let Some(filter) = bounds::new_filter(&self.join)?
        {
            right = right.with_self_filter(filter);
        }
        Ok(FilterDescription::new().with_child(self.filters_for(0, &filters)?).with_child(right))
    }

    fn handle_child_pushdown_result(
        &self,
        _: FilterPushdownPhase,
        pushed: ChildPushdownResult,
        _: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let own = pushed.self_filters[1].first();
        let key_bounds = own.and_then(|own| Arc::downcast(Arc::clone(&own.predicate) as _).ok());
        let result = FilterPushdownPropagation::if_any(pushed);
        Ok(match key_bounds {
            Some(_) => result.with_updated_node(Arc::new(Self {
                key_bounds,
                ..self.with_join(self.join.clone())?
            })),
            None => result,
        })
    }
}
