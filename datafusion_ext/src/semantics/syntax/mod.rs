//! Rewrites the SQL that DataFusion misreads while it plans, where it has no hook.

mod any_case;
mod asof;
mod names;
mod outputs;
mod precedence;
mod rows;
mod scope;
mod survey;
mod using;

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::plan_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};

pub use self::asof::parse_statement;
use self::outputs::name_of_twin;
use super::is_stock;
use super::plans::project;
use crate::time::{MARKER, refuse_correlated};

/// Like [`SessionContext::sql`], but reads `USING`, `NATURAL` and rows such as `(a, b)` as the
/// standard does, and `ASOF JOIN`. The context needs [`with_earlyjoin`](crate::SessionStateBuilderExt::with_earlyjoin).
///
/// ```
/// use earlyjoin_datafusion::datafusion::execution::SessionStateBuilder;
/// use earlyjoin_datafusion::datafusion::prelude::SessionContext;
/// use earlyjoin_datafusion::{SessionStateBuilderExt, standard_sql};
///
/// # #[tokio::main] async fn main() -> earlyjoin_datafusion::datafusion::error::Result<()> {
/// let state = SessionStateBuilder::new().with_default_features().with_earlyjoin().build();
/// let context = SessionContext::new_with_state(state);
/// let sql = "SELECT * FROM range(3) a FULL JOIN range(2, 9) b USING (value) WHERE value > 6";
/// assert_eq!(standard_sql(&context, sql).await?.count().await?, 2);
/// # Ok(()) }
/// ```
pub async fn standard_sql(context: &SessionContext, sql: &str) -> Result<DataFrame> {
    let state = context.state();
    let statement = parse_statement(&state, sql)?;
    context.execute_logical_plan(plan_statement(&state, statement, false).await?).await
}

/// Like [`SessionState::statement_to_plan`], with the reading of [`standard_sql`]. With `any_case`, a
/// name without quotes also means a column that is spelled in another case.
pub async fn plan_statement(
    state: &SessionState,
    mut statement: Statement,
    any_case: bool,
) -> Result<LogicalPlan> {
    let mut asof = asof::LowerAsof::default();
    let is_stock = is_stock(state.config().options());
    if (is_stock || !state.scalar_functions().contains_key(MARKER))
        && (visit(&mut statement, &mut asof).is_err() || asof.has_found)
    {
        return plan_err!("stock DataFusion has no ASOF join; use earlyjoin's algorithm 'auto'");
    }
    if is_stock {
        return state.statement_to_plan(statement).await;
    }
    visit(&mut statement, &mut precedence::RestorePrecedence)?;
    names::resolve_names(state, &mut statement, any_case).await?;
    visit(&mut statement, &mut rows::CompareRows)?;
    visit(&mut statement, &mut asof)?;
    let plan = state.statement_to_plan(statement).await?;
    if asof.has_found {
        refuse_correlated(&plan)?;
    }

    // A schema can hold a name twice only with two tables, which SQL cannot give to an expression.
    let outputs = plan.schema().columns();
    if !outputs.iter().any(|column| name_of_twin(&column.name).is_some()) {
        return Ok(plan);
    }
    let outputs = outputs.into_iter().enumerate().map(|(index, column)| {
        let name = name_of_twin(&column.name).map(str::to_owned);
        match name {
            Some(name) => Expr::Column(column).alias_qualified(Some(format!("using{index}")), name),
            None if column.relation.is_none() => {
                let name = column.name.clone();
                Expr::Column(column).alias_qualified(Some("using"), name)
            }
            None => Expr::Column(column),
        }
    });
    project(Arc::new(plan), outputs.collect()).map(Arc::unwrap_or_clone)
}

type Flow = ControlFlow<DataFusionError>;

fn flow(outcome: Result<()>) -> Flow {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

fn outcome(flow: Flow) -> Result<()> {
    flow.break_value().map_or(Ok(()), Err)
}

fn visit<V>(statement: &mut Statement, visitor: &mut V) -> Result<()>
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

/// A query of our own, to be filled in.
fn template(sql: &str) -> Result<Box<ast::Query>> {
    use datafusion::sql::sqlparser::{dialect::GenericDialect, parser::Parser};
    Ok(Parser::new(&GenericDialect).try_with_sql(sql)?.parse_query()?)
}

/// Makes `table` the first table of a template.
fn fill(query: &mut ast::Query, table: impl FnOnce(&mut ast::TableFactor)) {
    if let ast::SetExpr::Select(select) = query.body.as_mut() {
        table(&mut select.from[0].relation);
    }
}

fn take(expr: &mut ast::Expr) -> ast::Expr {
    std::mem::replace(expr, ast::Expr::Tuple(Vec::new()))
}

fn binary(left: ast::Expr, op: ast::BinaryOperator, right: ast::Expr) -> ast::Expr {
    ast::Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }
}

/// `op` between all `operands`, as a tree of the least depth.
fn chain(mut operands: Vec<ast::Expr>, op: &ast::BinaryOperator) -> Option<ast::Expr> {
    if operands.len() < 2 {
        return operands.pop();
    }
    let right = operands.split_off(operands.len() / 2);
    Some(ast::Expr::Nested(Box::new(binary(chain(operands, op)?, op.clone(), chain(right, op)?))))
}
