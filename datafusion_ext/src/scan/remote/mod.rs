//! A scan of Parquet files on a network, which fetches row groups ahead of their decoding.
//!
//! ```text
//! threads for I/O:  footers ─▶ pruning ─▶ room in the window ─▶ requests ─┐
//!                                                                         ▼
//! the query's threads:                      decoding ◀── queue of arrived row groups
//! ```
//!
//! Fetching starts when a partition is executed, and stops when the last stream is dropped.

mod fetched;
mod file;
pub(crate) mod link;
mod prune;
mod queue;
mod ranges;
mod threads;
mod window;

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Weak};

use datafusion::common::Statistics;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileSource};
use datafusion::datasource::source::{DataSource, DataSourceExec, OpenArgs};
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::SchedulingType;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayFormatType, Partitioning};
use futures::{TryStreamExt, stream};
use parking_lot::Mutex;

use self::file::Fetcher;
use self::queue::{Progress, Queue};
use super::filtered::FilteredParquet;
use super::filtered::file::Partition;
use super::is_local;
use crate::{Expr, Plan};

pub(crate) struct RemoteScan {
    config: FileScanConfig,
    /// The source in `config`.
    source: FilteredParquet,
    /// Whether row groups are handed on in the order of the files, and not as they arrive.
    keeps_order: bool,
}

/// What the partitions of one execution share, if any of them may read any row group.
#[derive(Default)]
struct Siblings {
    /// The streams own it. One that is opened after all others were dropped starts another.
    queue: Mutex<Weak<Queue>>,
    progress: Arc<Mutex<Progress>>,
}

/// The settings of `plan`, if it is a scan of files.
pub fn file_scan(plan: &Plan) -> Option<&FileScanConfig> {
    let source = plan.downcast_ref::<DataSourceExec>()?.data_source();
    source.downcast_ref().or(source.downcast_ref().map(|scan: &RemoteScan| &scan.config))
}

impl RemoteScan {
    /// `plan` with this source, if it is a filtered scan of a network.
    pub fn wrap(plan: &Plan, keeps_order: bool) -> Option<Plan> {
        let scan = plan.downcast_ref::<DataSourceExec>()?;
        let (config, source) = scan.downcast_to_file_source::<FilteredParquet>()?;
        let crypto = &source.parquet.table_parquet_options().crypto;
        let is_encrypted = crypto.file_decryption.is_some() || crypto.factory_id.is_some();
        if is_local(&config.object_store_url) || is_encrypted {
            return None;
        }
        source.tests.iter().for_each(|test| test.keys.want_list());
        let scan = Self { config: config.clone(), source: source.clone(), keeps_order };
        Some(DataSourceExec::from_data_source(scan))
    }

    /// Whether `plan` is such a scan, and a stream of it that is never polled fetches for the others.
    pub fn can_start_early(plan: &Plan, options: &ConfigOptions) -> bool {
        let source = plan.downcast_ref().map(DataSourceExec::data_source);
        let scan = source.and_then(|source| source.downcast_ref::<Self>());
        scan.is_some_and(|scan| scan.create_sibling_state(options).is_some())
    }

    fn partition(&self, number: usize, context: &TaskContext) -> Result<Partition> {
        let store = context.runtime_env().object_store(&self.config.object_store_url)?;
        let batch_rows = self.config.batch_size.unwrap_or(context.session_config().batch_size());
        Partition::new(self.source.with_batch_rows(batch_rows), store, &self.config, number)
    }

    fn queue(&self, args: &OpenArgs) -> Result<Arc<Queue>> {
        let start = |files, readers, progress| {
            let partition = self.partition(args.partition, &args.context)?;
            let fetcher = Fetcher::new(partition, &self.config, readers, &args.context);
            // Whoever reads the only partition of a table counts on its order.
            Queue::start(fetcher, files, progress, self.keeps_order || readers == 1)
        };
        let groups = &self.config.file_groups;
        let siblings = args.sibling_state.as_ref().and_then(|state| state.downcast_ref());
        let Some(Siblings { queue, progress }) = siblings else {
            return start(groups[args.partition].files().to_vec(), 1, Arc::default());
        };
        let mut queue = queue.lock();
        if let Some(running) = queue.upgrade() {
            return Ok(running);
        }
        let files = self.source.parquet.reorder_files(rejoined(groups));
        let started = start(files, groups.len(), Arc::clone(progress))?;
        *queue = Arc::downgrade(&started);
        Ok(started)
    }
}

/// The files of `groups`, each in one piece again if it was split among them.
fn rejoined(groups: &[FileGroup]) -> Vec<PartitionedFile> {
    let mut files: Vec<PartitionedFile> = Vec::new();
    for piece in groups.iter().flat_map(FileGroup::iter) {
        let same = files.last_mut().filter(|last| last.path() == piece.path());
        match same.and_then(|last| last.range.as_mut()).zip(piece.range.as_ref()) {
            Some((range, next)) if range.end == next.start => range.end = next.end,
            _ => files.push(piece.clone()),
        }
    }
    files
}

impl DataSource for RemoteScan {
    fn open(&self, number: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.open_with_args(OpenArgs::new(number, context))
    }

    fn open_with_args(&self, args: OpenArgs) -> Result<SendableRecordBatchStream> {
        let metric = || MetricBuilder::new(self.source.metrics()).with_type(MetricType::Summary);
        let rows = metric().output_rows(args.partition);
        let waiting = metric().subset_time("wait_time", args.partition);
        let partition = Arc::new(self.partition(args.partition, &args.context)?);
        let next = move |queue: Arc<Queue>| {
            let partition = Arc::clone(&partition);
            let waiting = waiting.clone();
            async move {
                let _timer = waiting.timer();
                let Some(part) = queue.next().await? else { return Result::<_>::Ok(None) };
                Ok(Some((part.decode(&partition).await?, queue)))
            }
        };
        let batches = stream::try_unfold(self.queue(&args)?, next).try_flatten();
        let batches = batches.inspect_ok(move |batch| rows.add(batch.num_rows()));
        let schema = self.config.projected_schema()?;
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(schema, batches))))
    }

    fn create_sibling_state(&self, options: &ConfigOptions) -> Option<Arc<dyn Any + Send + Sync>> {
        self.config.create_sibling_state(options).map(|_| Arc::new(Siblings::default()) as _)
    }

    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        DataSource::fmt_as(&self.config, format, f)?;
        match format {
            DisplayFormatType::TreeRender => writeln!(f, "read_ahead=true"),
            _ => write!(f, ", read_ahead=true"),
        }
    }

    fn output_partitioning(&self) -> Partitioning {
        self.config.output_partitioning()
    }

    fn eq_properties(&self) -> EquivalenceProperties {
        self.config.eq_properties()
    }

    fn scheduling_type(&self) -> SchedulingType {
        SchedulingType::Cooperative
    }

    fn partition_statistics(&self, partition: Option<usize>) -> Result<Arc<Statistics>> {
        self.config.partition_statistics(partition)
    }

    fn with_fetch(&self, _: Option<usize>) -> Option<Arc<dyn DataSource>> {
        None
    }

    fn fetch(&self) -> Option<usize> {
        None
    }

    fn metrics(&self) -> ExecutionPlanMetricsSet {
        self.source.metrics().clone()
    }

    fn try_swapping_with_projection(
        &self,
        _: &ProjectionExprs,
    ) -> Result<Option<Arc<dyn DataSource>>> {
        Ok(None)
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.config.apply_expressions(f)
    }
}

impl fmt::Debug for RemoteScan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_tuple("RemoteScan").field(&self.config).finish()
    }
}
