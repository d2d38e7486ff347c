//! Opens one file of a filtered scan: prunes its row groups, and picks the reader for the rest.

use std::collections::VecDeque;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{
    DefaultParquetFileReaderFactory, ParquetAccessPlan, RowGroupAccessPlanFilter,
    apply_file_schema_type_coercions,
};
use datafusion::datasource::physical_plan::{
    FileOpenFuture, FileOpener, FileScanConfig, FileSource, ParquetFileMetrics,
    ParquetFileReaderFactory, ParquetSource,
};
use datafusion::error::Result;
use datafusion::object_store::{GetResultPayload, ObjectStore, ObjectStoreExt};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::parquet_column;
use datafusion::parquet::file::metadata::{PageIndexPolicy, ParquetMetaData, RowGroupMetaData};
use datafusion::physical_expr::utils::{collect_columns, reassign_expr_columns};
use datafusion::physical_expr::{conjunction_opt, split_conjunction};
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use datafusion::physical_plan::metrics::{MetricBuilder, MetricType, Time};
use earlyjoin_decode::{ColumnReader, FileBytes, LocalFile, ValueType};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;

use super::FilteredParquet;
use super::layout::ScanLayout;
use super::row_group::{ColumnOrigin, FilterState, OpenFile, RowGroupScan};
use crate::Expr;
use crate::host::stream::BatchStream;
use crate::scan::is_local;
use crate::scan::key_filter::BatchFilter;

/// Opens the files of one partition.
pub(super) struct Opener(pub Arc<Partition>);

pub(crate) struct Partition {
    pub source: FilteredParquet,
    pub store: Arc<dyn ObjectStore>,
    /// The scan's settings, without its list of files.
    config: FileScanConfig,
    pub number: usize,
    /// Absent if every file goes to DataFusion's reader.
    layout: Option<Arc<ScanLayout>>,
    state: Arc<Mutex<FilterState>>,
    busy: Time,
}

impl FileOpener for Opener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let partition = Arc::clone(&self.0);
        Ok(async move {
            match partition.open_local(&file).await? {
                Some(batches) => Ok(batches),
                None => {
                    partition.open_with_datafusion(partition.source.parquet.clone(), file).await
                }
            }
        }
        .boxed())
    }
}

impl FilteredParquet {
    /// What makes the readers of its files, which are in `store`.
    pub(crate) fn readers(
        &self,
        store: &Arc<dyn ObjectStore>,
    ) -> Arc<dyn ParquetFileReaderFactory> {
        let default = || Arc::new(DefaultParquetFileReaderFactory::new(Arc::clone(store))) as _;
        self.parquet.parquet_file_reader_factory().cloned().unwrap_or_else(default)
    }

    /// The file's footer, and the types that DataFusion would read its columns as.
    pub(crate) async fn footer(
        &self,
        store: &Arc<dyn ObjectStore>,
        file: &PartitionedFile,
        partition: usize,
        page_index: PageIndexPolicy,
    ) -> Result<(Arc<ParquetMetaData>, SchemaRef)> {
        let hint = self.parquet.table_parquet_options().global.metadata_size_hint;
        let mut reader: Box<dyn AsyncFileReader> =
            self.readers(store).create_reader(partition, file.clone(), hint, self.metrics())?;
        let options = ArrowReaderOptions::new().with_page_index_policy(page_index);
        let loaded = ArrowReaderMetadata::load_async(&mut reader, options).await?;
        let coerced =
            apply_file_schema_type_coercions(self.table_schema().file_schema(), loaded.schema());
        let schema = coerced.map_or_else(|| Arc::clone(loaded.schema()), Arc::new);
        Ok((Arc::clone(loaded.metadata()), schema))
    }
}

impl Partition {
    pub fn new(
        source: FilteredParquet,
        store: Arc<dyn ObjectStore>,
        config: &FileScanConfig,
        number: usize,
    ) -> Result<Self> {
        let mut config = config.clone();
        config.file_groups = Vec::new();
        // An adapter of the user's own may give columns other values than those in the file.
        let layout = ScanLayout::of(&source)?.filter(|_| config.expr_adapter_factory.is_none());
        let metric = || MetricBuilder::new(source.metrics()).with_type(MetricType::Summary);
        let busy = metric().elapsed_compute(number);
        let removed = metric().counter("key_filter_rows_removed", number);
        let tests = layout.as_ref().map_or(0, |layout| layout.tests.len());
        let state = Arc::new(Mutex::new(FilterState::new(tests, source.batch_rows, removed)));
        let layout = layout.map(Arc::new);
        Ok(Self { source, store, config, number, layout, state, busy })
    }

    /// The scan's own predicate, and the range of each set of keys that is known by now.
    fn predicate(&self) -> Option<Expr> {
        let source = &self.source;
        let ranges = source.tests.iter().filter_map(|t| t.range(Arc::new(source.column(t.column))));
        conjunction_opt(source.filter().into_iter().chain(ranges))
    }

