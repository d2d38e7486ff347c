//! The top of a subquery, whose expressions can be computed after the join with the outer rows.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema};
use datafusion::error::Result;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Distinct, Expr, FetchType, LogicalPlan, SkipType, SubqueryAlias, lit,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;

use super::pull::groups::values_of_no_rows;
use super::pull::{Pulled, Puller};
use crate::expr::logical::{case, inline, replace};
use crate::plan::logical::{Node, aggregate, columns, project};

/// What the outer query wants to know of a subquery's rows.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Need {
    AnyRow,
    DistinctRows,
    AllRows,
}

pub(super) struct Shape {
    pub rows: Pulled,
    /// The subquery's columns, in terms of `rows` and the outer row.
    pub outputs: Vec<Expr>,
    /// For an aggregate without `GROUP BY`, the row of an outer row that finds none in `rows`.
    of_no_rows: Option<Vec<(Expr, Expr)>>,
    /// What such an aggregate's row must pass.
    having: Vec<Expr>,
}

impl Shape {
    pub fn is_single(&self) -> bool {
        self.of_no_rows.is_some()
    }
}

/// The right input of a join with the outer rows, and the conditions of that join.
pub(super) struct Probe {
    pub rows: Node,
    pub on: Vec<Expr>,
}

impl Puller<'_> {
    pub fn shape(&self, plan: &Node, need: Need) -> Result<Shape> {
        let whole = |rows| Shape {
            rows,
            outputs: columns(plan.schema()),
            of_no_rows: None,
            having: Vec::new(),
        };
        match plan.as_ref() {
            LogicalPlan::SubqueryAlias(alias) => return self.shape(&alias.input, need),
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => {
                return self.shape(&sort.input, need);
            }
            LogicalPlan::Distinct(Distinct::All(input))
                if need != Need::AllRows || self.is_single(input) =>
            {
                return self.shape(input, need);
            }
            LogicalPlan::Limit(limit)
                if (need == Need::AnyRow || self.is_single(&limit.input))
                    && matches!(limit.get_skip_type()?, SkipType::Literal(0))
                    && matches!(limit.get_fetch_type()?, FetchType::Literal(None | Some(1..))) =>
            {
                return self.shape(&limit.input, need);
            }
            LogicalPlan::Projection(top) if !top.expr.iter().any(Expr::is_volatile) => {
                let shape = self.shape(&top.input, need)?;
                let outputs = top.expr.iter().cloned().map(Expr::unalias);
                let outputs = outputs.map(|expr| inline(expr, top.input.schema(), &shape.outputs));
                return Ok(Shape { outputs: outputs.collect::<Result<_>>()?, ..shape });
            }
            LogicalPlan::Filter(top) if self.is_single(&top.input) => {
                let mut shape = self.shape(&top.input, Need::AllRows)?;
                let having = inline(top.predicate.clone(), top.input.schema(), &shape.outputs)?;
                shape.having.push(having);
                return Ok(shape);
            }
            LogicalPlan::Aggregate(top) if self.is_single(plan) => {
                let of_no_rows = columns(&top.schema).into_iter().zip(values_of_no_rows(top)?);
                let shape = whole(self.grouped(top)?);
                return Ok(Shape { of_no_rows: Some(of_no_rows.collect()), ..shape });
            }
            _ => {}
        }
        self.pull(plan).map(whole)
    }

    /// Whether `plan` is a correlated aggregate without `GROUP BY`, under what `shape` takes off.
    fn is_single(&self, mut plan: &LogicalPlan) -> bool {
        loop {
            plan = match plan {
                LogicalPlan::Aggregate(top) => {
                    return top.group_expr.is_empty() && self.reads_outer_row(plan);
                }
                LogicalPlan::Projection(top) if !top.expr.iter().any(Expr::is_volatile) => {
                    &top.input
                }
                LogicalPlan::Sort(top) if top.fetch.is_none() => &top.input,
                LogicalPlan::Filter(top) if !top.predicate.is_volatile() => &top.input,
                LogicalPlan::SubqueryAlias(top) => &top.input,
                _ => return false,
            }
        }
    }

    /// Makes `rows` a table of its own, and says what `exprs` are after the join with it.
    pub fn export(&self, rows: &Pulled, exprs: &[Expr]) -> Result<(Probe, Vec<Expr>)> {
        let mut table = Exported::new(self);
        let exprs = table.export_all(exprs)?;
        Ok((table.finish(rows, false)?, exprs))
    }

    /// The same, with each row of the table once.
    pub fn export_distinct(&self, rows: &Pulled, exprs: &[Expr]) -> Result<(Probe, Vec<Expr>)> {
        let mut table = Exported::new(self);
        let exprs = table.export_all(exprs)?;
        Ok((table.finish(rows, true)?, exprs))
    }

    /// The same for a left join, with a condition that says whether that has found a row.
    pub fn export_padded(&self, shape: &Shape) -> Result<(Probe, Expr, Vec<Expr>)> {
        let mut table = Exported::new(self);
        let found = table.column(lit(true)).is_not_null();
        let outputs = table.export_all(&shape.outputs)?;
        Ok((table.finish(&shape.rows, false)?, found, outputs))
    }

    /// For a left join with an aggregate without `GROUP BY`: the condition under which it has its
    /// row, if there is one, and its outputs, which are null otherwise.
    pub fn single_row(&self, shape: &Shape) -> Result<(Probe, Option<Expr>, Vec<Expr>)> {
        let mut table = Exported::new(self);
        let found = table.column(lit(true)).is_not_null();
        let context = SimplifyContext::builder().with_schema(Arc::new(DFSchema::empty())).build();
        let simplifier = ExprSimplifier::new(context);
        let or_of_no_rows = |column: Expr, expr: &Expr| {
            let value = replace(expr.clone(), |part| {
                let mut values = shape.of_no_rows.iter().flatten();
                Ok(values.find(|(column, _)| column == part).map(|(_, value)| value.clone()))
            })?;
            // A join that needs no such value may become an inner join.
            let constant = simplifier.simplify(value.clone());
            Ok(match constant {
                Ok(Expr::Literal(constant, _)) if constant.is_null() => column,
                _ => case(vec![(found.clone(), column)], Some(value)),
            })
        };
        let having = conjunction(shape.having.clone());
        let outputs = shape.outputs.iter().map(|output| match having.clone() {
            Some(having) => {
                table.export(&case(vec![(having, output.clone())], None), or_of_no_rows)
            }
            None => table.export(output, or_of_no_rows),
        });
        let outputs = outputs.collect::<Result<_>>()?;
        let having = having.map(|having| table.export(&having, or_of_no_rows)).transpose()?;
        Ok((table.finish(&shape.rows, false)?, having, outputs))
    }
}

