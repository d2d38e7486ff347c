//! Parquet tables, local or remote, through DataFusion's own reader.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::exec_err;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl,
};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectStoreExt;
use url::Url;

/// Requests in flight while the sizes of a table's files are fetched.
const CONCURRENT_REQUESTS: usize = 32;

fn options(context: &SessionContext, extension: &str) -> ListingOptions {
    let format = ParquetFormat::new().with_options(context.state().default_table_options().parquet);
    ListingOptions::new(Arc::new(format)).with_file_extension(extension)
}

/// One or more files of one store. Their schemas are merged.
pub(super) async fn files(
    context: &SessionContext,
    urls: Vec<Url>,
) -> Result<Arc<dyn TableProvider>> {
    let urls: Vec<_> =
        urls.into_iter().map(|url| ListingTableUrl::try_new(url, None)).collect::<Result<_>>()?;
    let store = context.runtime_env().object_store(&urls[0])?;
    let heads =
        stream::iter(&urls).map(|url| store.head(url.prefix())).buffered(CONCURRENT_REQUESTS);
    let objects: Vec<_> = heads.try_collect().await?;
    if let Some(empty) = objects.iter().find(|object| object.size == 0) {
        return exec_err!("{} is empty", empty.location);
    }
    let (options, state) = (options(context, ""), context.state());
    let schema = match options.format.infer_schema(&state, &store, &objects).await {
        Ok(schema) => schema,
        Err(cause) => {
            for object in objects.iter() {
                if let Err(cause) =
                    options.format.infer_schema(&state, &store, std::slice::from_ref(object)).await
                {
                    return exec_err!("/{}: {cause}", object.location);
                }
            }
            return Err(cause);
        }
    };
    table(
        ListingTableConfig::new_with_multi_paths(urls)
            .with_listing_options(options)
            .with_schema(schema),
    )
}

/// The files with `extension` below a folder, with a column for each level of `key=value` folders.
pub(super) async fn folder(
    context: &SessionContext,
    url: Url,
    extension: &str,
) -> Result<Arc<dyn TableProvider>> {
    let state = context.state();
    let config = ListingTableConfig::new(ListingTableUrl::try_new(url, None)?)
        .with_listing_options(options(context, extension));
    let config = config.infer_partitions_from_path(&state).await?.infer_schema(&state).await?;
    if config.file_schema.as_ref().is_none_or(|schema| schema.fields().is_empty()) {
        return exec_err!("no Parquet file is there");
    }
    table(config)
}

fn table(config: ListingTableConfig) -> Result<Arc<dyn TableProvider>> {
    Ok(Arc::new(ListingTable::try_new(config)?))
}
