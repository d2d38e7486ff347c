//! Rewrites the SQL that DataFusion misreads while it plans, where it has no hook.

mod any_case;
mod asof;
mod clashes;
mod clauses;
mod ctes;
mod names;
mod outputs;
pub(crate) mod parse;
mod precedence;
mod refusals;
pub(crate) mod relations;
mod rows;
mod scope;
mod survey;
mod tree;
mod using;
mod windows;

use std::sync::Arc;

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;

use self::asof::LowerAsof;
use self::clauses::Respell;
use self::ctes::MarkCtes;
use self::names::resolve_names;
use self::outputs::name_of_twin;
use self::parse::parse_statement;
use self::precedence::RestorePrecedence;
use self::refusals::Refusals;
use self::rows::CompareRows;
use self::tree::visit;
use self::windows::ExpandWindows;
use crate::logical::asof::MARKER;
use crate::logical::cte::expose_definitions;
use crate::options::is_stock;
use crate::plan::logical::project;

/// Like [`SessionContext::sql`], but reads `USING`, `NATURAL` and rows such as `(a, b)` as the
/// standard does, takes `ASOF JOIN` and more of the standard's SQL, and ignores no clause. The
/// context needs [`with_earlyjoin`](crate::SessionStateBuilderExt::with_earlyjoin).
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
    let mut asof = LowerAsof::default();
    let is_stock = is_stock(state.config().options());
    if (is_stock || !state.scalar_functions().contains_key(MARKER))
        && (visit(&mut statement, &mut asof).is_err() || asof.has_found)
    {
        return plan_err!("stock DataFusion has no ASOF join; use earlyjoin's algorithm 'auto'");
    }
    if is_stock {
        return state.statement_to_plan(statement).await;
    }
    visit(&mut statement, &mut RestorePrecedence)?;
    visit(&mut statement, &mut Refusals(state))?;
    let options = state.config().options();
    let has_time_zone = options.execution.time_zone.is_some();
    visit(&mut statement, &mut Respell { has_time_zone })?;
    visit(&mut statement, &mut ExpandWindows)?;
    resolve_names(state, &mut statement, any_case).await?;
    visit(&mut statement, &mut CompareRows)?;
    visit(&mut statement, &mut asof)?;
    let normalizer = IdentNormalizer::new(options.sql_parser.enable_ident_normalization);
    visit(&mut statement, &mut MarkCtes(&normalizer))?;
    let plan = expose_definitions(state.statement_to_plan(statement).await?)?;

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
