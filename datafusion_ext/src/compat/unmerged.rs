//! Refuses the `USING` and `NATURAL` joins that DataFusion's own SQL planner has got wrong.
//!
//! Where a query means the merged column, that planner takes one of the two, perhaps the padded one.
//! In the plan, that choice looks like a column that the query has named with its table. But only a
//! column that the query has named has a source span, so the lack of one gives the choice away.

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Column, JoinConstraint, JoinType, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::expand_wildcard;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};
use datafusion::optimizer::AnalyzerRule;

use crate::options::is_stock;
use crate::plan::logical::{any_expr, any_node};

#[derive(Debug)]
pub(crate) struct RefuseUnmergedColumns;

impl AnalyzerRule for RefuseUnmergedColumns {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let merges =
            |node: &LogicalPlan| matches!(node, LogicalPlan::Join(join) if pads_keys(join));
        if is_stock(config) || !config.sql_parser.collect_spans || !any_node(&plan, merges) {
            return Ok(plan);
        }
        plan.transform_down_with_subqueries(|node| {
            let mut padded = Vec::new();
            node.inputs().into_iter().for_each(|input| padded_keys(input, &mut padded));
            if let Some((key, _)) = padded.iter().find(|(key, other)| misuses(&node, key, other)) {
                return plan_err!(
                    "DataFusion would take {key} for the merged column of an outer join with USING or \
                     NATURAL; plan the query with earlyjoin_datafusion::standard_sql, or use ON"
                );
            }
            // What the optimizer adds has no place in the text, and the plan may come here again.
            Ok(match node {
                LogicalPlan::Join(join) if pads_keys(&join) => {
                    let join_constraint = JoinConstraint::On;
                    Transformed::yes(LogicalPlan::Join(Join { join_constraint, ..join }))
                }
                other => Transformed::no(other),
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_unmerged_columns"
    }
}

fn pads_keys(join: &Join) -> bool {
    join.join_constraint == JoinConstraint::Using && join.join_type.is_outer()
}

/// Adds the keys in the output of a `FROM` that are not the merged column, each with its partner.
fn padded_keys<'a>(plan: &'a LogicalPlan, found: &mut Vec<(&'a Column, &'a Column)>) {
    let mut pending = vec![plan];
    while let Some(node) = pending.pop() {
        if let LogicalPlan::Filter(_) | LogicalPlan::Join(_) = node {
            pending.extend(node.inputs());
        }
        let LogicalPlan::Join(join) = node else { continue };
        let keys = join.on.iter().filter(|_| pads_keys(join));
        for (left, right) in
            keys.filter_map(|(left, right)| left.try_as_col().zip(right.try_as_col()))
        {
            found.extend((join.join_type != JoinType::Left).then_some((left, right)));
            found.extend((join.join_type != JoinType::Right).then_some((right, left)));
        }
    }
}

fn misuses(node: &LogicalPlan, key: &Column, partner: &Column) -> bool {
    let has_chosen = |column: &Column| {
        any_expr(node, |part| {
            part.try_as_col().is_some_and(|c| c == column && c.spans().0.is_empty())
        })
    };
    // `table.*` has no places either.
    has_chosen(key)
        && !matches!(node, LogicalPlan::Projection(list)
            if lists_table(list, key) && (has_chosen(partner) || !lists_all(list)))
}

fn lists_table(list: &Projection, of: &Column) -> bool {
    let columns = list.input.schema().columns().into_iter();
    let columns: Vec<_> = columns.filter(|c| c.relation == of.relation).map(Expr::Column).collect();
    let is_expansion = |run: &[Expr]| {
        run == columns && run.iter().filter_map(Expr::try_as_col).all(|c| c.spans().0.is_empty())
    };
    columns.len() > 1 && list.expr.windows(columns.len()).any(is_expansion)
}

fn lists_all(list: &Projection) -> bool {
    let all = expand_wildcard(list.input.schema(), &list.input, None).unwrap_or_default();
    all.iter().all(|column| list.expr.contains(column))
}
