//! Gives DataFusion's Parquet scan the bytes of our files, and the footers that we have read.

pub(crate) mod footer;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::internal_datafusion_err;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{ParquetFileMetrics, ParquetFileReaderFactory};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::{ParquetError, Result};
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use earlyjoin_datafusion::internals::PageLimit;
use futures::FutureExt;
use futures::future::BoxFuture;
use object_store::path::Path;

use self::footer::Footer;
use crate::error::Error;
use crate::stores::file::File;

#[derive(Debug, Clone)]
pub(super) struct Reader {
    file: File,
    /// The footer, unless the table has too many to keep.
    footer: Option<Arc<ParquetMetaData>>,
    /// It is known once the footer has been asked for, which comes before any page.
    page_limit: Option<PageLimit>,
    /// The last bytes of the file, while its footer is read from them.
    tail: Option<Bytes>,
    bytes_read: Count,
}

impl Reader {
    pub fn new(file: &File) -> Self {
        Self {
            file: file.clone(),
            footer: None,
            page_limit: None,
            tail: None,
            bytes_read: Count::new(),
        }
    }

    pub fn with_footer(self, footer: Option<Arc<ParquetMetaData>>) -> Self {
        Self { footer, ..self }
    }

    fn in_tail(&self, range: &Range<u64>) -> Option<Bytes> {
        let tail = self.tail.as_ref()?;
        let start = self.file.version.size? - tail.len() as u64;
        let [from, to] =
            [range.start, range.end].map(|at| at.checked_sub(start).map(|at| at as usize));
        Some(tail.slice_ref(tail.get(from?..to?)?))
    }

    pub async fn footer(&self) -> Result<Arc<ParquetMetaData>, Error> {
        match &self.footer {
            Some(footer) => Ok(Arc::clone(footer)),
            None => Ok(Footer::read(&self.file, None)
                .await
                .map_err(|e| e.in_file(&self.file.name))?
                .metadata),
        }
    }
}

fn external(error: Error) -> ParquetError {
    ParquetError::External(Box::new(error))
}

impl AsyncFileReader for Reader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        if let Some(bytes) = self.in_tail(&range) {
            return async { Ok(bytes) }.boxed();
        }
        self.get_byte_ranges(vec![range]).map(|bytes| Ok(bytes?.swap_remove(0))).boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        self.bytes_read.add(ranges.iter().map(|r| r.end.saturating_sub(r.start) as usize).sum());
        async move {
            let fetched = self.file.read_ranges(&ranges).await.map_err(external)?;
            if let Some(limit) = self.page_limit {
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
            let footer = self.footer().await.map_err(external)?;
            self.page_limit = Some(PageLimit::of_file(&footer));
            Ok(footer)
        }
        .boxed()
    }
}

/// The readers of one table. DataFusion's own cache of footers is not used, since it knows a file
/// by its path alone, which two stores may share.
#[derive(Debug)]
pub(super) struct Readers(pub HashMap<Path, Reader>);

impl ParquetFileReaderFactory for Readers {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        _: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> datafusion::error::Result<Box<dyn AsyncFileReader + Send>> {
        let path = file.path();
        let reader =
            self.0.get(path).ok_or_else(|| internal_datafusion_err!("{path} was not listed"))?;
        let bytes_read = ParquetFileMetrics::new(partition, path.as_ref(), metrics).bytes_scanned;
        Ok(Box::new(Reader { bytes_read, ..reader.clone() }))
    }
}
