//! Opens one file of a filtered scan: prunes its row groups, and picks the reader for the rest.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{
    DefaultParquetFileReaderFactory, ParquetAccessPlan, RowGroupAccessPlanFilter,
    apply_file_schema_type_coercions,
};
use datafusion::datasource::physical_plan::{
    FileOpenFuture, FileOpener, FileScanConfig, FileSource, ParquetFileMetrics,
    ParquetFileReaderFactory,
};
use datafusion::error::Result;
use datafusion::object_store::{GetResultPayload, ObjectStore, ObjectStoreExt};
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::parquet_column;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use datafusion::physical_expr::utils::{collect_columns, reassign_expr_columns};
use datafusion::physical_expr::{conjunction_opt, split_conjunction};
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use datafusion::physical_plan::metrics::{MetricBuilder, MetricType, Time};
use earlyjoin_decode::{ColumnReader, LocalFile, ValueType};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;

use super::FilteredParquet;
use super::layout::ScanLayout;
use super::row_group::{ColumnOrigin, FilterState, OpenFile, RowGroupScan};
use crate::Expr;
use crate::host::stream::BatchStream;
use crate::scan::key_filter::BatchFilter;

/// Opens the files of one partition.
pub(super) struct Opener(Arc<Partition>);

struct Partition {
    source: FilteredParquet,
    store: Arc<dyn ObjectStore>,
    /// The scan's settings, without its list of files.
    config: FileScanConfig,
    number: usize,
    /// Absent if every file goes to DataFusion's reader.
    layout: Option<Arc<ScanLayout>>,
    state: Arc<Mutex<FilterState>>,
    busy: Time,
}

impl Opener {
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
        Ok(Self(Arc::new(Partition { source, store, config, number, layout, state, busy })))
    }
}

impl FileOpener for Opener {
    fn open(&self, file: PartitionedFile) -> Result<FileOpenFuture> {
        let partition = Arc::clone(&self.0);
        Ok(async move {
            let predicate = partition.predicate();
            match partition.open_own(&file, predicate.as_ref()).await? {
                Some(batches) => Ok(batches),
                None => partition.open_with_datafusion(file, predicate).await,
            }
        }
        .boxed())
    }
}

impl FilteredParquet {
    /// The file's footer, and the types that DataFusion would read its columns as.
    pub(super) async fn footer(
        &self,
        store: &Arc<dyn ObjectStore>,
        file: &PartitionedFile,
        partition: usize,
    ) -> Result<(Arc<ParquetMetaData>, SchemaRef)> {
        let parquet = &self.parquet;
        let default = DefaultParquetFileReaderFactory::new(Arc::clone(store));
        let factory = parquet.parquet_file_reader_factory().map_or(&default as _, Arc::as_ref);
        let hint = parquet.table_parquet_options().global.metadata_size_hint;
        let mut reader: Box<dyn AsyncFileReader> = ParquetFileReaderFactory::create_reader(
            factory,
            partition,
            file.clone(),
            hint,
            parquet.metrics(),
        )?;
        let loaded =
            ArrowReaderMetadata::load_async(&mut reader, ArrowReaderOptions::new()).await?;
        let coerced =
            apply_file_schema_type_coercions(self.table_schema().file_schema(), loaded.schema());
        let schema = coerced.map_or_else(|| Arc::clone(loaded.schema()), Arc::new);
        Ok((Arc::clone(loaded.metadata()), schema))
    }
}

impl Partition {
    /// The scan's own predicate, and the range of each set of keys that is known by now.
    fn predicate(&self) -> Option<Expr> {
        let source = &self.source;
        let ranges = source.tests.iter().filter_map(|t| t.range(Arc::new(source.column(t.column))));
        conjunction_opt(source.filter().into_iter().chain(ranges))
    }

    async fn open_own(
        &self,
        file: &PartitionedFile,
        predicate: Option<&Expr>,
    ) -> Result<Option<BatchStream>> {
        // The extensions of a file may choose its rows.
        let is_plain = file.extensions.is_empty() && file.arrow_schema.is_none();
        let Some(layout) = self.layout.as_ref().filter(|_| is_plain) else { return Ok(None) };
        let (footer, schema) = self.source.footer(&self.store, file, self.number).await?;
        let origin = |column| Some((column, self.origin(column, file, &footer, &schema)?));
        let Some(columns) = layout.columns().map(origin).collect::<Option<HashMap<_, _>>>() else {
            return Ok(None);
        };
        let metrics =
            ParquetFileMetrics::new(self.number, file.path().as_ref(), self.source.metrics());
        let Some(bytes) = self.local_file(file, &metrics).await? else { return Ok(None) };

        metrics.files_ranges_pruned_statistics.add_matched(1);
        let mut row_groups = self.prune(file, &footer, &schema, predicate, &metrics);
        let file = OpenFile { bytes, footer, columns, metrics };
        let layout = Arc::clone(layout);
        let state = Arc::clone(&self.state);
        let busy = self.busy.clone();
        let mut current: Option<RowGroupScan> = None;
        let batches = std::iter::from_fn(move || {
            let _timer = busy.timer();
            while current.as_ref().is_none_or(RowGroupScan::is_done) {
                current = Some(RowGroupScan::new(&file, &layout, row_groups.pop_front()?));
            }
            Some(current.as_mut()?.next_batch(&file, &layout, &mut state.lock()))
        });
        Ok(Some(stream::iter(batches).boxed()))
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

    /// The row groups in the file's range whose statistics allow a row to pass `predicate`.
    fn prune(
        &self,
        file: &PartitionedFile,
        footer: &ParquetMetaData,
        schema: &SchemaRef,
        predicate: Option<&Expr>,
        metrics: &ParquetFileMetrics,
    ) -> VecDeque<usize> {
        let groups = footer.row_groups();
        let options = &self.source.parquet.table_parquet_options().global;
        let mut chosen = RowGroupAccessPlanFilter::new(ParquetAccessPlan::new_all(groups.len()));
        if let Some(range) = &file.range {
            chosen.prune_by_range(groups, range);
        }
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
        let terms = predicate.into_iter().flat_map(split_conjunction).filter(is_stored);
        let terms = terms.filter_map(|term| reassign_expr_columns(Arc::clone(term), schema).ok());
        let pruning = conjunction_opt(terms).filter(|_| options.pruning && !chosen.is_empty());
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

    async fn open_with_datafusion(
        &self,
        file: PartitionedFile,
        predicate: Option<Expr>,
    ) -> Result<BatchStream> {
        let source = &self.source;
        let store = Arc::clone(&self.store);
        let parquet =
            predicate.map_or(source.parquet.clone(), |p| source.parquet.with_predicate(p));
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
