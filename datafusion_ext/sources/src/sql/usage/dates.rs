//! Refuses a query that orders dates which are text, or compares them with a date. As text,
//! `02/01/2024` comes before `31/12/2023` and equals no date, so the answer would be wrong.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{
    Between, BinaryExpr, Cast, Distinct, Expr, ExprSchemable, LogicalPlan, Operator, SortExpr,
    TryCast,
};

use crate::error::{Error, ErrorKind, Result};
use crate::formats::notes::Spelling::{LikeSql, YearFirst};
use crate::formats::notes::{AsText, Finding, Note, is_sql_date};
use crate::formats::open_table::OpenTable;

pub(super) fn check(plan: &LogicalPlan, tables: &[OpenTable], as_text: &AsText) -> Result<()> {
    let is_text_of_dates = |note: &Note| match &note.finding {
        Finding::UnsettledDates(_) => true,
        Finding::Converted { data_type, .. } => data_type.is_temporal() && as_text.applies_to(note),
        Finding::Stray(_) => false,
    };
    if !tables.iter().flat_map(|table| table.notes.iter()).any(is_text_of_dates) {
        return Ok(());
    }
    plan.apply_with_subqueries(|node| {
        let checker = Checker { node, tables, is_text_of_dates: &is_text_of_dates };
        match node {
            LogicalPlan::Sort(sort) => checker.sorts(&sort.expr)?,
            LogicalPlan::Distinct(Distinct::On(on)) => {
                checker.sorts(on.sort_expr.as_deref().unwrap_or_default())?
            }
            LogicalPlan::Join(join) => {
                join.on.iter().try_for_each(|(a, b)| checker.compare(a, b, false))?
            }
            _ => {}
        }
        node.apply_expressions(|expr| {
            expr.apply(|expr| Ok(checker.check(expr).map(|()| TreeNodeRecursion::Continue)?))
        })
    })?;
    Ok(())
}

/// Checks the expressions of one `node`.
struct Checker<'a> {
    node: &'a LogicalPlan,
    tables: &'a [OpenTable],
    is_text_of_dates: &'a dyn Fn(&Note) -> bool,
}

impl Checker<'_> {
    fn check(&self, expr: &Expr) -> Result<()> {
        use Operator::*;
        let takes_extreme = |name: &str| ["min", "max", "least", "greatest"].contains(&name);
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Lt | LtEq | Gt | GtEq => self.compare(left, right, true),
                Eq | NotEq | IsDistinctFrom | IsNotDistinctFrom => self.compare(left, right, false),
                _ => Ok(()),
            },
            Expr::Between(Between { expr, low, high, .. }) => {
                self.compare(expr, low, true).and(self.compare(expr, high, true))
            }
            Expr::InList(list) => {
                list.list.iter().try_for_each(|item| self.compare(&list.expr, item, false))
            }
            Expr::Cast(Cast { expr, field }) | Expr::TryCast(TryCast { expr, field })
                if field.data_type().is_temporal() =>
            {
                // A query may try several readings with `try_cast` and `coalesce`.
                self.note(expr)
                    .filter(|note| matches!(note.finding, Finding::UnsettledDates(_)))
                    .map_or(Ok(()), refuse)
            }
            Expr::ScalarFunction(call) if takes_extreme(call.name()) => {
                call.args.iter().try_for_each(|a| self.order(a))
            }
            Expr::AggregateFunction(AggregateFunction { func, params }) => {
                let mut ordered = params.args.iter().filter(|_| takes_extreme(func.name()));
                ordered
                    .try_for_each(|argument| self.order(argument))
                    .and(self.sorts(&params.order_by))
            }
            Expr::WindowFunction(window) => {
                let WindowFunction { fun, params } = window.as_ref();
                let mut ordered = params.args.iter().filter(|_| takes_extreme(fun.name()));
                ordered
                    .try_for_each(|argument| self.order(argument))
                    .and(self.sorts(&params.order_by))
            }
            _ => Ok(()),
        }
    }

    fn sorts(&self, keys: &[SortExpr]) -> Result<()> {
        keys.iter().try_for_each(|key| self.order(&key.expr))
    }

    fn order(&self, expr: &Expr) -> Result<()> {
        let is_unsorted = |note: &&Note| {
            !matches!(note.finding, Finding::Converted { spelling: LikeSql | YearFirst, .. })
        };
        self.note(expr).filter(is_unsorted).map_or(Ok(()), refuse)
    }

    fn compare(&self, a: &Expr, b: &Expr, orders: bool) -> Result<()> {
        for (one, other) in [(a, b), (b, a)] {
            let is_foreign = |note: &&Note| {
                !matches!(note.finding, Finding::Converted { spelling: LikeSql, .. })
            };
            match self.note(one).filter(is_foreign) {
                Some(note) if self.is_date(other) => return refuse(note),
                _ if orders => self.order(one)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn is_date(&self, expr: &Expr) -> bool {
        match expr.as_literal().and_then(|literal| literal.try_as_str().flatten()) {
            Some(text) => is_sql_date(text),
            None => expr
                .get_type(&merge_schema(&self.node.inputs()))
                .is_ok_and(|found| found.is_temporal()),
        }
    }

    /// The note of the column of text dates that `expr` is.
    fn note(&self, expr: &Expr) -> Option<&Note> {
        self.source(self.node, expr).filter(|note| (self.is_text_of_dates)(note))
    }

    /// Follows `expr`, an expression of `node`, down to a column of a table that it passes on.
    fn source(&self, node: &LogicalPlan, expr: &Expr) -> Option<&Note> {
        match expr {
            Expr::Alias(alias) => self.source(node, &alias.expr),
            Expr::Column(column) => node.inputs().into_iter().find_map(|input| {
                self.output_source(input, input.schema().maybe_index_of_column(column)?)
            }),
            _ => None,
        }
    }

    fn output_source(&self, node: &LogicalPlan, index: usize) -> Option<&Note> {
        match node {
            LogicalPlan::TableScan(scan) => {
                let provider = source_as_provider(&scan.source).ok()?;
                let table =
                    self.tables.iter().find(|table| Arc::ptr_eq(&table.provider, &provider))?;
                table
                    .notes
                    .iter()
                    .find(|note| note.column == *scan.projected_schema.field(index).name())
            }
            LogicalPlan::Projection(projection) => self.source(node, &projection.expr[index]),
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => {
                node.inputs().into_iter().find_map(|input| self.output_source(input, index))
            }
            _ => {
                self.source(node, &Expr::Column(Column::from(node.schema().qualified_field(index))))
            }
        }
    }
}

fn refuse(note: &Note) -> Result<()> {
    Err(match &note.finding {
        Finding::UnsettledDates(cause) => cause.clone().explaining("the query orders dates that are text, or compares them with a date"),
        _ => Error::new(
            ErrorKind::Query,
            format!(
                "the query uses column '{}' as text in one place and as a date in another; \
                 it is read as a date unless it is used as text, so drop the conversion or repeat it",
                note.column
            ),
        )
        .in_column(&note.column),
    })
}
