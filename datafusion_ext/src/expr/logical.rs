//! Short ways to build, search and change logical expressions.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::{Case, Expr, Operator, Subquery, binary_expr};

/// The columns that `exprs` read, each once, in a fixed order.
pub(crate) fn columns_in<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<Column> {
    let mut found: Vec<_> = exprs.into_iter().flat_map(Expr::column_refs).cloned().collect();
    found.sort();
    found.dedup();
    found
}

pub(crate) fn named(expr: Expr, name: &Column) -> Expr {
    match expr.qualified_name() {
        (relation, own) if relation == name.relation && own == name.name => expr,
        _ => expr.unalias().alias_qualified(name.relation.clone(), &name.name),
    }
}

/// `exprs` under the names of the columns of `schema`.
pub(crate) fn named_like(exprs: Vec<Expr>, schema: &DFSchema) -> Vec<Expr> {
    exprs.into_iter().zip(schema.columns()).map(|(expr, name)| named(expr, &name)).collect()
}

/// Replaces the outermost parts of `expr` for which `new` has a replacement.
pub(crate) fn replace(
    expr: Expr,
    mut new: impl FnMut(&Expr) -> Result<Option<Expr>>,
) -> Result<Expr> {
    expr.transform_down(|part| {
        Ok(match new(&part)? {
            Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    })
    .data()
}

/// Puts `values` in the place of the columns of `schema`.
pub(crate) fn inline(expr: Expr, schema: &DFSchema, values: &[Expr]) -> Result<Expr> {
    replace(expr, |part| {
        let index = part.try_as_col().and_then(|column| schema.maybe_index_of_column(column));
        Ok(index.map(|index| values[index].clone().unalias()))
    })
}

pub(crate) fn case(branches: Vec<(Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let branches = branches.into_iter().map(|(when, then)| (Box::new(when), Box::new(then)));
    Expr::Case(Case::new(None, branches.collect(), otherwise.map(Box::new)))
}

pub(crate) fn not_distinct(left: Expr, right: Expr) -> Expr {
    binary_expr(left, Operator::IsNotDistinctFrom, right)
}

pub(crate) fn any_part(expr: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).is_ok_and(|found| found)
}

pub(crate) fn subquery_of(expr: &Expr) -> Option<&Subquery> {
    match expr {
        Expr::Exists(exists) => Some(&exists.subquery),
        Expr::InSubquery(membership) => Some(&membership.subquery),
        Expr::SetComparison(comparison) => Some(&comparison.subquery),
        Expr::ScalarSubquery(subquery) => Some(subquery),
        _ => None,
    }
}

/// The values of a row such as `(a, b)`, which DataFusion plans as a call of `struct`.
pub(crate) fn row_values(expr: &Expr) -> Option<&[Expr]> {
    match expr {
        Expr::Alias(alias) => row_values(&alias.expr),
        Expr::ScalarFunction(call) if call.name() == "struct" => Some(&call.args),
        _ => None,
    }
}