/// What the outer query reads of a subquery. Its names are new, so they hide none of the outer ones.
struct Exported<'a> {
    puller: &'a Puller<'a>,
    name: String,
    columns: Vec<(Expr, String)>,
}

impl<'a> Exported<'a> {
    fn new(puller: &'a Puller<'a>) -> Self {
        Self { puller, name: puller.names.next("subquery"), columns: Vec::new() }
    }

    fn column(&mut self, expr: Expr) -> Expr {
        let index =
            self.columns.iter().position(|(known, _)| *known == expr).unwrap_or_else(|| {
                let name = match &expr {
                    Expr::Column(column) if !column.name.starts_with("__") => column.name.as_str(),
                    _ => "value",
                };
                let name = self.puller.names.next(name);
                self.columns.push((expr, name));
                self.columns.len() - 1
            });
        Expr::Column(Column::new(Some(self.name.as_str()), &self.columns[index].1))
    }

    /// `expr` for the outer query. `read` gets each column of the table, with what it holds.
    fn export(&mut self, expr: &Expr, read: impl Fn(Expr, &Expr) -> Result<Expr>) -> Result<Expr> {
        if expr.any_column_refs() && !self.puller.is_correlated(expr) {
            return read(self.column(expr.clone()), expr);
        }
        replace(expr.clone(), |part| match part {
            Expr::Column(_) => read(self.column(part.clone()), part).map(Some),
            other => Ok(self.puller.outer_column(other).map(Expr::Column)),
        })
    }

    fn export_all(&mut self, exprs: &[Expr]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.export(expr, |column, _| Ok(column))).collect()
    }

    fn finish(mut self, rows: &Pulled, distinct: bool) -> Result<Probe> {
        let on = self.export_all(&rows.conditions)?;
        // A mark column takes the table's name from one of its columns.
        if self.columns.is_empty() {
            self.column(lit(true));
        }
        let definitions = self.columns.into_iter().map(|(expr, name)| expr.alias(name));
        let mut plan = project(Arc::clone(&rows.plan), definitions.collect())?;
        if distinct {
            plan = aggregate(Arc::clone(&plan), columns(plan.schema()), Vec::new())?;
        }
        let rows = Arc::new(LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(plan, self.name)?));
        Ok(Probe { rows, on })
    }
}

/// `value`, which is to be null where a left join has found no row.
pub(super) fn padded(value: Expr, found: &Expr, probe: &Probe) -> Expr {
    match value.try_as_col() {
        Some(column) if probe.rows.schema().has_column(column) => value,
        _ => case(vec![(found.clone(), value)], None),
    }
}
