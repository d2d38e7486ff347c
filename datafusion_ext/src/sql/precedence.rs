//! Ends the operand of `IS [NOT] DISTINCT FROM` at the next `AND` or `OR`.
//!
//! The parser takes all that follows for that operand. Without parentheses, it builds no other tree
//! whose last operand binds more loosely than its operator, so each such tree is rotated.

use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, VisitorMut};

use super::tree::{Flow, take};

pub(super) struct RestorePrecedence;

/// How tightly a logical operator binds.
fn strength(expr: &Expr) -> u8 {
    match expr {
        Expr::BinaryOp { op: BinaryOperator::Or, .. } => 0,
        Expr::BinaryOp { op: BinaryOperator::And, .. } => 1,
        _ => 2,
    }
}

fn last_operand(expr: &mut Expr) -> Option<&mut Expr> {
    match expr {
        Expr::IsDistinctFrom(_, last)
        | Expr::IsNotDistinctFrom(_, last)
        | Expr::UnaryOp { op: UnaryOperator::Not, expr: last }
        | Expr::BinaryOp { op: BinaryOperator::And, right: last, .. } => Some(last),
        _ => None,
    }
}

impl VisitorMut for RestorePrecedence {
    type Break = DataFusionError;

    fn post_visit_expr(&mut self, mut expr: &mut Expr) -> Flow {
        let own = strength(expr);
        while let Some(last) = last_operand(expr).filter(|last| strength(last) < own) {
            let Expr::BinaryOp { left, op, right } = take(last) else { break };
            *last = *left;
            *expr = Expr::BinaryOp { left: Box::new(take(expr)), op, right };
            let Expr::BinaryOp { left, .. } = expr else { break };
            expr = left;
        }
        Flow::Continue(())
    }
}
