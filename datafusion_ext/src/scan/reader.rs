//! Fetches exactly the bytes of a Parquet file that are asked for, and counts them.
//!
//! An object store would fetch everything between two ranges that are less than a megabyte apart,
//! which for scattered pages is the whole file.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectStore, ObjectStoreExt, coalesce_ranges};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result};
use datafusion::parquet::file::metadata::{
    PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader,
};
use datafusion::physical_plan::metrics::Count;
use earlyjoin_decode::PageLimit;
use futures::FutureExt;
use futures::future::BoxFuture;

use super::footer::without_signed_bounds;

#[derive(Debug, Clone)]
pub(crate) struct ExactReader {
    pub store: Arc<dyn ObjectStore>,
    /// A local store reads no more than it is asked for.
    pub is_local: bool,
    pub path: Path,
    pub size: u64,
    pub bytes_read: Count,
    /// With the page index. It is fetched once.
    pub metadata: Option<(Arc<ParquetMetaData>, PageLimit)>,
}

impl AsyncFileReader for ExactReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        self.get_byte_ranges(vec![range]).map(|bytes| Ok(bytes?.swap_remove(0))).boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        async move {
            self.bytes_read.add(
                ranges.iter().map(|range| range.end.saturating_sub(range.start) as usize).sum(),
            );
            let fetched = match self.is_local {
                true => self.store.get_ranges(&self.path, &ranges).await,
                false => {
                    coalesce_ranges(&ranges, |range| self.store.get_range(&self.path, range), 0)
                        .await
                }
            };
            let fetched = fetched.map_err(|cause| ParquetError::External(Box::new(cause)))?;
            if let Some((_, limit)) = &self.metadata {
                fetched.iter().try_for_each(|bytes| limit.check_pages(bytes))?;
            }
            Ok(fetched)
        }
        .boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        async move {
            if let Some((metadata, _)) = &self.metadata {
                return Ok(Arc::clone(metadata));
            }
            let loader =
                ParquetMetaDataReader::new().with_page_index_policy(PageIndexPolicy::Optional);
            let size = self.size;
            let metadata = Arc::new(loader.load_and_finish(&mut *self, size).await?);
            let metadata = without_signed_bounds(metadata)?;
            self.metadata = Some((Arc::clone(&metadata), PageLimit::of_file(&metadata)));
            Ok(metadata)
        }
        .boxed()
    }
}
