//! One remote file of a scan: its footer, the columns that are wanted of it, and its requests.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::exec_err;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileScanConfig, FileSource, ParquetFileMetrics, ParquetFileReaderFactory,
};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::parquet::file::metadata::{PageIndexPolicy, ParquetMetaData};
use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType,
};
use earlyjoin_decode::PageLimit;
use tokio::sync::Semaphore;

use super::link::Link;
use super::window::Window;
use crate::options::EarlyJoinOptions;
use crate::scan::filtered::file::Partition;
use crate::scan::filtered::row_group::OpenFile;
use crate::scan::footer::without_signed_bounds;

/// In a smaller file, the page index cannot save the time of a request for it.
const INDEXED_BYTES: u64 = 8 << 20;

/// Until it is read, a scan may have this part of its requests under way. It then does not crowd out
/// the scans that the query is waiting for.
const EARLY_PART: usize = 4;

/// What the requests of one scan share.
pub(super) struct Fetcher {
    pub partition: Partition,
    pub link: Arc<Link>,
    pub window: Arc<Window>,
    pub most_requests: usize,
    in_flight: Semaphore,
    readers: Arc<dyn ParquetFileReaderFactory>,
    requests: Count,
    repeated_requests: Count,
}

impl Fetcher {
    /// For a scan whose row groups go to this many `readers`.
    pub fn new(
        partition: Partition,
        config: &FileScanConfig,
        readers: usize,
        context: &TaskContext,
    ) -> Arc<Self> {
        let options = EarlyJoinOptions::of(context.session_config().options());
        let most_requests = options.requests_in_flight.clamp(1, u16::MAX.into());
        let counter = |name| {
            let metric = MetricBuilder::new(partition.source.metrics());
            metric.with_type(MetricType::Summary).counter(name, partition.number)
        };
        Arc::new(Self {
            link: Link::to(config.object_store_url.as_str()),
            window: Window::new(context.memory_pool(), options.read_ahead_bytes, readers),
            most_requests,
            in_flight: Semaphore::new(most_requests.div_ceil(EARLY_PART)),
            readers: partition.source.readers(&partition.store),
            requests: counter("requests"),
            repeated_requests: counter("repeated_requests"),
            partition,
        })
    }

    /// A partition asks for a row group.
    pub fn note_read(&self) {
        if self.window.note_read() {
            self.in_flight
                .add_permits(self.most_requests - self.most_requests.div_ceil(EARLY_PART));
        }
    }
}

pub(super) struct RemoteFile {
    pub fetcher: Arc<Fetcher>,
    pub listed: PartitionedFile,
    pub footer: Arc<ParquetMetaData>,
    /// Its columns, in the types that DataFusion would read them as.
    pub schema: SchemaRef,
    /// The numbers of the leaf columns that are fetched ahead.
    pub leaves: Vec<usize>,
    /// Absent if only DataFusion's reader can decode it.
    pub decodable: Option<Arc<OpenFile>>,
    pub page_limit: PageLimit,
    pub metrics: ParquetFileMetrics,
}

impl RemoteFile {
    /// There is none if only DataFusion's reader can tell which of its bytes are wanted.
    pub async fn open(fetcher: Arc<Fetcher>, listed: &PartitionedFile) -> Result<Option<Self>> {
        let partition = &fetcher.partition;
        let Some(names) = partition.whole_columns(listed) else { return Ok(None) };
        let source = &partition.source;
        let may_prune = source.filter().is_some() || !source.tests.is_empty();
        let index = match may_prune && listed.object_meta.size > INDEXED_BYTES {
            true => PageIndexPolicy::Optional,
            false => PageIndexPolicy::Skip,
        };
        let (footer, schema) = {
            let _permit = fetcher.in_flight.acquire().await;
            source.footer(&partition.store, listed, partition.number, index).await?
        };
        let footer = without_signed_bounds(footer)?;
        let stored = footer.file_metadata().schema_descr();
        let is_wanted = |&leaf: &usize| names.contains(&stored.get_column_root(leaf).name());
        let leaves = (0..stored.num_columns()).filter(is_wanted).collect();
        let metrics = partition.file_metrics(listed);
        metrics.files_ranges_pruned_statistics.add_matched(1);
        Ok(Some(Self {
            decodable: partition.open_file(listed, &footer, &schema, &metrics).map(Arc::new),
            page_limit: PageLimit::of_file(&footer),
            listed: listed.clone(),
            footer,
            schema,
            leaves,
            metrics,
            fetcher: Arc::clone(&fetcher),
        }))
    }

    /// The bytes of `range`, in one request through the scan's own reader.
    pub async fn fetch(&self, range: Range<u64>) -> Result<Bytes> {
        let fetcher = &self.fetcher;
        let length = range.end.saturating_sub(range.start);
        let sent = Count::new();
        let send = || async {
            fetcher.requests.add(1);
            fetcher.repeated_requests.add(sent.value());
            sent.add(1);
            // A reader would add its metrics to the scan's, once for each request.
            let unused = ExecutionPlanMetricsSet::new();
            let mut reader =
                fetcher.readers.create_reader(0, self.listed.clone(), None, &unused)?;
            Result::<_>::Ok(reader.get_bytes(range.clone()).await?)
        };
        let _permit = fetcher.in_flight.acquire().await;
        let bytes = fetcher.link.request(length, send).await?;
        self.metrics.bytes_scanned.add(bytes.len());
        match bytes.len() as u64 == length {
            true => Ok(bytes),
            false => exec_err!("{} is shorter than its footer says", self.listed.path()),
        }
    }
}
