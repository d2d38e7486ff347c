//! The tables of a session, as `SHOW TABLES` and the message for a mistyped name list them.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::common::TableReference;
use datafusion::error::Result;
use datafusion::logical_expr::TableType;
use datafusion::prelude::{DataFrame, SessionContext};

use super::script::READERS;
use crate::error::wording::some_of;
use crate::error::{Error, ErrorKind};

/// In alphabetical order. A name with capitals is also registered without, and is listed once.
fn table_names(context: &SessionContext) -> Vec<String> {
    let defaults = context.copied_config().options().catalog.clone();
    let catalog = context.catalog(&defaults.default_catalog);
    let schema = catalog.and_then(|catalog| catalog.schema(&defaults.default_schema));
    let mut names = schema.map(|schema| schema.table_names()).unwrap_or_default();
    names.sort_unstable();
    let once: BTreeMap<_, _> =
        names.into_iter().rev().map(|name| (name.to_lowercase(), name)).collect();
    once.into_values().collect()
}

/// A result of two columns of text.
pub fn listing(
    context: &SessionContext,
    header: [&str; 2],
    rows: &[[String; 2]],
) -> Result<DataFrame> {
    let column = |index: usize| {
        let cells = StringArray::from_iter_values(rows.iter().map(|row| &row[index]));
        (header[index], Arc::new(cells) as ArrayRef)
    };
    context.read_batch(RecordBatch::try_from_iter([column(0), column(1)])?)
}

pub async fn show_tables(context: &SessionContext) -> Result<DataFrame> {
    let mut rows = Vec::new();
    for name in table_names(context) {
        let table = context.table_provider(TableReference::bare(&*name)).await?;
        let kind = if table.table_type() == TableType::View { "view" } else { "table" };
        rows.push([name, kind.into()]);
    }
    listing(context, ["name", "kind"], &rows)
}

/// If the planner's `error` comes of a table that is not there, one that lists those that are.
pub fn missing_table(
    context: &SessionContext,
    named: &[TableReference],
    error: &Error,
) -> Option<Error> {
    let message = error.to_string();
    let state = context.state();
    let is_missing = |name: &&TableReference| {
        message.contains(name.table())
            && !state.table_functions().contains_key(name.table())
            && !context.table_exist((*name).clone()).unwrap_or(false)
    };
    let name = crate::redact(&named.iter().find(is_missing)?.to_string());
    if READERS.contains(&name.as_str()) {
        let usage = "takes one location in quotes and no options, and only in the command and in \
                     Python; give the options with the table, outside the query";
        return Some(Error::new(ErrorKind::Query, format!("{name} {usage}")));
    }
    let others = match &table_names(context)[..] {
        [] => "there are no tables".into(),
        names => format!("the tables are {}", some_of(names)),
    };
    Some(Error::new(ErrorKind::Query, format!("no table is called '{name}'; {others}")))
}
