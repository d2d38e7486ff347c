//! Compares rows such as `(a, b)` value by value. DataFusion compares them as structs, in which a
//! null equals a null, and refuses an `IN` subquery of several columns.

use datafusion::common::plan_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Ident, Query, SelectItem, SetExpr, VisitorMut,
};

use super::tree::{Flow, binary, chain, flow, over, take};

pub(super) struct CompareRows;

impl VisitorMut for CompareRows {
    type Break = DataFusionError;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        flow(rewrite(expr).map(|new| *expr = new.unwrap_or_else(|| take(expr))))
    }
}

fn rewrite(expr: &Expr) -> Result<Option<Expr>> {
    use BinaryOperator::{Eq, NotEq, Or};
    Ok(match expr {
        Expr::BinaryOp { left, op, right } => match (left.as_ref(), right.as_ref()) {
            (Expr::Tuple(left), Expr::Tuple(right)) => compare(left, op, right)?,
            (Expr::Tuple(row), Expr::Subquery(rows)) => {
                with_one_row(row, rows, |values| compare(row, op, values))?
            }
            (Expr::Subquery(rows), Expr::Tuple(row)) => {
                with_one_row(row, rows, |values| compare(values, op, row))?
            }
            _ => None,
        },
        Expr::IsNotDistinctFrom(left, right) | Expr::IsDistinctFrom(left, right) => {
            let (Expr::Tuple(left), Expr::Tuple(right)) = (left.as_ref(), right.as_ref()) else {
                return Ok(None);
            };
            let (test, op): (fn(_, _) -> Expr, _) = match expr {
                Expr::IsDistinctFrom(..) => (Expr::IsDistinctFrom, Or),
                _ => (Expr::IsNotDistinctFrom, BinaryOperator::And),
            };
            let tests = pairs(left, right)?.map(|(x, y)| test(Box::new(x), Box::new(y)));
            chain(tests.collect(), &op)
        }
        Expr::InList { expr, list, negated } => {
            let Expr::Tuple(left) = expr.as_ref() else { return Ok(None) };
            let (op, between) = if *negated { (NotEq, BinaryOperator::And) } else { (Eq, Or) };
            let tests = list.iter().map(|row| match row {
                Expr::Tuple(right) => compare(left, &op, right),
                _ => Ok(None),
            });
            tests.collect::<Result<Option<_>>>()?.and_then(|tests| chain(tests, &between))
        }
        Expr::InSubquery { expr, subquery, negated } => as_structs(expr, subquery)?
            .map(|(expr, subquery)| Expr::InSubquery { expr, subquery, negated: *negated }),
        Expr::AnyOp { left, compare_op: op, right, .. }
        | Expr::AllOp { left, compare_op: op, right } => {
            let Expr::Subquery(subquery) = right.as_ref() else { return Ok(None) };
            let Some((left, subquery)) = as_structs(left, subquery)? else { return Ok(None) };
            let compare_op = op.clone();
            Some(match (matches!(expr, Expr::AllOp { .. }), op) {
                (negated @ false, Eq) | (negated @ true, NotEq) => {
                    Expr::InSubquery { expr: left, subquery, negated }
                }
                (true, _) => {
                    Expr::AllOp { left, compare_op, right: Box::new(Expr::Subquery(subquery)) }
                }
                (false, _) => {
                    let right = Box::new(Expr::Subquery(subquery));
                    Expr::AnyOp { left, compare_op, right, is_some: false }
                }
            })
        }
        _ => None,
    })
}

fn pairs<'a>(
    left: &'a [Expr],
    right: &'a [Expr],
) -> Result<impl DoubleEndedIterator<Item = (Expr, Expr)> + 'a> {
    if left.len() != right.len() {
        return plan_err!("a row of {} values is compared with one of {}", left.len(), right.len());
    }
    Ok(left.iter().cloned().zip(right.iter().cloned()))
}

fn compare(left: &[Expr], op: &BinaryOperator, right: &[Expr]) -> Result<Option<Expr>> {
    use BinaryOperator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
    let one = |x: Expr, op: &BinaryOperator, y: Expr| {
        let test = binary(x, op.clone(), y);
        Ok(rewrite(&test)?.unwrap_or(test))
    };
    let strict = match op {
        Eq | NotEq => {
            let tests = pairs(left, right)?.map(|(x, y)| one(x, op, y));
            return Ok(chain(tests.collect::<Result<_>>()?, if *op == Eq { &And } else { &Or }));
        }
        Lt | LtEq => Lt,
        Gt | GtEq => Gt,
        _ => return Ok(None),
    };
    // The first values that differ decide.
    let mut rest = None;
    for (x, y) in pairs(left, right)?.rev() {
        rest = Some(match rest {
            None => one(x, op, y)?,
            Some(rest) => {
                let tie = binary(one(x.clone(), &Eq, y.clone())?, And, rest);
                Expr::Nested(Box::new(binary(one(x, &strict, y)?, Or, tie)))
            }
        });
    }
    Ok(rest)
}

/// Names for the columns of `subquery`, if it is to have one for each value of `row`.
fn column_names(row: &[Expr], subquery: &Query) -> Option<Vec<String>> {
    let has_one_column = matches!(subquery.body.as_ref(), SetExpr::Select(select)
        if matches!(select.projection[..], [SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. }]));
    let names = (1..=row.len()).map(|place| format!("__value{place}"));
    (!has_one_column && row.len() > 1).then(|| names.collect())
}

/// Makes both sides one struct, which the rule for subqueries takes apart again.
fn as_structs(operand: &Expr, subquery: &Query) -> Result<Option<(Box<Expr>, Box<Query>)>> {
    let Expr::Tuple(values) = operand else { return Ok(None) };
    let Some(names) = column_names(values, subquery) else { return Ok(None) };
    let names = names.join(", ");
    let rows = Box::new(subquery.clone());
    let rows = over(&format!("SELECT ({names})"), rows, &format!("__rows ({names})"))?;
    Ok(Some((Box::new(Expr::Struct { values: values.clone(), fields: Vec::new() }), rows)))
}

/// A scalar subquery whose value is what `test` makes of the one row of `subquery`.
fn with_one_row(
    row: &[Expr],
    subquery: &Query,
    test: impl Fn(&[Expr]) -> Result<Option<Expr>>,
) -> Result<Option<Expr>> {
    let Some(names) = column_names(row, subquery) else { return Ok(None) };
    let values: Vec<_> = names.iter().map(|name| Expr::Identifier(Ident::new(name))).collect();
    let Some(expr) = test(&values)? else { return Ok(None) };
    let alias = format!("__rows ({})", names.join(", "));
    let mut query = over("SELECT 1", Box::new(subquery.clone()), &alias)?;
    if let SetExpr::Select(select) = query.body.as_mut() {
        select.projection = vec![SelectItem::UnnamedExpr(expr)];
    }
    Ok(Some(Expr::Subquery(query)))
}
