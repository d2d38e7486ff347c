//! What a query does with the columns whose types we have inferred from text.
//!
//! A query may use a converted column as the text that it was, as in `to_date(d, '%d/%m/%Y')` or
//! `x <> 'NA'`, and then gets that text. It may not order dates that are still text. And if it fails
//! on a column that one stray cell has kept as text, the error points to that cell.

mod as_text;
mod dates;

use std::sync::Arc;

use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList,
    MemorySchemaProvider, SchemaProvider,
};
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{DataFrame, SessionContext};

use super as sql;
use crate::error::{Error, ErrorKind, Result};
use crate::formats::mentions::Mentions;
use crate::formats::notes::{AsText, Finding};
use crate::formats::open_table::OpenTable;

/// Plans `sql` in `context`, where `tables` are registered.
pub(crate) async fn plan(
    context: &SessionContext,
    tables: &[OpenTable],
    sql: &str,
) -> Result<DataFrame> {
    if tables.iter().all(|table| table.notes.is_empty()) {
        return sql::plan(context, sql).await;
    }
    let choices = as_text::choices(&context.state(), tables, sql);
    let mut first_failure = None;
    for as_text in &choices {
        let (context, tables) = with_text(context, tables, as_text).await?;
        let planned = sql::plan(&context, sql).await;
        if let Ok(frame) = &planned {
            dates::check(frame.logical_plan(), &tables, as_text)?;
        }
        match planned
            .and_then(|frame| if choices.len() > 1 { with_valid_types(frame) } else { Ok(frame) })
        {
            Ok(frame) => return Ok(frame),
            Err(error) => first_failure = first_failure.or(Some(error)),
        }
    }
    Err(diagnose(first_failure.expect("there is always one choice"), tables, sql))
}

fn with_valid_types(frame: DataFrame) -> Result<DataFrame> {
    let (state, plan) = frame.into_parts();
    state.analyzer().execute_and_check(plan.clone(), state.config_options(), |_, _| {})?;
    Ok(DataFrame::new(state, plan))
}

/// A copy of `context` and of its `tables` in which some columns are text.
async fn with_text(
    context: &SessionContext,
    tables: &[OpenTable],
    as_text: &AsText,
) -> Result<(SessionContext, Vec<OpenTable>)> {
    if as_text.0.is_empty() {
        return Ok((context.clone(), tables.to_vec()));
    }
    let variants =
        tables.iter().map(|table| table.with_text(as_text)).collect::<Result<Vec<_>>>()?;
    let state = context.state();
    let catalogs = MemoryCatalogProviderList::new();
    let defaults = &state.config_options().catalog;
    for name in context.catalog_names() {
        context.catalog(&name).map(|catalog| catalogs.register_catalog(name, catalog));
    }
    if let Some(catalog) = context.catalog(&defaults.default_catalog)
        && let Some(schema) = catalog.schema(&defaults.default_schema)
    {
        let new_catalog = MemoryCatalogProvider::new();
        let new_schema = MemorySchemaProvider::new();
        for name in schema.table_names() {
            let Some(provider) = schema.table(&name).await? else { continue };
            let ours = tables.iter().position(|table| Arc::ptr_eq(&table.provider, &provider));
            new_schema.register_table(
                name,
                ours.map_or(provider, |at| Arc::clone(&variants[at].provider)),
            )?;
        }
        for name in catalog.schema_names() {
            catalog
                .schema(&name)
                .map(|schema| new_catalog.register_schema(&name, schema))
                .transpose()?;
        }
        new_catalog.register_schema(&defaults.default_schema, Arc::new(new_schema))?;
        catalogs.register_catalog(defaults.default_catalog.clone(), Arc::new(new_catalog));
    }
    let state = SessionStateBuilder::new_from_existing(state).with_catalog_list(Arc::new(catalogs));
    Ok((SessionContext::new_with_state(state.build()), variants))
}

/// Adds to an `error` about text the cell that has kept a column of `sql` as text, if there is one.
pub(crate) fn diagnose(error: Error, tables: &[OpenTable], sql: &str) -> Error {
    let message = error.to_string();
    let is_about_text =
        ["Utf8", "String", "string", "parsing"].iter().any(|word| message.contains(word));
    if error.kind() != ErrorKind::Query || error.column().is_some() || !is_about_text {
        return error;
    }
    let mentions = Mentions::by_name(sql);
    let notes = tables
        .iter()
        .flat_map(|table| table.notes.iter())
        .filter(|note| mentions.has(&note.column));
    let causes = notes.filter_map(|note| match &note.finding {
        Finding::Stray(cause) | Finding::UnsettledDates(cause) => Some(cause),
        Finding::Converted { .. } => None,
    });
    // Of several, the one whose value or column the error names is the likeliest.
    let named = Mentions::by_name(&message);
    let is_unrelated = |cause: &&Error| {
        let value = cause.value().is_some_and(|value| message.contains(&format!("'{value}'")));
        (!value, !cause.column().is_some_and(|column| named.has(column)))
    };
    match causes.min_by_key(is_unrelated) {
        Some(cause) => cause.clone().explaining(&message),
        None => error,
    }
}
