//! Keeps pushed-down filters, dynamic or not, from landing on the wrong column.
//!
//! DataFusion 55 finds a pushed-down filter's columns by name. Where a node has two columns called
//! `id`, a filter on the second lands on the first and rows are lost (apache/datafusion#25259). A
//! guard above each such node stops the filters that mention a repeated name, and passes the rest.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{DynamicFilterPhysicalExpr, lit};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::HashJoinExec;

use crate::Plan;
use crate::operators::join::EarlyJoinExec;
use crate::operators::pass_through::{PassThrough, PassThroughExec};

/// DataFusion's pushdown rule, run with guards in place. The plan that it returns has none.
#[derive(Debug)]
pub(crate) struct GuardedPushdown(pub Arc<dyn PhysicalOptimizerRule + Send + Sync>);

impl PhysicalOptimizerRule for GuardedPushdown {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let plan = self.0.optimize(insert(plan)?, config)?;
        plan.transform_up(|node| {
            Ok(match node.downcast_ref::<PassThroughExec<FilterGuard>>() {
                Some(guard) => Transformed::yes(Arc::clone(guard.input())),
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
    !node.is::<EarlyJoinExec>()
        && !node.is::<PassThroughExec<FilterGuard>>()
        && !repeated_names(node).is_empty()
}

pub(crate) fn insert(plan: Plan) -> Result<Plan> {
    plan.transform_up(|node| {
        Ok(match needs_guard(&node) {
            true => Transformed::yes(PassThroughExec::above(node, FilterGuard)?),
            false => Transformed::no(node),
        })
    })
    .data()
}

/// Undoes dynamic filters that may already have been pushed through a repeated name. Each node that
/// produces one gets a new filter. The scans keep the old one, which is then never updated and so
/// passes every row.
pub(crate) fn disconnect_unsafe_filters(plan: Plan) -> Result<Plan> {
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
struct FilterGuard;

impl PassThrough for FilterGuard {
    fn name(&self) -> &'static str {
        "FilterGuardExec"
    }

    fn unfilterable_names(&self, input: &Plan) -> HashSet<String> {
        // Later rules may have put exchanges between this guard and the node that it was made for.
        let mut node = input;
        let mut repeated = repeated_names(input);
        while let [child] = node.children()[..] {
            repeated.extend(repeated_names(child));
            node = child;
        }
        repeated
    }
}
