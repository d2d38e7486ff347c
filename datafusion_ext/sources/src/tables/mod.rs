//! Turns a location into a DataFusion table.

mod inline;
mod ipc;
mod local;
mod naming;
mod parquet;
mod remote;
mod stores;
mod text;
mod threaded;

use datafusion::prelude::SessionContext;

pub use self::naming::name_sources;
pub(crate) use self::remote::redact;
pub use self::stores::Stores;
use self::text::Hints;
use crate::error::Result;
use crate::table::{OpenTable, ReadOptions};

pub(crate) async fn open(
    context: &SessionContext,
    location: &str,
    options: &ReadOptions,
) -> Result<OpenTable> {
    let hints = Hints::new(options)?;
    Ok(match location.split_once("://") {
        Some((scheme, _)) if scheme.chars().all(|c| c.is_ascii_alphanumeric()) => {
            remote::open(context, location, hints).await?
        }
        _ => local::open(context, location, hints).await?,
    })
}

/// Whether a file's name says that it holds Arrow IPC.
fn is_arrow_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    [".arrow", ".arrows", ".feather", ".ipc"].iter().any(|extension| name.ends_with(extension))
}
