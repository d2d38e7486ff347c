//! A Parquet scan that can be run again and again, each time for other rows.

use std::collections::HashMap;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::arrow::error::ArrowError;
use datafusion::common::internal_datafusion_err;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::physical_plan::{
    FileGroup, FileScanConfig, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::object_store::path::Path;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::ParquetError;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::{Count, ExecutionPlanMetricsSet};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::pipeline::Pipeline;
use super::reader::ExactReader;
use crate::expr::physical::plain_column;
use crate::host::stream::{BatchStream, execute_merged};
use crate::{Expr, Plan};

/// How many footers are fetched at once.
const CONCURRENT_FILES: usize = 16;

/// The footer, the page index or a page of a Parquet file could not be read, for an index lookup or an
/// estimate. It comes inside [`DataFusionError::External`].
#[derive(Debug, thiserror::Error)]
#[error("cannot read {path}: {cause}")]
#[non_exhaustive]
pub struct FooterError {
    /// The file, in its object store.
    pub path: Path,
    /// What the Parquet reader reported.
    pub cause: ParquetError,
}

/// Consecutive rows of one row group of one file.
#[derive(Debug, Clone)]
pub(crate) struct RowRange {
    pub file: usize,
    pub row_group: usize,
    pub rows: Range<usize>,
}

#[derive(Clone)]
pub(crate) struct ParquetScan {
    plan: Plan,
    pipeline: Pipeline,
    config: FileScanConfig,
    source: ParquetSource,
}

impl ParquetScan {
    pub fn of(plan: &Plan) -> Option<Self> {
        let pipeline = Pipeline::of(plan);
        let (config, source) = pipeline
            .source
            .downcast_ref::<DataSourceExec>()?
            .downcast_to_file_source::<ParquetSource>()?;
        let config = config.clone();
        let source = source.clone();
        // A file's extensions may already select some of its rows, and our selection would replace that.
        let chosen = config
            .file_groups
            .iter()
            .flat_map(FileGroup::iter)
            .any(|file| !file.extensions.is_empty());
        (config.limit.is_none() && !chosen).then(|| Self {
            plan: Arc::clone(plan),
            pipeline,
            config,
            source,
        })
    }

    /// If `key` is a column of the files, perhaps under a lossless cast, the name of that column.
    pub fn column(&self, key: &Expr) -> Option<String> {
        let mut index = self.pipeline.trace(plain_column(key, &self.plan.schema())?)?;
        if let Some(projection) = self.config.file_source.projection() {
            index = plain_column(
                &projection.as_ref()[index].expr,
                self.config.file_source.table_schema().table_schema(),
            )?;
        }
        Some(self.config.file_schema().fields().get(index)?.name().clone())
    }

    /// Fetches the footers and page indexes. Those and all later reads are added to `bytes_read`.
    pub async fn open(self, bytes_read: Count, context: Arc<TaskContext>) -> Result<OpenTable> {
        let store = context.runtime_env().object_store(&self.config.object_store_url)?;
        let is_local = super::is_local(&self.config.object_store_url);
        // A file that is split among partitions is taken once, and whole.
        let files = self.config.file_groups.iter().flat_map(FileGroup::iter);
        let files = files.filter(|file| file.range.as_ref().is_none_or(|range| range.start == 0));
        let mut files: Vec<_> =
            files.map(|file| PartitionedFile { range: None, ..file.clone() }).collect();
        files.sort_by(|a, b| a.path().cmp(b.path()));
        let open = |file: PartitionedFile| {
            let path = file.path().clone();
            let size = file.object_meta.size;
            let mut reader = ExactReader {
                store: Arc::clone(&store),
                is_local,
                path,
                size,
                bytes_read: bytes_read.clone(),
                metadata: None,
            };
            async move {
                let metadata = reader.get_metadata(None).await.map_err(|cause| {
                    DataFusionError::External(Box::new(FooterError {
                        path: file.path().clone(),
                        cause,
                    }))
                })?;
                Ok::<_, DataFusionError>(OpenFile { file, metadata, reader })
            }
        };
        let files: Vec<_> =
            stream::iter(files).map(open).buffered(CONCURRENT_FILES).try_collect().await?;
        let readers = Readers(
            files.iter().map(|open| (open.file.path().clone(), open.reader.clone())).collect(),
        );
        let Self { pipeline, mut config, source, .. } = self;
        config.file_source = Arc::new(source.with_parquet_file_reader_factory(Arc::new(readers)));
        (config.file_groups, config.output_ordering, config.output_partitioning) =
            Default::default();
        Ok(OpenTable { files, pipeline, config, context })
    }
}

#[derive(Debug)]
struct Readers(HashMap<Path, ExactReader>);

impl ParquetFileReaderFactory for Readers {
    fn create_reader(
        &self,
        _: usize,
        file: PartitionedFile,
        _: Option<usize>,
        _: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let reader = self
            .0
            .get(file.path())
            .ok_or_else(|| internal_datafusion_err!("{} was not opened", file.path()))?;
        Ok(Box::new(reader.clone()))
    }
}

pub(crate) struct OpenFile {
    file: PartitionedFile,
    pub metadata: Arc<ParquetMetaData>,
    pub reader: ExactReader,
}

pub(crate) struct OpenTable {
    pub files: Vec<OpenFile>,
    pipeline: Pipeline,
    config: FileScanConfig,
    context: Arc<TaskContext>,
}

impl OpenTable {
    pub fn row_groups(&self) -> impl Iterator<Item = RowRange> {
        self.files.iter().enumerate().flat_map(|(file, open)| {
            let groups = open.metadata.row_groups().iter().enumerate();
            groups.map(move |(row_group, group)| RowRange {
                file,
                row_group,
                rows: 0..group.num_rows() as usize,
            })
        })
    }

    /// The rows of `ranges`, which do not overlap.
    pub fn read(&self, mut ranges: Vec<RowRange>) -> Result<BatchStream> {
        ranges.sort_by_key(|range| (range.file, range.row_group, range.rows.start));
        let file = |ranges: &[RowRange]| {
            let OpenFile { file, metadata, .. } = &self.files[ranges[0].file];
            let mut access = ParquetAccessPlan::new_none(metadata.num_row_groups());
            for ranges in ranges.chunk_by(|a, b| a.row_group == b.row_group) {
                let rows = metadata.row_group(ranges[0].row_group).num_rows() as usize;
                let selection = RowSelection::from_consecutive_ranges(
                    ranges.iter().map(|range| range.rows.clone()),
                    rows,
                );
                let whole = selection.row_count() == rows;
                access.set(
                    ranges[0].row_group,
                    if whole { RowGroupAccess::Scan } else { RowGroupAccess::Selection(selection) },
                );
            }
            file.clone().with_extension(access)
        };
        let read = |ranges: &[RowRange]| {
            let file = file(ranges);
            let path = file.path().clone();
            let mut config = self.config.clone();
            config.file_groups = vec![FileGroup::new(vec![file])];
            let plan = self.pipeline.over(DataSourceExec::from_data_source(config))?;
            Ok(naming_errors(execute_merged(&plan, &self.context)?, path))
        };
        let files = ranges.chunk_by(|a, b| a.file == b.file).map(read);
        Ok(stream::iter(files.collect::<Result<Vec<_>>>()?).flatten().boxed())
    }
}

/// `items`, which come from the file at `path`, with that path in the errors of the Parquet reader.
pub(crate) fn naming_errors<T: Send + 'static>(
    items: impl Stream<Item = Result<T>> + Send + 'static,
    path: Path,
) -> BoxStream<'static, Result<T>> {
    // The reader panics on some damaged pages.
    let name = move |item: std::thread::Result<Result<T>>| {
        let cause = match item {
            Err(_) => ParquetError::General("the file is damaged".into()),
            Ok(Err(DataFusionError::ParquetError(cause))) => *cause,
            Ok(Err(DataFusionError::ArrowError(cause, _)))
                if matches!(*cause, ArrowError::ParquetError(_)) =>
            {
                ParquetError::from(*cause)
            }
            Ok(other) => return other,
        };
        Err(DataFusionError::External(Box::new(FooterError { path: path.clone(), cause })))
    };
    AssertUnwindSafe(items).catch_unwind().map(name).boxed()
}
