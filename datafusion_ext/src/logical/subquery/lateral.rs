//! Lateral joins, and subqueries in `ON`.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, JoinType, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, lit};

use super::outer::Outer;
use super::shape::{Need, padded};
use super::{Names, has_subquery, needs_join};
use crate::expr::logical::{any_part, case, inline, named_like, replace, subquery_of};
use crate::plan::logical::{
    Node, append, columns, filter, join, join_conditions, padded_union, project,
};

/// The rows of the join, perhaps with more columns and in another order.
pub(super) fn unnest_join(names: &Names, node: Join, lateral: bool) -> Result<Node> {
    let conditions = join_conditions(&node).into_iter().flat_map(split_conjunction_owned);
    let (nested, mut on): (Vec<_>, Vec<_>) = conditions.partition(has_subquery);
    let Join { left, right, join_type: kind, schema, .. } = node;
    let Some(nested) = conjunction(nested) else {
        return lateral_join(names, left, kind, right, on);
    };
    if kind == JoinType::Inner {
        let rows = match lateral {
            true => lateral_join(names, left, kind, right, on)?,
            false => join(left, kind, right, on)?,
        };
        return Outer::filter(names, rows, nested);
    }

    let reads_both = |part: &Expr| needs_join(part) && reads(part, &left) && reads(part, &right);
    if !lateral && !any_part(&nested, reads_both) {
        let mut sides = [left, right].map(|side| Outer::new(names, side));
        let nested = nested.transform_down(|part| {
            if !needs_join(&part) {
                return Ok(Transformed::no(part));
            }
            let side = usize::from(reads(&part, &sides[1].rows));
            sides[side].value(part).map(Transformed::yes)
        });
        on.push(nested.data()?);
        let [left, right] = sides;
        return join(left.rows, kind, right.rows, on);
    }

    if kind != JoinType::Full {
        return join_on_subquery(names, [left, right], kind, on, nested);
    }
    // A full join is a left join, and the right rows that match nothing.
    let inputs = [names.sharing.reusable(left)?, names.sharing.reusable(right)?];
    let part = |kind| join_on_subquery(names, inputs.clone(), kind, on.clone(), nested.clone());
    padded_union(vec![part(JoinType::Left)?, part(JoinType::RightAnti)?], &schema)
}

/// A join whose `nested` condition has a subquery that reads both inputs. The condition becomes a
/// filter of the side that is not kept, which makes that side lateral.
fn join_on_subquery(
    names: &Names,
    [left, right]: [Node; 2],
    kind: JoinType,
    on: Vec<Expr>,
    nested: Expr,
) -> Result<Node> {
    let (kept, kind, other) = match kind {
        JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti => (left, kind, right),
        JoinType::Right | JoinType::RightSemi | JoinType::RightAnti => (right, kind.swap(), left),
        _ => return not_impl_err!("a subquery in the ON of a {kind} join that reads both sides"),
    };
    let nested = replace(nested, |part| {
        let index =
            part.try_as_col().and_then(|column| kept.schema().maybe_index_of_column(column));
        Ok(index.map(|index| {
            let (table, field) = kept.schema().qualified_field(index);
            Expr::OuterReferenceColumn(Arc::clone(field), Column::from((table, field)))
        }))
    })?;
    let outputs = columns(other.schema());
    let other = project(Outer::filter(names, other, nested)?, outputs)?;
    lateral_join(names, kept, kind, other, on)
}

/// Whether `expr` or one of its subqueries reads a column of `side`.
fn reads(expr: &Expr, side: &LogicalPlan) -> bool {
    let is_of_side = |expr: &Expr| {
        matches!(expr, Expr::Column(column) | Expr::OuterReferenceColumn(_, column)
            if side.schema().has_column(column))
    };
    any_part(expr, |part| match subquery_of(part) {
        Some(subquery) => subquery.outer_ref_columns.iter().any(is_of_side),
        None => matches!(part, Expr::Column(_)) && is_of_side(part),
    })
}

fn lateral_join(
    names: &Names,
    left: Node,
    kind: JoinType,
    right: Node,
    on: Vec<Expr>,
) -> Result<Node> {
    if !matches!(kind, JoinType::Inner | JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti) {
        return not_impl_err!("LATERAL in a {kind} join");
    }
    let mut outer = Outer::new(names, left);
    let shape = outer.puller.shape(&right, Need::AllRows)?;
    let on = |outputs: &[Expr]| -> Result<Vec<Expr>> {
        on.iter().map(|on| inline(on.clone(), right.schema(), outputs)).collect()
    };
    let mut outputs;
    if shape.is_single() {
        let (probe, having, values) = outer.puller.single_row(&shape)?;
        let matches = conjunction(having.into_iter().chain(on(&values)?)).unwrap_or(lit(true));
        outer.join(JoinType::Left, probe)?;
        outputs = values;
        match kind {
            JoinType::Left => {
                let pad = |value| case(vec![(matches.clone(), value)], None);
                outputs = outputs.into_iter().map(pad).collect();
            }
            JoinType::LeftAnti => outer.rows = filter(outer.rows, vec![matches.is_not_true()])?,
            _ => outer.rows = filter(outer.rows, vec![matches])?,
        }
    } else {
        let (mut probe, found, values) = outer.puller.export_padded(&shape)?;
        probe.on.extend(on(&values)?);
        outputs = values;
        if kind == JoinType::Left {
            outputs = outputs.into_iter().map(|value| padded(value, &found, &probe)).collect();
        }
        outer.join(kind, probe)?;
    }
    match kind {
        JoinType::Inner | JoinType::Left => append(outer.rows, named_like(outputs, right.schema())),
        _ => Ok(outer.rows),
    }
}
