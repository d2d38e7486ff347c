//! Plans a query that only reads.

mod respelling;
mod size;

use std::ops::ControlFlow;

use datafusion::execution::context::SQLOptions;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{VisitMut, VisitorMut};
use earlyjoin_datafusion::internals::plan_statement;

use self::respelling::Respelling;
use self::size::Size;
use crate::error::{Error, Result};

pub async fn plan(context: &SessionContext, sql: &str) -> Result<DataFrame> {
    let state = context.state();
    let mut statement =
        state.sql_to_statement(sql, &state.config().options().sql_parser.dialect)?;
    if let ControlFlow::Break(excess) = visit(&mut statement, &mut Size::default()) {
        return Err(excess);
    }
    let plan = loop {
        let error = match plan_statement(&state, statement.clone()).await {
            Ok(plan) => break plan,
            Err(error) => error,
        };
        let mut of_tables = Vec::new();
        for name in state.resolve_table_references(&statement)? {
            if let Ok(table) = context.table_provider(name).await {
                of_tables.extend(table.schema().fields().iter().map(|field| field.name().clone()));
            }
        }
        let mut respelling =
            Respelling::after(&error, &of_tables)?.ok_or_else(|| Error::from(&error))?;
        _ = visit(&mut statement, &mut respelling);
        if !respelling.changed {
            return Err(error.into());
        }
    };
    SQLOptions::new()
        .with_allow_ddl(false)
        .with_allow_dml(false)
        .with_allow_statements(false)
        .verify_plan(&plan)?;
    Ok(DataFrame::new(state, plan))
}

fn visit<V: VisitorMut>(statement: &mut Statement, visitor: &mut V) -> ControlFlow<V::Break> {
    match statement {
        Statement::Statement(statement) => statement.visit(visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        _ => ControlFlow::Continue(()),
    }
}
