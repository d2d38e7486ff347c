//! Plans a query that only reads.

pub(crate) mod catalog;
pub(crate) mod fields;
mod habits;
pub(crate) mod minutes;
mod respelling;
pub(crate) mod script;
mod size;
pub(crate) mod usage;

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::DFSchema;
use datafusion::execution::SessionState;
use datafusion::execution::context::SQLOptions;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};
use earlyjoin_datafusion::internals::{parse_statement, plan_statement};

use self::catalog::{missing_table, show_tables};
use self::habits::{Habits, expand_order};
use self::respelling::{Respelling, with_known_order};
use self::size::Size;
use crate::error::{Error, ErrorKind, Result};

pub fn parse(state: &SessionState, sql: &str) -> Result<Statement> {
    Ok(parse_statement(state, sql)?)
}

pub async fn plan(context: &SessionContext, sql: &str) -> Result<DataFrame> {
    let state = context.state();
    let mut statement = parse(&state, sql)?;
    if let Statement::Statement(inner) = &statement
        && let ast::Statement::ShowTables { .. } = **inner
    {
        return Ok(show_tables(context).await?);
    }
    if let ControlFlow::Break(excess) = visit(&mut statement, &mut Size::default()) {
        return Err(excess);
    }
    let has_function = |name: &str| state.scalar_functions().contains_key(name);
    let mut habits = Habits { has_function: &has_function, orders_by_all: false };
    _ = visit(&mut statement, &mut habits);
    let orders_by_all = habits.orders_by_all;
    let named = state.resolve_table_references(&statement)?;
    let mut of_tables = Vec::new();
    for name in &named {
        if let Ok(table) = context.table_provider(name.clone()).await {
            of_tables.extend(table.schema().fields().iter().map(|field| field.name().clone()));
        }
    }
    let has_capitals =
        sql.contains('"') || of_tables.iter().any(|name| *name != name.to_lowercase());
    let plan = loop {
        let planned = plan_statement(&state, statement.clone(), has_capitals).await;
        let error = match planned.and_then(with_known_order) {
            Ok(plan) if orders_by_all => break expand_order(plan)?,
            Ok(plan) => break plan,
            Err(error) => error,
        };
        if let Some(missing) = missing_table(context, &named, &Error::from(&error)) {
            return Err(missing);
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
        .verify_plan(&plan)
        .map_err(|_| {
            Error::new(ErrorKind::Query, "this statement is not supported: a query may only read")
        })?;
    Ok(DataFrame::new(state, plan))
}

/// The names of a result's columns. A name that two share gets its table in front, since a JSON
/// object, a Parquet file or a data frame would otherwise lose one of them.
pub fn column_names(schema: &DFSchema) -> Vec<String> {
    let mut seen = HashSet::new();
    let names = schema.fields().iter().map(|field| field.name());
    let repeated: HashSet<_> = names.filter(|name| !seen.insert(*name)).collect();
    let names = schema.iter().map(|(table, field)| match table {
        Some(table) if repeated.contains(field.name()) => format!("{table}.{}", field.name()),
        _ => field.name().clone(),
    });
    names.collect()
}

fn visit<V: VisitorMut>(statement: &mut Statement, visitor: &mut V) -> ControlFlow<V::Break> {
    match statement {
        Statement::Statement(statement) => statement.visit(visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        _ => ControlFlow::Continue(()),
    }
}
