//! [`EarlyJoinExec`], the plan node of a join.
//!
//! It reads all partitions of its inputs itself and spreads the work over its own tasks. So
//! DataFusion puts no exchange below it, and it promises no partitioning above it.

pub(crate) mod adaptive;
pub(crate) mod alternatives;
pub(crate) mod builder;
mod by_alternatives;
mod early_scans;
pub(crate) mod filter;
mod input;
pub(crate) mod keys;
pub(crate) mod lookup;
pub(crate) mod multiway;
mod not_in;
mod progressive;
pub(crate) mod properties;
mod range;
mod run;
pub(crate) mod spec;
mod start;

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Statistics, internal_err};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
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
use earlyjoin::internals::Total;
use earlyjoin::{Algorithm, Side};

use self::multiway::MultiJoinSpec;
use self::properties::of_binary_join;
use self::spec::JoinSpec;
use super::properties::{is_padded, of_node};
use crate::host::launch::Launcher;
use crate::host::metrics::RunMetrics;
use crate::scan::key_filter::publish::KeySource;

/// A join of two inputs, or of many.
#[derive(Clone)]
#[allow(missing_docs)]
pub enum JoinShape {
    Binary(JoinSpec),
    Multiway(MultiJoinSpec),
}

impl JoinShape {
    /// Its inputs, in order.
    pub fn inputs_mut(&mut self) -> &mut [Arc<dyn ExecutionPlan>] {
        match self {
            Self::Binary(join) => &mut join.inputs,
            Self::Multiway(tree) => &mut tree.inputs,
        }
    }
}

/// A join, the algorithm for it, and why that was chosen.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct Decision {
    pub join: JoinShape,
    pub algorithm: Algorithm,
    pub reason: String,
}

/// A join that returns rows while its inputs arrive. [`crate::EarlyJoinRule`] makes it.
///
/// Its metrics are `output_rows`, `elapsed_compute`, `time_to_first_row`, `rows_arriving`,
/// `rows_stalled`, `rows_finishing`, `peak_memory_bytes`, `spilled_bytes` and `spill_bytes_read`,
/// and after index lookups `table_bytes_read`.
pub struct EarlyJoinExec {
    join: JoinShape,
    algorithm: Algorithm,
    reason: String,
    partitions: usize,
    properties: Arc<PlanProperties>,
    metrics: RunMetrics,
    launcher: Launcher,
}

impl EarlyJoinExec {
    #[doc(hidden)]
    pub fn try_new(
        Decision { join, algorithm, reason }: Decision,
        partitions: usize,
    ) -> Result<Self> {
        let properties = Arc::new(match &join {
            JoinShape::Binary(join) => of_binary_join(join, algorithm, partitions)?,
            JoinShape::Multiway(tree) => {
                let facts = EquivalenceProperties::new(Arc::clone(&tree.schema));
                of_node(facts, partitions, EmissionType::Incremental, &tree.inputs)
            }
        });
        let (metrics, launcher) = Default::default();
        Ok(Self { join, algorithm, reason, partitions, properties, metrics, launcher })
    }

    #[doc(hidden)]
    pub fn decision(&self) -> Decision {
        Decision { join: self.join.clone(), algorithm: self.algorithm, reason: self.reason.clone() }
    }

    /// The algorithm that runs this join.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// A copy of this node with `change` applied to its join. The copy shares the counters.
    fn edited(&self, change: impl FnOnce(&mut JoinShape)) -> Result<Self> {
        let mut decision = self.decision();
        change(&mut decision.join);
        Ok(Self { metrics: self.metrics.clone(), ..Self::try_new(decision, self.partitions)? })
    }

    /// The same node for `join`, which gives the same rows with the same properties.
    fn with_join(&self, join: JoinShape) -> Self {
        Self {
            join,
            reason: self.reason.clone(),
            properties: Arc::clone(&self.properties),
            metrics: self.metrics.clone(),
            launcher: Launcher::default(),
            ..*self
        }
    }

    /// The join, if it has two inputs.
    pub(crate) fn binary(&self) -> Option<&JoinSpec> {
        match &self.join {
            JoinShape::Binary(join) => Some(join),
            JoinShape::Multiway(_) => None,
        }
    }

    /// Whether it reads an input through that table's index.
    pub(crate) fn uses_index(&self) -> bool {
        matches!(self.algorithm, Algorithm::IndexNestedLoop | Algorithm::ZigZag)
    }

    /// The same node, which now publishes these keys.
    pub(crate) fn with_key_sources(&self, key_sources: Vec<KeySource>) -> Self {
        let mut shape = self.join.clone();
        if let JoinShape::Binary(join) = &mut shape {
            join.key_sources = key_sources;
        }
        self.with_join(shape)
    }

