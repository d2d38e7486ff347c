//! Short ways to walk and to build syntax trees.

use std::ops::ControlFlow;

use datafusion::error::{DataFusionError, Result};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Function, Query, SetExpr, TableFactor, Value, VisitMut, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

pub(super) type Flow = ControlFlow<DataFusionError>;

pub(super) fn flow(outcome: Result<()>) -> Flow {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

pub(super) fn outcome(flow: Flow) -> Result<()> {
    flow.break_value().map_or(Ok(()), Err)
}

pub(super) fn visit<V>(statement: &mut Statement, visitor: &mut V) -> Result<()>
where
    V: VisitorMut<Break = DataFusionError>,
{
    match statement {
        Statement::Statement(statement) => outcome(statement.visit(visitor)),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => outcome(query.visit(visitor)),
            CopyToSource::Relation(_) => Ok(()),
        },
        _ => Ok(()),
    }
}

/// Hands `work` the expressions of `syntax` that are outside its subqueries, from the top down. It
/// returns whether to go on into the parts of one.
pub(super) fn for_own_exprs(
    syntax: &mut impl VisitMut,
    mut work: impl FnMut(&mut Expr) -> Result<bool>,
) -> Result<()> {
    outcome(syntax.visit(&mut OwnExprs { work: &mut work, skipped_depth: 0 }))
}

pub(super) fn any_own_expr(syntax: &mut impl VisitMut, test: impl Fn(&Expr) -> bool) -> bool {
    let mut is_found = false;
    _ = for_own_exprs(syntax, |part| {
        is_found |= test(part);
        Ok(!is_found)
    });
    is_found
}

struct OwnExprs<'a> {
    work: &'a mut dyn FnMut(&mut Expr) -> Result<bool>,
    /// How deep the visit is in what it skips.
    skipped_depth: usize,
}

impl VisitorMut for OwnExprs<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, _: &mut Query) -> Flow {
        self.skipped_depth += 1;
        Flow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> Flow {
        self.skipped_depth -= 1;
        Flow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        let goes_on = if self.skipped_depth == 0 { (self.work)(expr) } else { Ok(false) };
        flow(goes_on.map(|goes_on| self.skipped_depth += usize::from(!goes_on)))
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> Flow {
        self.skipped_depth = self.skipped_depth.saturating_sub(1);
        Flow::Continue(())
    }
}

/// The query of a scalar subquery, an `IN`, an `EXISTS`, an `ANY` or an `ALL`.
pub(super) fn subquery_in(expr: &Expr) -> Option<&Query> {
    match expr {
        Expr::Subquery(subquery)
        | Expr::Exists { subquery, .. }
        | Expr::InSubquery { subquery, .. } => Some(subquery),
        Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } => subquery_in(right),
        _ => None,
    }
}

pub(super) fn function_name(call: &Function) -> String {
    call.name.to_string().to_lowercase()
}

/// A query of our own, to be filled in.
pub(super) fn template(sql: &str) -> Result<Box<Query>> {
    Ok(Parser::new(&GenericDialect).try_with_sql(sql)?.parse_query()?)
}

/// Makes `table` the first table of a template.
pub(super) fn fill(query: &mut Query, table: impl FnOnce(&mut TableFactor)) {
    if let SetExpr::Select(select) = query.body.as_mut() {
        table(&mut select.from[0].relation);
    }
}

/// The query `{select} FROM ({rows}) {alias}`.
pub(super) fn over(select: &str, rows: Box<Query>, alias: &str) -> Result<Box<Query>> {
    let mut query = template(&format!("{select} FROM (SELECT 1) {alias}"))?;
    fill(&mut query, |table| {
        if let TableFactor::Derived { subquery, .. } = table {
            *subquery = rows;
        }
    });
    Ok(query)
}

pub(super) fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::Tuple(Vec::new()))
}

pub(super) fn text(value: &str) -> Expr {
    Expr::value(Value::SingleQuotedString(value.into()))
}

pub(super) fn binary(left: Expr, op: BinaryOperator, right: Expr) -> Expr {
    Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }
}

/// `op` between all `operands`, as a tree of the least depth.
pub(super) fn chain(mut operands: Vec<Expr>, op: &BinaryOperator) -> Option<Expr> {
    if operands.len() < 2 {
        return operands.pop();
    }
    let right = operands.split_off(operands.len() / 2);
    Some(Expr::Nested(Box::new(binary(chain(operands, op)?, op.clone(), chain(right, op)?))))
}
