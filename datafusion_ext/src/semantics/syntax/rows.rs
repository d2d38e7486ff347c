//! Compares rows such as `(a, b)` value by value. DataFusion compares them as structs, in which a
//! null equals a null, and refuses an `IN` subquery of several columns.

use datafusion::common::plan_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Query, SelectItem, SetExpr, TableFactor, VisitorMut,
};

use super::{Flow, binary, chain, fill, flow, take, template};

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
        Expr::InSubquery { expr, subquery, negated } => membership(expr, subquery, *negated)?,
        Expr::AnyOp { left, compare_op: op @ Eq, right, .. }
        | Expr::AllOp { left, compare_op: op @ NotEq, right } => match right.as_ref() {
            Expr::Subquery(subquery) => membership(left, subquery, *op == NotEq)?,
            _ => None,
        },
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

/// Makes both sides one struct, which the rule for subqueries takes apart again.
fn membership(operand: &Expr, subquery: &Query, negated: bool) -> Result<Option<Expr>> {
    let Expr::Tuple(values) = operand else { return Ok(None) };
    let has_one_column = matches!(subquery.body.as_ref(), SetExpr::Select(select)
        if matches!(select.projection[..], [SelectItem::UnnamedExpr(_) | SelectItem::ExprWithAlias { .. }]));
    if has_one_column || values.len() < 2 {
        return Ok(None);
    }
    let names: Vec<_> = (1..=values.len()).map(|place| format!("__value{place}")).collect();
    let names = names.join(", ");
    let mut rows = template(&format!("SELECT ({names}) FROM (SELECT 1) AS __rows ({names})"))?;
    fill(&mut rows, |table| {
        if let TableFactor::Derived { subquery: place, .. } = table {
            **place = subquery.clone();
        }
    });
    let expr = Box::new(Expr::Struct { values: values.clone(), fields: Vec::new() });
    Ok(Some(Expr::InSubquery { expr, subquery: rows, negated }))
}
