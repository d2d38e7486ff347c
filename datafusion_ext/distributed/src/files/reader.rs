//! A worker's reader of Parquet files. Every read checks the version of the file, and the footer
//! loses the statistics that the client's own scans would not trust.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{ParquetFileMetrics, ParquetFileReaderFactory};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    GetOptions, OBJECT_STORE_COALESCE_DEFAULT, ObjectMeta, ObjectStore, ObjectStoreExt,
    coalesce_ranges,
};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::{
    PageIndexPolicy, ParquetMetaData, ParquetMetaDataReader,
};
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use earlyjoin_datafusion::internals::without_signed_bounds;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};

use super::{changed, is_local, tail};
use crate::proto::FileVersion;

#[derive(Debug)]
pub(super) struct Readers {
    pub store: Arc<dyn ObjectStore>,
    pub url: ObjectStoreUrl,
    pub versions: HashMap<Path, FileVersion>,
}

impl ParquetFileReaderFactory for Readers {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        footer_size_hint: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let version = self.versions.get(file.path()).filter(|version| !version.is_gone);
        let version = version.ok_or_else(|| changed(&self.url, &file.object_meta))?;
        Ok(Box::new(Reader {
            store: Arc::clone(&self.store),
            url: self.url.clone(),
            bytes_read: ParquetFileMetrics::new(partition, file.path().as_ref(), metrics)
                .bytes_scanned,
            planned: ObjectMeta { e_tag: version.e_tag.clone(), ..file.object_meta },
            checksum: version.checksum,
            opened: None,
            footer_size_hint,
        }))
    }
}

struct Reader {
    store: Arc<dyn ObjectStore>,
    url: ObjectStoreUrl,
    planned: ObjectMeta,
    checksum: Option<u32>,
    /// A local file as it was before the first read.
    opened: Option<ObjectMeta>,
    footer_size_hint: Option<usize>,
    bytes_read: Count,
}

/// A listing and a response give the time with different precision, and some quote the ETag. A
/// server that gives neither has the time 0.
fn is_same_object(a: &ObjectMeta, b: &ObjectMeta) -> bool {
    let times = [a, b].map(|meta| meta.last_modified.timestamp());
    a.size == b.size
        && match (&a.e_tag, &b.e_tag) {
            (Some(a), Some(b)) => a.trim_matches('"') == b.trim_matches('"'),
            _ => times[0] == times[1] || times.contains(&0),
        }
}

impl Reader {
    fn changed(&self) -> DataFusionError {
        changed(&self.url, &self.planned)
    }

    async fn read_object(&self, range: Range<u64>) -> Result<Bytes> {
        let mut options = GetOptions::new().with_range(Some(range));
        // The stores of `earlyjoin-sources` then hold their retries to this version, too.
        options.extensions.insert(self.planned.clone());
        let response = self.store.get_opts(&self.planned.location, options).await?;
        match is_same_object(&response.meta, &self.planned) {
            true => Ok(response.bytes().await?),
            false => Err(self.changed()),
        }
    }

    async fn read_local(&mut self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let store = &self.store;
        let path = &self.planned.location;
        if self.opened.is_none() {
            let found = store.head(path).await?;
            if found.size != self.planned.size {
                return Err(self.changed());
            }
            if let Some(checksum) = self.checksum
                && crc32fast::hash(&store.get_ranges(path, &[tail(&found)]).await?[0]) != checksum
            {
                return Err(self.changed());
            }
            self.opened = Some(found);
        }
        let parts = store.get_ranges(path, ranges).await;
        match self.opened == Some(store.head(path).await?) {
            true => Ok(parts?),
            false => Err(self.changed()),
        }
    }

    async fn read(&mut self, ranges: Vec<Range<u64>>) -> Result<Vec<Bytes>> {
        self.bytes_read.add(ranges.iter().map(|r| r.end.saturating_sub(r.start) as usize).sum());
        if is_local(&self.url) {
            return self.read_local(&ranges).await;
        }
        coalesce_ranges(&ranges, |range| self.read_object(range), OBJECT_STORE_COALESCE_DEFAULT)
            .await
    }
}

impl AsyncFileReader for Reader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.get_byte_ranges(vec![range]).map_ok(|mut bytes| bytes.swap_remove(0)).boxed()
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        self.read(ranges).map_err(|cause| ParquetError::External(Box::new(cause))).boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        let loader = ParquetMetaDataReader::new()
            .with_page_index_policy(PageIndexPolicy::Optional)
            .with_prefetch_hint(self.footer_size_hint);
        let size = self.planned.size;
        async move { without_signed_bounds(Arc::new(loader.load_and_finish(self, size).await?)) }
            .boxed()
    }
}
