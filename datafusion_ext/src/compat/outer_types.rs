//! Gives the references of a subquery to outer columns the types that those columns end up with.
//!
//! DataFusion notes the type as it reads the SQL, when a `UNION` or a `CASE` still has that of its
//! first branch. Coercion widens the column later, and casts the reference by the old type.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, ExprSchema};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use super::comparisons::WidenComparisons;
use crate::expr::logical::subquery_of;
use crate::options::is_stock;
use crate::plan::logical::{any_expr, any_node};

#[derive(Debug)]
pub(crate) struct RetypeOuterColumns;

impl AnalyzerRule for RetypeOuterColumns {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if is_stock(config) || !has_references(&plan) {
            return Ok(plan);
        }
        let mut config = config.clone();
        config.optimizer.expand_views_at_output = false;
        retype(plan, &[], &config).data()
    }

    fn name(&self) -> &str {
        "earlyjoin_outer_types"
    }
}

fn has_references(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| any_expr(node, |part| matches!(part, Expr::OuterReferenceColumn(..))))
}

/// The schema of `plan` after coercion. If that fails, it fails again with the whole query.
fn final_schema(plan: &LogicalPlan, config: &ConfigOptions) -> DFSchemaRef {
    let widened = WidenComparisons.analyze(plan.clone(), config);
    let coerced = widened.and_then(|plan| TypeCoercion::new().analyze(plan, config));
    Arc::clone(coerced.as_ref().unwrap_or(plan).schema())
}

/// `scopes` hold the columns of the enclosing queries, the innermost last.
fn retype(
    plan: LogicalPlan,
    scopes: &[DFSchemaRef],
    config: &ConfigOptions,
) -> Result<Transformed<LogicalPlan>> {
    // DataFusion's traversal guards the stack against deep plans.
    plan.transform_down(|node| {
        let node = retype_inputs(node, scopes, config)?
            .transform_data(|node| retype_subqueries(node, scopes, config))?
            .transform_data(|node| {
                node.map_expressions(|expr| expr.transform_up(|part| Ok(retyped(part, scopes))))
            })?
            .data;
        // The rules before coercion read the types in the schemas.
        let is_stale = matches!(node, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_));
        let fresh = (is_stale && !scopes.is_empty()).then(|| node.clone().recompute_schema().ok());
        Ok(Transformed::new(fresh.flatten().unwrap_or(node), true, TreeNodeRecursion::Jump))
    })
}

fn retype_inputs(
    node: LogicalPlan,
    scopes: &[DFSchemaRef],
    config: &ConfigOptions,
) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(mut join) = node else {
        return node.map_children(|input| retype(input, scopes, config));
    };
    join.left = Arc::new(retype(Arc::unwrap_or_clone(join.left), scopes, config)?.data);
    if has_references(&join.right) {
        // A table that is marked as lateral sees the left one first, and any other sees it last.
        let is_marked = join.right.exists(|below| Ok(matches!(below, LogicalPlan::Subquery(_))))?;
        let mut scopes = scopes.to_vec();
        scopes.insert(if is_marked { scopes.len() } else { 0 }, final_schema(&join.left, config));
        join.right = Arc::new(retype(Arc::unwrap_or_clone(join.right), &scopes, config)?.data);
    }
    Ok(Transformed::yes(LogicalPlan::Join(join)))
}

fn retype_subqueries(
    node: LogicalPlan,
    scopes: &[DFSchemaRef],
    config: &ConfigOptions,
) -> Result<Transformed<LogicalPlan>> {
    if !any_expr(&node, |part| subquery_of(part).is_some_and(|own| has_references(&own.subquery))) {
        return Ok(Transformed::no(node));
    }
    let inputs = node.inputs().into_iter().map(|input| final_schema(input, config));
    let scopes: Vec<_> = scopes.iter().cloned().chain(inputs).collect();
    node.map_subqueries(|subquery| retype(subquery, &scopes, config))
}

fn retyped(expr: Expr, scopes: &[DFSchemaRef]) -> Transformed<Expr> {
    let Expr::OuterReferenceColumn(noted, column) = &expr else { return Transformed::no(expr) };
    let field = scopes.iter().rev().find_map(|scope| scope.field_from_column(column).ok());
    match field.filter(|field| field.data_type() != noted.data_type()) {
        Some(field) => {
            Transformed::yes(Expr::OuterReferenceColumn(Arc::clone(field), column.clone()))
        }
        None => Transformed::no(expr),
    }
}
