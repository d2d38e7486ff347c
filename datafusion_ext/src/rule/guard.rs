//! Keeps pushed-down filters, dynamic or not, from landing on the wrong column.
//!
//! DataFusion 55 finds a pushed-down filter's columns by name. Where a node has two columns called
//! `id`, a filter on the second lands on the first and rows are lost (apache/datafusion#25259). A
//! guard above each such node stops the filters that mention a repeated name, and passes the rest.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

use datafusion::common::Statistics;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{DynamicFilterPhysicalExpr, lit};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, FilterDescription, FilterPushdownPhase,
};
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use super::Plan;
use crate::exec::EarlyJoinExec;

/// DataFusion's pushdown rule, run with guards in place. The plan that it returns has none.
#[derive(Debug)]
pub(crate) struct GuardedPushdown(pub Arc<dyn PhysicalOptimizerRule + Send + Sync>);

impl PhysicalOptimizerRule for GuardedPushdown {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let plan = self.0.optimize(insert(plan)?, config)?;
        plan.transform_up(|node| {
            Ok(match node.downcast_ref::<FilterGuardExec>() {
                Some(guard) => Transformed::yes(Arc::clone(&guard.0)),
                None => Transformed::no(node),
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// The names that occur twice in the output of `node`, or twice among the inputs of a hash join: a
/// semi join sends a filter on its key to the column of that name in the other input.
fn repeated_names(node: &Plan) -> HashSet<String> {
    let mut groups = vec![vec![node.schema()]];
    if node.is::<HashJoinExec>() {
        groups.push(node.children().iter().map(|child| child.schema()).collect());
    }
    let mut repeated = HashSet::new();
    for schemas in &groups {
        let mut seen = HashSet::new();
        let names =
            schemas.iter().flat_map(|schema| schema.fields().iter().map(|field| field.name()));
        repeated.extend(names.filter(|name| !seen.insert(*name)).cloned());
    }
    repeated
}

/// Our own join checks the names itself.
fn needs_guard(node: &Plan) -> bool {
    !node.is::<EarlyJoinExec>() && !node.is::<FilterGuardExec>() && !repeated_names(node).is_empty()
}

pub(super) fn insert(plan: Plan) -> Result<Plan> {
    plan.transform_up(|node| {
        Ok(match needs_guard(&node) {
            true => Transformed::yes(Arc::new(FilterGuardExec(node)) as Plan),
            false => Transformed::no(node),
        })
    })
    .data()
}

/// For a plan whose filters may be pushed already: gives each node above a repeated name a filter
/// of its own again. The scans keep the old one, which is never updated and so passes every row.
pub(super) fn disconnect_unsafe_filters(plan: Plan) -> Result<Plan> {
    plan.transform_up(|node| {
        let crosses = |child: &&Plan| {
            child.exists(|below| Ok(!repeated_names(below).is_empty())).unwrap_or(true)
        };
        if node.dynamic_expressions_produced().is_empty() || !node.children().iter().any(crosses) {
            return Ok(Transformed::no(node));
        }
        Ok(Transformed::yes(match node.downcast_ref::<AggregateExec>() {
            Some(aggregate) => {
                let old = node.dynamic_expressions_produced();
                let columns = old[0].children().into_iter().cloned().collect();
                let filter = Arc::new(DynamicFilterPhysicalExpr::new(columns, lit(true)));
                Arc::new(aggregate.clone().with_dynamic_filter_expr(filter)?)
            }
            None => node.reset_state()?,
        }))
    })
    .data()
}

#[derive(Debug)]
struct FilterGuardExec(Plan);

impl DisplayAs for FilterGuardExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for FilterGuardExec {
    fn name(&self) -> &str {
        "FilterGuardExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.0]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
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
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self(children.swap_remove(0))))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        self.0.execute(partition, context)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        _: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        // Later rules may have put exchanges between this guard and the node that it was made for.
        let (mut node, mut repeated) = (&self.0, repeated_names(&self.0));
        while let [child] = node.children()[..] {
            repeated.extend(repeated_names(child));
            node = child;
        }
        let schema = self.schema();
        let allowed = (0..schema.fields().len())
            .filter(|&index| !repeated.contains(schema.field(index).name()));
        let child = ChildFilterDescription::from_child_with_allowed_indices(
            &filters,
            allowed.collect(),
            &self.0,
        )?;
        Ok(FilterDescription::new().with_child(child))
    }
}
