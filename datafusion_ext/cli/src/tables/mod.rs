//! Turns each `--table NAME=PATH` into a DataFusion table.

mod inline;
mod ipc;
mod local;
mod naming;
mod parquet;
mod remote;
mod stores;
mod text;
mod threaded;

use std::path::PathBuf;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::error::Result;

use datafusion::prelude::SessionContext;

pub use self::naming::name_sources;
pub use self::stores::Stores;
use self::text::Hints;
use crate::args::Tables;
use crate::failure::{Failure, Outcome, describe};

/// A table, and the local files behind it.
type Opened = (Arc<dyn TableProvider>, Vec<PathBuf>);

/// Registers the tables, and returns their local files, which no output may replace.
pub async fn register(context: &SessionContext, arguments: &Tables) -> Outcome<Vec<PathBuf>> {
    let tables = &arguments.list;
    Hints::check(arguments)?;
    for (index, table) in tables.iter().enumerate() {
        if tables[..index].iter().any(|earlier| earlier.name.eq_ignore_ascii_case(&table.name)) {
            return Err(Failure::Message(format!("two tables are called '{}'", table.name)));
        }
        if table.path == "-" && tables[..index].iter().any(|earlier| earlier.path == "-") {
            return Err(Failure::Message("only one table can read standard input".into()));
        }
    }
    // All at once: a program that feeds two pipes may open them in either order.
    let opened = tables.iter().map(|table| async move {
        let cannot = |cause| {
            Failure::during(
                format_args!(
                    "cannot read table '{}' ({})",
                    table.name,
                    remote::redact(&table.path)
                ),
                describe(&cause),
            )
        };
        open(context, &table.path, Hints::of(arguments, &table.name)).await.map_err(cannot)
    });
    let mut sources = Vec::new();
    for (table, (provider, files)) in
        tables.iter().zip(futures::future::try_join_all(opened).await?)
    {
        // SQL lowers a name without quotes, and keeps one with quotes as it is.
        let lower = table.name.to_lowercase();
        if lower != table.name && !context.table_exist(TableReference::bare(lower.as_str()))? {
            context.register_table(TableReference::bare(lower), Arc::clone(&provider))?;
        }
        context.register_table(TableReference::bare(table.name.as_str()), provider)?;
        sources.extend(files);
    }
    Ok(sources)
}

async fn open(context: &SessionContext, path: &str, hints: Hints) -> Result<Opened> {
    match path.split_once("://") {
        Some((scheme, _)) if scheme.chars().all(|c| c.is_ascii_alphanumeric()) => {
            Ok((remote::open(context, path, hints).await?, Vec::new()))
        }
        _ => local::open(context, path, hints).await,
    }
}

/// Whether a file's name says that it holds Arrow IPC.
fn is_arrow_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    [".arrow", ".arrows", ".feather", ".ipc"].iter().any(|extension| name.ends_with(extension))
}
