//! The bytes of one row group once they have arrived, as our decoder and DataFusion's read them.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::ParquetFileReaderFactory;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use earlyjoin_decode::FileBytes;
use futures::FutureExt;
use futures::future::{BoxFuture, try_join_all};

use super::file::RemoteFile;
use super::window::Lease;

pub(super) struct Fetched {
    pub file: Arc<RemoteFile>,
    /// Where each starts in the file, in ascending order.
    pub parts: Vec<(u64, Bytes)>,
    pub _lease: Lease,
}

impl Fetched {
    fn get(&self, range: Range<u64>) -> Option<Bytes> {
        let first =
            self.parts.partition_point(|(start, _)| *start <= range.start).checked_sub(1)?;
        let mut joined = Vec::new();
        let mut position = range.start;
        for (start, bytes) in &self.parts[first..] {
            let from = usize::try_from(position.checked_sub(*start)?).ok()?;
            let to = range.end.checked_sub(*start)?.min(bytes.len() as u64) as usize;
            let piece = bytes.get(from..to)?;
            position += piece.len() as u64;
            if position == range.end && joined.is_empty() {
                return Some(bytes.slice(from..to));
            }
            joined.extend_from_slice(piece);
            if position == range.end {
                return Some(joined.into());
            }
        }
        None
    }
}

impl FileBytes for Fetched {
    fn size(&self) -> u64 {
        self.file.listed.object_meta.size
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let damaged = "the file is damaged: a page lies outside its column";
        self.get(range).ok_or_else(|| ParquetError::General(damaged.into()))
    }
}

/// Gives DataFusion's reader the bytes that have arrived, and fetches any others that it wants.
#[derive(Clone)]
pub(super) struct FetchedReader(pub Arc<Fetched>);

impl FetchedReader {
    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let file = &self.0.file;
        let bytes = match self.0.get(range.clone()) {
            Some(bytes) => bytes,
            None => file.fetch(range).await.map_err(|e| ParquetError::External(e.into()))?,
        };
        file.page_limit.check_pages(&bytes)?;
        Ok(bytes)
    }
}

impl AsyncFileReader for FetchedReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        self.read(range).boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        let reader = &*self;
        try_join_all(ranges.into_iter().map(|range| reader.read(range))).boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        async { Ok(Arc::clone(&self.0.file.footer)) }.boxed()
    }
}

impl ParquetFileReaderFactory for FetchedReader {
    fn create_reader(
        &self,
        _: usize,
        _: PartitionedFile,
        _: Option<usize>,
        _: &ExecutionPlanMetricsSet,
    ) -> datafusion::error::Result<Box<dyn AsyncFileReader + Send>> {
        Ok(Box::new(self.clone()))
    }
}

impl fmt::Debug for FetchedReader {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("FetchedReader").field(self.0.file.listed.path()).finish()
    }
}
