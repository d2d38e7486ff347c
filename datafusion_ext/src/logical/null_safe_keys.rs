//! Reads `a = b OR (a IS NULL AND b IS NULL)` as `a IS NOT DISTINCT FROM b`, which is one key.
//!
//! Where just one of the two is null, the first is null and the second false. So the rule looks
//! only at filters, and only through AND and OR, where those have the same effect.

use datafusion::common::tree_node::Transformed;
use datafusion::error::Result;
use datafusion::logical_expr::utils::{split_binary, split_conjunction};
use datafusion::logical_expr::{
    BinaryExpr, Expr, Filter, Join, LogicalPlan, Operator, binary_expr,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::options::{Choice, EarlyJoinOptions};

#[derive(Debug)]
pub(crate) struct FindNullSafeKeys;

impl OptimizerRule for FindNullSafeKeys {
    fn name(&self) -> &str {
        "earlyjoin_find_null_safe_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let condition = match &plan {
            LogicalPlan::Filter(filter) => Some(&filter.predicate),
            LogicalPlan::Join(join) => join.filter.as_ref(),
            _ => None,
        };
        let is_ours = |_: &Expr| EarlyJoinOptions::of(&config.options()).algorithm != Choice::Stock;
        Ok(match (condition.and_then(merged).filter(is_ours), plan) {
            (Some(new), LogicalPlan::Filter(old)) => {
                Transformed::yes(LogicalPlan::Filter(Filter::try_new(new, old.input)?))
            }
            (filter @ Some(_), LogicalPlan::Join(join)) => {
                Transformed::yes(LogicalPlan::Join(Join { filter, ..join }))
            }
            (_, plan) => Transformed::no(plan),
        })
    }
}

/// `condition` with the null-safe tests that it spells out, if there are any.
fn merged(condition: &Expr) -> Option<Expr> {
    let Expr::BinaryExpr(BinaryExpr { op: op @ (Operator::And | Operator::Or), .. }) = condition
    else {
        return None;
    };
    let parts = split_binary(condition, *op);
    let mut new: Vec<_> = parts.iter().map(|part| merged(part)).collect();
    let mut absorbed = vec![false; parts.len()];
    for (index, part) in parts.iter().enumerate().filter(|_| *op == Operator::Or) {
        if let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) = part
            && let Some(nulls) = parts.iter().position(|other| says_both_null(other, left, right))
            && !part.is_volatile()
        {
            let (left, right) = (left.as_ref().clone(), right.as_ref().clone());
            new[index] = Some(binary_expr(left, Operator::IsNotDistinctFrom, right));
            absorbed[nulls] = true;
        }
    }
    new.iter().find(|part| part.is_some())?;
    let kept = new.into_iter().zip(parts).zip(absorbed).filter(|(_, absorbed)| !absorbed);
    let kept = kept.map(|((new, old), _)| new.unwrap_or_else(|| old.clone()));
    kept.reduce(|left, right| binary_expr(left, *op, right))
}

fn says_both_null(test: &Expr, a: &Expr, b: &Expr) -> bool {
    if !matches!(test, Expr::BinaryExpr(BinaryExpr { op: Operator::And, .. })) {
        return false;
    }
    let [Expr::IsNull(x), Expr::IsNull(y)] = split_conjunction(test)[..] else { return false };
    let [a, b, x, y] = [a, b, x.as_ref(), y.as_ref()].map(without_casts);
    (a, b) == (x, y) || (a, b) == (y, x)
}

/// A cast is null exactly where its operand is.
fn without_casts(mut expr: &Expr) -> &Expr {
    while let Expr::Cast(cast) = expr {
        expr = &cast.expr;
    }
    expr
}