    /// A node that returns partial `totals` over the rows of this one, if its join can compute them.
    /// It is in no plan, and shares the counters.
    pub(crate) fn totalling(&self, totals: Vec<Total>) -> Option<Self> {
        let is_plain = |join: &&JoinSpec| {
            !(join.by_alternatives || join.null_aware || join.output_sides().contains(&None))
        };
        let join = self.binary().filter(is_plain).filter(|_| !self.uses_index())?;
        let field = |total: &Total| Some(Field::new("", total.data_type(&self.schema())?, true));
        let fields: Vec<_> = totals.iter().map(field).collect::<Option<_>>()?;
        let facts = EquivalenceProperties::new(Arc::new(Schema::new(fields)));
        let properties = of_node(facts, self.partitions, EmissionType::Final, &join.inputs);
        (!totals.is_empty()).then(|| Self {
            properties: Arc::new(properties),
            ..self.with_join(JoinShape::Binary(JoinSpec { totals, ..join.clone() }))
        })
    }

    /// Lets filters from above through to one input, for columns that come straight from it.
    fn filters_for(
        &self,
        join: &JoinSpec,
        side: Side,
        filters: &[Arc<dyn PhysicalExpr>],
    ) -> Result<ChildFilterDescription> {
        let child = join.input(side);
        let schema = self.schema();
        let child_schema = child.schema();
        // DataFusion finds a filter's columns by name, so a repeated name must not pass.
        let passes = |&(index, origin): &(usize, Option<Side>)| {
            let name = schema.field(index).name();
            let once = |schema: &Schema| {
                schema.fields().iter().filter(|field| field.name() == name).count() == 1
            };
            origin == Some(side)
                && !is_padded(join.join_type, side)
                && once(&schema)
                && once(&child_schema)
        };
        let allowed: HashSet<usize> = join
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
        parts.extend(match &self.join {
            JoinShape::Binary(join) => join.explain(&self.schema()),
            JoinShape::Multiway(tree) => tree.explain(),
        });
        parts.extend(self.metrics.explain_table());
        parts.push(format!("reason={}", self.reason));
        match format {
            DisplayFormatType::TreeRender => f.write_str(&parts.join("\n")),
            _ => write!(f, "EarlyJoinExec: {}", parts.join(", ")),
        }
    }
}

impl EmbeddedProjection for EarlyJoinExec {
    fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        // `try_swapping_with_projection` calls this only for a binary join without a projection.
        self.edited(|shape| {
            if let JoinShape::Binary(join) = shape {
                join.projection = projection;
            }
        })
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
        match &self.join {
            JoinShape::Binary(join) => join.inputs.iter().collect(),
            JoinShape::Multiway(tree) => tree.inputs.iter().collect(),
        }
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.children().len()]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let own = match &self.join {
            JoinShape::Binary(join) => join.expressions(),
            JoinShape::Multiway(tree) => tree.expressions(),
        };
        apply_expression_roots(own.into_iter().chain(self.dynamic_expressions_produced()), f)
    }

    fn dynamic_expressions_produced(&self) -> Vec<Arc<dyn PhysicalExpr>> {
        let sources = self.binary().into_iter().flat_map(|join| &join.key_sources);
        sources.flat_map(|source| source.published.dynamic_filters()).collect()
    }

    fn with_new_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        if children.len() != self.children().len() {
            return internal_err!("EarlyJoinExec takes {} inputs", self.children().len());
        }
        let mut join = self.join.clone();
        join.inputs_mut().clone_from_slice(&children);
        let mut pairs = self.children().into_iter().zip(&children);
        Ok(Arc::new(
            match pairs.all(|(old, new)| Arc::ptr_eq(old.properties(), new.properties())) {
                true => self.with_join(join),
                false => self.edited(|old| *old = join)?,
            },
        ))
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(self.with_join(self.join.clone())))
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
        self.launcher.execute(partition, self.partitions, self.schema(), || match &self.join {
            JoinShape::Binary(join) => start::prepare(self, join, &context),
            JoinShape::Multiway(tree) => tree.prepare(self, &context),
        })
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.snapshot())
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        self.children().iter().map(|_| ChildStats::At(None)).collect()
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        match (&self.join, args.partition()) {
            (JoinShape::Binary(join), None) => {
                join.as_stock()?.statistics_from_inputs(inputs, args)
            }
            _ => Ok(Arc::new(Statistics::new_unknown(&self.schema()))),
        }
    }

    fn try_swapping_with_projection(
        &self,
        projection: &ProjectionExec,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if !matches!(self.join, JoinShape::Binary(JoinSpec { projection: None, .. })) {
            return Ok(None);
        }
        try_embed_projection(projection, self)
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let JoinShape::Binary(join) = &self.join else {
            return Ok(FilterDescription::all_unsupported(&filters, &self.children()));
        };
        Ok(FilterDescription::new()
            .with_child(self.filters_for(join, Side::Left, &filters)?)
            .with_child(self.filters_for(join, Side::Right, &filters)?))
    }

    fn handle_child_pushdown_result(
        &self,
        _: FilterPushdownPhase,
        pushed: ChildPushdownResult,
        _: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        Ok(FilterPushdownPropagation::if_any(pushed))
    }
}
