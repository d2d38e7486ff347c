//! Reads chosen parts of a table through the plan that DataFusion made for all of it, so that its
//! filters, projections and schema handling still apply.

pub(crate) mod filtered;
pub(crate) mod footer;
pub(crate) mod key_filter;
pub(crate) mod parquet;
pub(crate) mod pipeline;
mod reader;
pub(crate) mod remote;

use datafusion::execution::object_store::ObjectStoreUrl;

/// Whether the files of `store` are on this machine.
pub fn is_local(store: &ObjectStoreUrl) -> bool {
    store.as_str().starts_with("file:")
}