    /// There is none if `file` goes to DataFusion's reader, whatever its footer says.
    fn layout_for(&self, file: &PartitionedFile) -> Option<&Arc<ScanLayout>> {
        // The extensions of a file may choose its rows.
        self.layout.as_ref().filter(|_| file.extensions.is_empty() && file.arrow_schema.is_none())
    }

    /// The names of the columns of `file` that are read with all their fields, if those are known.
    pub fn whole_columns(&self, file: &PartitionedFile) -> Option<Vec<&str>> {
        let projection = self.source.projection()?;
        let is_whole = |&(column, field): &(usize, &FieldRef)| {
            !matches!(field.data_type(), DataType::Struct(_))
                || projection.projected_column_position(&self.source.column(column)).is_some()
        };
        let stored = self.source.table_schema().file_schema().fields();
        let columns = self.layout_for(file)?.columns().filter_map(|c| Some((c, stored.get(c)?)));
        Some(columns.filter(is_whole).map(|(_, field)| field.name().as_str()).collect())
    }

    pub fn file_metrics(&self, file: &PartitionedFile) -> ParquetFileMetrics {
        ParquetFileMetrics::new(self.number, file.path().as_ref(), self.source.metrics())
    }

    /// `file` as our decoder reads it, if that can read every column that is wanted.
    pub fn open_file(
        &self,
        file: &PartitionedFile,
        footer: &Arc<ParquetMetaData>,
        schema: &Schema,
        metrics: &ParquetFileMetrics,
    ) -> Option<OpenFile> {
        let origin = |column| Some((column, self.origin(column, file, footer, schema)?));
        let columns = self.layout_for(file)?.columns().map(origin).collect::<Option<_>>()?;
        Some(OpenFile { footer: Arc::clone(footer), columns, metrics: metrics.clone() })
    }

    async fn open_local(&self, file: &PartitionedFile) -> Result<Option<BatchStream>> {
        if self.layout_for(file).is_none() || !is_local(&self.config.object_store_url) {
            return Ok(None);
        }
        let (footer, schema) =
            self.source.footer(&self.store, file, self.number, PageIndexPolicy::Skip).await?;
        let metrics = self.file_metrics(file);
        let Some(open) = self.open_file(file, &footer, &schema, &metrics) else { return Ok(None) };
        let Some(bytes) = self.local_file(file, &metrics).await? else { return Ok(None) };

        metrics.files_ranges_pruned_statistics.add_matched(1);
        let terms = self.stored_terms(&schema);
        let row_groups = self.prune(in_range(file, &footer), &footer, &schema, terms, &metrics);
        Ok(Some(self.decode(Arc::new(open), bytes, row_groups)))
    }

    /// The rows of `row_groups` that pass the tests.
    pub fn decode(
        &self,
        file: Arc<OpenFile>,
        bytes: Arc<dyn FileBytes>,
        row_groups: Vec<usize>,
    ) -> BatchStream {
        let layout = self.layout.clone().expect("no file is opened without a layout");
        let state = Arc::clone(&self.state);
        let busy = self.busy.clone();
        let mut row_groups = row_groups.into_iter();
        let mut current: Option<RowGroupScan> = None;
        let batches = std::iter::from_fn(move || {
            let _timer = busy.timer();
            while current.as_ref().is_none_or(RowGroupScan::is_done) {
                let number = row_groups.next()?;
                current = Some(RowGroupScan::new(&file, Arc::clone(&bytes), &layout, number));
            }
            Some(current.as_mut()?.next_batch(&file, &layout, &mut state.lock()))
        });
        stream::iter(batches).boxed()
    }

    /// Where `file` has a column of the table, if it has it in that type and we can decode it.
    fn origin(
        &self,
        column: usize,
        file: &PartitionedFile,
        footer: &ParquetMetaData,
        schema: &Schema,
    ) -> Option<ColumnOrigin> {
        let table = self.source.table_schema();
        let field = table.table_schema().field(column);
        if let Some(part) = column.checked_sub(table.file_schema().fields().len()) {
            let value = file.partition_values.get(part)?;
            return (&value.data_type() == field.data_type())
                .then(|| ColumnOrigin::Path(value.clone()));
        }
        let leaves = footer.file_metadata().schema_descr();
        let (leaf, stored) = parquet_column(leaves, schema, field.name())?;
        let can_read = |group: &RowGroupMetaData| {
            u32::try_from(group.num_rows()).is_ok() && ColumnReader::can_read(group.column(leaf))
        };
        let fits =
            stored.data_type() == field.data_type() && footer.row_groups().iter().all(can_read);
        let value_type = ValueType::of(&leaves.column(leaf), field.data_type()).filter(|_| fits)?;
        Some(ColumnOrigin::Leaf(leaf, value_type))
    }

