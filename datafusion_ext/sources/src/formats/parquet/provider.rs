//! Plans the scan of a Parquet table: DataFusion's `DataSourceExec` over exactly the listed files,
//! less those that a filter on the partition columns rules out, with their statistics.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{ColumnStatistics, ScalarValue, Statistics, project_schema};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchemaBuilder;
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion_datasource::compute_all_files_statistics;
use earlyjoin_datafusion::internals::without_signed_bounds;
use futures::{StreamExt, TryStreamExt, stream};

use super::order::proven_order;
use super::{Files, ParquetFile};
use crate::formats::listing::CONCURRENT_FILES;
use crate::formats::partitions::PartitionValues;

/// What a footer tells the planner, in terms of the table's columns.
#[derive(Debug, Clone)]
pub(super) struct Summary {
    statistics: Arc<Statistics>,
    ordering: Option<LexOrdering>,
}

/// Marks a file that only this scan reads rightly. Index lookups, estimates and workers open files
/// by themselves, and leave those with an extension alone.
#[derive(Debug)]
struct Irregular;

#[derive(Debug)]
pub(super) struct ParquetTable {
    files: Arc<Files>,
    partitions: PartitionValues,
    schema: SchemaRef,
}

impl ParquetTable {
    pub fn new(files: Arc<Files>, partitions: PartitionValues) -> Self {
        let fields = files.schema.fields().iter().chain(&partitions.fields).cloned();
        Self { schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())), files, partitions }
    }

    async fn summarize(&self, file: &ParquetFile) -> Result<Summary> {
        let footer = self.files.readers.0[&file.meta.location].footer().await?;
        let mut own = DFParquetMetadata::statistics_from_parquet_metadata(&footer, &file.schema)?;
        // DataFusion takes a count of nulls that was left out for zero, and passes over a row group
        // without bounds. A count that is not exact makes the planner doubt both.
        let is_partial = |chunk: &ColumnChunkMetaData| {
            chunk.statistics().is_some_and(|statistics| match statistics.null_count_opt() {
                Some(nulls) => {
                    statistics.min_bytes_opt().is_none() && nulls as i64 != chunk.num_values()
                }
                None => true,
            })
        };
        if footer.row_groups().iter().flat_map(|group| group.columns()).any(is_partial) {
            for column in &mut own.column_statistics {
                column.null_count = column.null_count.to_inexact();
            }
        }
        if file.schema.fields() == self.files.schema.fields() {
            let ordering = proven_order(&*without_signed_bounds(footer)?, &file.schema);
            return Ok(Summary { statistics: Arc::new(own), ordering });
        }
        let column = |(field, place): (&FieldRef, &Option<usize>)| {
            let Some(column) = place.map(|place| own.column_statistics[place].clone()) else {
                return ColumnStatistics::new_unknown().with_null_count(own.num_rows);
            };
            // Widening keeps the order of values.
            let widen = |bound: Precision<ScalarValue>| {
                bound.cast_to(field.data_type()).unwrap_or_default()
            };
            ColumnStatistics {
                min_value: widen(column.min_value),
                max_value: widen(column.max_value),
                ..column
            }
        };
        let columns =
            self.files.schema.fields().iter().zip(file.places.iter()).map(column).collect();
        let statistics = Statistics { column_statistics: columns, ..own };
        Ok(Summary { statistics: Arc::new(statistics), ordering: None })
    }

    async fn plan_file(&self, index: usize) -> Result<PartitionedFile> {
        let file = &self.files.files[index];
        let mut planned = PartitionedFile::new_from_meta(file.meta.clone());
        planned.partition_values = self.partitions.of_file(index)?;
        let summary = file.summary.get_or_try_init(|| self.summarize(file)).await?.clone();
        let planned = planned.with_statistics(summary.statistics).with_ordering(summary.ordering);
        Ok(if file.is_irregular { planned.with_extension(Irregular) } else { planned })
    }
}

/// The longest order in which every file is sorted.
fn common_ordering(files: &[PartitionedFile]) -> Option<LexOrdering> {
    let mut common = files.first()?.ordering.as_ref()?.to_vec();
    for file in files {
        let shared = common.iter().zip(file.ordering.as_ref()?.iter()).take_while(|(a, b)| a == b);
        common.truncate(shared.count());
    }
    // DataFusion reads files one after another if their bounds are in order.
    let is_bounded = |key: &PhysicalSortExpr| {
        let Some(column) = key.expr.downcast_ref().map(Column::index) else { return false };
        files.len() == 1 || files.iter().all(|file| bounds_hold_every_value(file, column))
    };
    LexOrdering::new(common.into_iter().take_while(is_bounded))
}

/// Bounds leave out nulls and NaN.
fn bounds_hold_every_value(file: &PartitionedFile, column: usize) -> bool {
    let known = file.statistics.as_ref().and_then(|all| all.column_statistics.get(column));
    known.is_some_and(|known| {
        known.null_count == Precision::Exact(0)
            && known.min_value.get_value().is_some_and(|least| !least.data_type().is_floating())
    })
}

#[async_trait]
impl TableProvider for ParquetTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(self.partitions.pushdown(filters, &TableProviderFilterPushDown::Inexact))
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let selected = self.partitions.select(state, filters, self.files.files.len())?;
        let selected = stream::iter(selected).map(|index| self.plan_file(index));
        let selected: Vec<_> = selected.buffered(CONCURRENT_FILES).try_collect().await?;
        if selected.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&self.schema, projection)?)));
        }
        let ordering = common_ordering(&selected);
        let groups = FileGroup::new(selected).split_files(state.config().target_partitions());
        let (groups, statistics) =
            compute_all_files_statistics(groups, self.schema(), true, false)?;

        let mut options = state.default_table_options().parquet;
        options.global.coerce_int96 = self.files.int96_in_micros.then(|| "us".into());
        let schema = TableSchemaBuilder::from(&self.files.schema)
            .with_table_partition_cols(self.partitions.fields.clone())
            .build();
        let source = ParquetSource::new(schema)
            .with_table_parquet_options(options)
            .with_parquet_file_reader_factory(Arc::clone(&self.files.readers) as _);
        let config = FileScanConfigBuilder::new(self.files.store.clone(), Arc::new(source))
            .with_file_groups(groups)
            .with_statistics(statistics)
            .with_projection_indices(projection.cloned())?
            .with_limit(limit)
            .with_output_ordering(ordering.into_iter().collect())
            .with_expr_adapter(self.files.spellings.clone());
        Ok(DataSourceExec::from_data_source(config.build()))
    }
}
