//! The rows of a query, as its subqueries are joined to them one by one.

mod predicate;
pub(crate) mod single;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, JoinType};
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Expr, LogicalPlan, Operator};

use self::predicate::Predicate;
use super::pull::Puller;
use super::shape::Probe;
use super::{Names, has_subquery, needs_join};
use crate::expr::logical::{any_part, replace};
use crate::plan::logical::{Node, filter, join};

pub(super) struct Outer<'a> {
    pub rows: Node,
    pub puller: Puller<'a>,
}

impl<'a> Outer<'a> {
    pub fn new(names: &'a Names, rows: Node) -> Self {
        Self { puller: Puller { names, outer: Arc::clone(&rows) }, rows }
    }

    /// The rows of `input` that pass `predicate`, perhaps with more columns.
    pub fn filter(names: &'a Names, input: Node, predicate: Expr) -> Result<Node> {
        let (mut nested, mut kept): (Vec<_>, Vec<_>) =
            split_conjunction_owned(predicate).into_iter().partition(has_subquery);
        // The plain conditions end up above the joins, from where the optimizer also derives
        // conditions for the subqueries.
        let mut outer = Self::new(names, Arc::clone(&input));
        outer.puller.outer = filter(input, kept.clone())?;
        // Joins that drop rows come before those that add a value.
        nested.sort_by_key(|condition| {
            any_part(condition, |part| matches!(part, Expr::ScalarSubquery(_)) && needs_join(part))
        });
        for condition in nested {
            match Predicate::of(&condition) {
                Some(predicate) => kept.extend(outer.keep(predicate)?),
                None => kept.push(outer.condition(condition)?),
            }
        }
        filter(outer.rows, kept)
    }

    /// An expression without subqueries that is true when `expr` is. It may be false for null.
    pub fn condition(&mut self, expr: Expr) -> Result<Expr> {
        replace(expr, |part| match (part, Predicate::of(part)) {
            (Expr::BinaryExpr(both), _) if matches!(both.op, Operator::And | Operator::Or) => {
                Ok(None)
            }
            (_, Some(predicate)) if !predicate.negated => self.test(predicate, false).map(Some),
            _ => self.value(part.clone()).map(Some),
        })
    }

    /// `expr` without subqueries.
    pub fn value(&mut self, expr: Expr) -> Result<Expr> {
        expr.transform_up(|part| {
            if !needs_join(&part) {
                return Ok(Transformed::no(part));
            }
            Ok(Transformed::yes(match (Predicate::of(&part), part) {
                (Some(predicate), _) => self.test(predicate, true)?,
                (None, Expr::ScalarSubquery(scalar)) => self.scalar(&scalar.subquery)?,
                (None, other) => other,
            }))
        })
        .data()
    }

    pub fn join(&mut self, kind: JoinType, probe: Probe) -> Result<()> {
        self.rows = join(Arc::clone(&self.rows), kind, probe.rows, probe.on)?;
        Ok(())
    }

    /// A column that says whether `probe` has a row for an outer row.
    pub fn mark(&mut self, probe: Probe) -> Result<Expr> {
        self.join(JoinType::LeftMark, probe)?;
        let schema = LogicalPlan::schema(&self.rows);
        Ok(Expr::Column(Column::from(schema.qualified_field(schema.fields().len() - 1))))
    }
}