    /// The file itself, if the store keeps it on this machine just as the footer describes it.
    async fn local_file(
        &self,
        file: &PartitionedFile,
        metrics: &ParquetFileMetrics,
    ) -> Result<Option<Arc<LocalFile>>> {
        let found = self.store.get(file.path()).await?;
        let listed = &file.object_meta;
        let is_same = (found.meta.size, found.meta.last_modified)
            == (listed.size, listed.last_modified)
            && listed.size >= 4;
        let GetResultPayload::File(handle, _) = found.payload else { return Ok(None) };
        let scanned = metrics.bytes_scanned.clone();
        let bytes = LocalFile::new(handle, listed.size, move |bytes| scanned.add(bytes));
        let is_plain = is_same && bytes.read(listed.size - 4..listed.size)? == b"PAR1"[..];
        Ok(is_plain.then(|| Arc::new(bytes)))
    }

    /// The terms of the predicate that the statistics of a file with `schema` can be compared with.
    pub fn stored_terms(&self, schema: &SchemaRef) -> Option<Expr> {
        // A column of the same name and type in the file is the table's column. Terms that read any
        // other, such as one that comes from the path, are left out.
        let table = self.config.file_schema();
        let is_stored = |term: &&Expr| {
            collect_columns(term).iter().all(|column| {
                let types = [table, schema]
                    .map(|s| s.field_with_name(column.name()).ok().map(|f| f.data_type()));
                types[0].is_some() && types[0] == types[1]
            })
        };
        let predicate = self.predicate();
        let terms = predicate.iter().flat_map(split_conjunction).filter(is_stored);
        conjunction_opt(
            terms.filter_map(|term| reassign_expr_columns(Arc::clone(term), schema).ok()),
        )
    }

    /// The row groups of `access` whose statistics allow a row to pass `terms`.
    pub fn prune(
        &self,
        access: ParquetAccessPlan,
        footer: &ParquetMetaData,
        schema: &SchemaRef,
        terms: Option<Expr>,
        metrics: &ParquetFileMetrics,
    ) -> Vec<usize> {
        let groups = footer.row_groups();
        let options = &self.source.parquet.table_parquet_options().global;
        let mut chosen = RowGroupAccessPlanFilter::new(access);
        let pruning = terms.filter(|_| options.pruning && !chosen.is_empty());
        let builder = PruningPredicateBuilder::new().with_file_schema(Arc::clone(schema));
        let builder = builder.with_max_in_list_size(options.max_in_list_size);
        match pruning.and_then(|predicate| builder.build(predicate)) {
            Some(pruning) => {
                let leaves = footer.file_metadata().schema_descr();
                chosen.prune_by_statistics(schema, leaves, groups, &pruning, metrics);
            }
            None => {
                metrics.row_groups_pruned_statistics.add_matched(chosen.remaining_row_group_count())
            }
        }
        chosen.row_group_indexes().collect()
    }

    /// The rows that `parquet` reads of `file`, less those that the key filters reject.
    pub async fn open_with_datafusion(
        &self,
        parquet: ParquetSource,
        file: PartitionedFile,
    ) -> Result<BatchStream> {
        let source = &self.source;
        let store = Arc::clone(&self.store);
        let parquet = self.predicate().map(|all| parquet.with_predicate(all)).unwrap_or(parquet);
        let parquet = parquet.with_batch_size(source.batch_rows);
        let morselizer = parquet.create_morselizer(store, &self.config, self.number)?;
        let mut planners = VecDeque::from([morselizer.plan_file(file)?]);
        let mut streams = Vec::new();
        while let Some(planner) = planners.pop_front() {
            let Some(mut plan) = planner.plan()? else { continue };
            streams.extend(plan.take_morsels().into_iter().map(|morsel| morsel.into_stream()));
            planners.extend(plan.take_ready_planners());
            if let Some(pending) = plan.take_pending_planner() {
                planners.push_back(pending.await?);
            }
        }
        let in_output =
            |column| source.projection()?.projected_column_position(&source.column(column));
        let tests = source.tests.iter().filter_map(|test| Some(test.at(in_output(test.column)?)));
        let mut filter = BatchFilter::new(tests.collect());
        Ok(stream::iter(streams).flatten().map(move |batch| filter.apply(batch?)).boxed())
    }
}

/// The row groups that start in the range of `file`.
pub(crate) fn in_range(file: &PartitionedFile, footer: &ParquetMetaData) -> ParquetAccessPlan {
    let groups = footer.row_groups();
    let mut chosen = RowGroupAccessPlanFilter::new(ParquetAccessPlan::new_all(groups.len()));
    if let Some(range) = &file.range {
        chosen.prune_by_range(groups, range);
    }
    chosen.build()
}
