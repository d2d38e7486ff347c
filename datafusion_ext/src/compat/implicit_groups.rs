//! Takes out the groups that DataFusion's SQL planner adds by itself, unless the query reads them.
//!
//! That planner groups by every column that it believes to follow from those in `GROUP BY`. Above a
//! join the belief can be false, and a group then falls apart. A column that the query names has a
//! place in the text, and an added one has none.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

use crate::expr::logical::any_part;
use crate::options::is_stock;
use crate::plan::logical::{any_expr, any_node};

#[derive(Debug)]
pub(crate) struct DropImplicitGroups;

impl AnalyzerRule for DropImplicitGroups {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let has_some = |node: &LogicalPlan| matches!(node, LogicalPlan::Aggregate(top) if !implicit(top).is_empty());
        if is_stock(config) || !any_node(&plan, has_some) {
            return Ok(plan);
        }
        plan.transform_down_with_subqueries(|node| match node {
            LogicalPlan::Projection(_) => without_unread(node, &[]),
            other => Ok(Transformed::no(other)),
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_implicit_groups"
    }
}

/// The groups that follow the last one which the text names, and are taken to depend on others.
fn implicit(top: &Aggregate) -> Vec<&Column> {
    let schema = top.input.schema();
    let is_written = |part: &Expr| part.try_as_col().is_some_and(|c| !c.spans().0.is_empty());
    let Some(last) = top.group_expr.iter().rposition(|group| any_part(group, is_written)) else {
        return Vec::new();
    };
    let is_dependent = |column: &&Column| {
        let index = schema.maybe_index_of_column(column);
        let mut keys = schema.functional_dependencies().iter();
        keys.any(|key| index.is_some_and(|index| key.target_indices.contains(&index)))
    };
    top.group_expr[last + 1..].iter().filter_map(Expr::try_as_col).filter(is_dependent).collect()
}

/// Descends from a select list to its aggregate. `above` are the nodes on the way.
fn without_unread(node: LogicalPlan, above: &[&LogicalPlan]) -> Result<Transformed<LogicalPlan>> {
    match &node {
        LogicalPlan::Aggregate(top) => {
            let mut unread = implicit(top);
            unread.retain(|column| !above.iter().any(|node| reads(node, column)));
            if unread.is_empty() {
                return Ok(Transformed::no(node));
            }
            let is_kept = |group: &&Expr| {
                group.try_as_col().is_none_or(|c| !unread.contains(&c) || !c.spans().0.is_empty())
            };
            let groups = top.group_expr.iter().filter(is_kept).cloned().collect();
            let top = Aggregate::try_new(Arc::clone(&top.input), groups, top.aggr_expr.clone())?;
            return Ok(Transformed::yes(LogicalPlan::Aggregate(top)));
        }
        LogicalPlan::Projection(_) if above.is_empty() => {}
        LogicalPlan::Filter(_) | LogicalPlan::Window(_) => {}
        _ => return Ok(Transformed::no(node)),
    }
    let reader = node.clone();
    let above = [above, &[&reader]].concat();
    let node = node.map_children(|input| without_unread(input, &above))?;
    if node.transformed { node.map_data(LogicalPlan::recompute_schema) } else { Ok(node) }
}

/// Whether the expressions of `node`, or its subqueries, may read `column`.
fn reads(node: &LogicalPlan, column: &Column) -> bool {
    let names = |part: &Expr| {
        matches!(part, Expr::Column(one) | Expr::OuterReferenceColumn(_, one)
            if one.name == column.name && (one.relation.is_none() || one.relation == column.relation))
    };
    let mut found = any_expr(node, names);
    _ = node.apply_subqueries(|subquery| {
        found |= any_node(subquery, |inner| any_expr(inner, names));
        Ok(TreeNodeRecursion::Continue)
    });
    found
}
