//! A scan of Parquet files that filters while it decodes.
//!
//! It tests the keys that joins have published, and the scan's own predicate, a column at a time,
//! and decodes the other columns only for the rows that pass. The predicate is still applied in
//! full above the scan. A file that [`earlyjoin_decode`] cannot read goes to DataFusion's reader, and
//! is filtered afterwards. So does a remote file, unless [`remote`](super::remote) fetches it.

pub(super) mod file;
mod layout;
pub(super) mod row_group;
pub(crate) mod zones;

use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileOpener, FileScanConfig, FileSource, ParquetSource,
};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::error::Result;
use datafusion::object_store::ObjectStore;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::DisplayFormatType;
use datafusion::physical_plan::filter_pushdown::FilterPushdownPropagation;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;

use self::file::{Opener, Partition};
use super::key_filter::{KeyTest, explain};
use crate::{Expr, Plan};

/// Partitions that share their files take them in about this many pieces each, so that they all
/// stay busy when statistics rule out most of one part of a table.
const PIECES_EACH: u64 = 6;
/// Opening a smaller piece would cost a noticeable part of reading it.
const LEAST_PIECE: u64 = 8 << 20;

#[derive(Clone)]
pub(crate) struct FilteredParquet {
    pub parquet: ParquetSource,
    /// Their columns are those of the table, before the projection.
    pub(super) tests: Vec<KeyTest>,
    batch_rows: usize,
    partitions: usize,
}

impl FilteredParquet {
    /// `scan` with this source, if it reads Parquet files. `tests` are of its output.
    pub fn wrap(scan: &DataSourceExec, tests: Vec<KeyTest>) -> Result<Option<Plan>> {
        let Some((config, parquet)) = scan.downcast_to_file_source::<ParquetSource>() else {
            return Ok(None);
        };
        // With a limit or with `pushdown_filters`, the plan above counts on exactly the scan's rows.
        if config.limit.is_some() || parquet.table_parquet_options().global.pushdown_filters {
            return Ok(None);
        }
        let table = parquet.table_schema().table_schema();
        let rows = config.partition_statistics(None)?;
        let of_table =
            |test: KeyTest| test.through(&parquet.projection()?.as_ref()[test.column].expr, table);
        let tests: Vec<_> = tests.into_iter().filter_map(of_table).collect();
        for test in &tests {
            test.keys.want_set(rows.num_rows.get_value().map(|&rows| rows as u64));
            test.keys.want_range(None);
        }
        let parquet = parquet.clone();
        let partitions = config.file_groups.len();
        let file_source = Arc::new(Self { parquet, tests, batch_rows: 0, partitions });
        let mut config = config.clone();
        config.file_source = file_source;
        Ok(Some(Arc::new(scan.clone().with_data_source(Arc::new(config)))))
    }

    /// This source around `changed`, which is its Parquet source after a pushdown.
    fn around(&self, changed: Arc<dyn FileSource>) -> Arc<dyn FileSource> {
        match changed.downcast_ref::<ParquetSource>() {
            Some(parquet) if !parquet.table_parquet_options().global.pushdown_filters => {
                Arc::new(Self { parquet: parquet.clone(), ..self.clone() })
            }
            _ => changed,
        }
    }

    pub(super) fn with_batch_rows(&self, batch_rows: usize) -> Self {
        Self { batch_rows, ..self.clone() }
    }

    pub(super) fn column(&self, index: usize) -> Column {
        Column::new(self.table_schema().table_schema().field(index).name(), index)
    }
}

impl FileSource for FilteredParquet {
    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        config: &FileScanConfig,
        partition: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        Ok(Arc::new(Opener(Arc::new(Partition::new(self.clone(), store, config, partition)?))))
    }

    fn table_schema(&self) -> &TableSchema {
        self.parquet.table_schema()
    }

    fn with_batch_size(&self, batch_rows: usize) -> Arc<dyn FileSource> {
        Arc::new(self.with_batch_rows(batch_rows))
    }

    fn filter(&self) -> Option<Expr> {
        self.parquet.filter()
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        self.parquet.projection()
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        self.parquet.metrics()
    }

    fn file_type(&self) -> &str {
        self.parquet.file_type()
    }

    fn fmt_extra(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.parquet.fmt_extra(format, f)?;
        let tests = explain(&self.tests, |column| self.column(column).name().into());
        match format {
            _ if self.tests.is_empty() => Ok(()),
            DisplayFormatType::TreeRender => writeln!(f, "{tests}"),
            _ => write!(f, ", {tests}"),
        }
    }

    fn try_pushdown_filters(
        &self,
        filters: Vec<Expr>,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn FileSource>>> {
        let mut pushed = self.parquet.try_pushdown_filters(filters, config)?;
        pushed.updated_node = pushed.updated_node.map(|changed| self.around(changed));
        Ok(pushed)
    }

    fn try_pushdown_projection(
        &self,
        projection: &ProjectionExprs,
    ) -> Result<Option<Arc<dyn FileSource>>> {
        Ok(self.parquet.try_pushdown_projection(projection)?.map(|changed| self.around(changed)))
    }

    /// DataFusion calls this only when the partitions share one queue of files.
    fn reorder_files(&self, files: Vec<PartitionedFile>) -> Vec<PartitionedFile> {
        let files = self.parquet.reorder_files(files);
        let total: u64 = files.iter().map(PartitionedFile::effective_size).sum();
        let piece = (total / (PIECES_EACH * self.partitions.max(1) as u64)).max(LEAST_PIECE);
        let pieces = |file: PartitionedFile| {
            let (start, end) = file.range();
            let count = if self.partitions > 1 { ((end - start) / piece).max(1) } else { 1 };
            let edge = move |number: u64| (start + (end - start) / count * number) as i64;
            (0..count).map(move |number| match count - number {
                _ if count == 1 => file.clone(),
                1 => file.clone().with_range(edge(number), end as i64),
                _ => file.clone().with_range(edge(number), edge(number + 1)),
            })
        };
        files.into_iter().flat_map(pieces).collect()
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.parquet.apply_expressions(f)
    }
}
