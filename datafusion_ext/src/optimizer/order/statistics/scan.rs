//! Estimates for the leaves of a plan, from their statistics.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Statistics;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};

use super::{Estimator, selectivity};
use crate::Plan;
use crate::optimizer::order::estimate::Estimate;
use crate::optimizer::order::estimate::bounds::Bounds;
use crate::optimizer::order::estimate::column::{ColumnEstimate, Origin};
use crate::optimizer::order::estimate::sample::{Sample, Storage};
use crate::scan::is_local;
use crate::scan::remote::file_scan;

/// A source that says nothing of its size is taken to be large, so that it is streamed.
const UNKNOWN_ROWS: f64 = 1e7;

/// The bytes of a value in a file that has no row count.
const STORED_VALUE_BYTES: f64 = 8.0;

/// A file that is split among partitions comes once.
fn files(scan: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    let files = scan.file_groups.iter().flat_map(FileGroup::iter);
    files.filter(|file| file.range.as_ref().is_none_or(|range| range.start == 0))
}

fn stored_bytes(scan: &FileScanConfig) -> f64 {
    files(scan).map(|file| file.object_meta.size as f64).sum()
}

/// About how many bytes of files `plan` itself reads.
pub(super) fn bytes_read(plan: &Plan) -> f64 {
    file_scan(plan).map_or(0.0, |scan| {
        let share =
            plan.schema().fields().len() as f64 / scan.file_schema().fields().len().max(1) as f64;
        stored_bytes(scan) * share.min(1.0)
    })
}

impl Estimator {
    pub(crate) fn leaf(&self, plan: &Plan) -> Estimate {
        if let Some(scan) = file_scan(plan) {
            return self.files(scan);
        }
        let schema = plan.schema();
        let statistics = StatisticsContext::new()
            .compute(plan.as_ref(), &StatisticsArgs::new())
            .unwrap_or_else(|_| Arc::new(Statistics::new_unknown(&schema)));
        let mut estimate = self.table(&statistics, &schema, None);
        let memory = plan
            .downcast_ref::<DataSourceExec>()
            .and_then(|scan| scan.data_source().downcast_ref::<MemorySourceConfig>());
        if let Some(memory) = memory {
            let storage = Storage::Memory(memory.partitions().concat());
            let sample = self.sample(storage, memory.original_schema(), estimate.rows);
            for (index, column) in estimate.columns.iter_mut().enumerate() {
                let stored = memory.projection().as_ref().map_or(index, |kept| kept[index]);
                column.origin = Some(origin(&sample, stored));
            }
        }
        estimate
    }

    fn sample(&self, storage: Storage, schema: SchemaRef, rows: f64) -> Rc<Sample> {
        Rc::new(Sample::new(storage, schema, rows, Rc::clone(&self.allowance)))
    }

    fn files(&self, scan: &FileScanConfig) -> Estimate {
        let schema = scan.file_source.table_schema().table_schema();
        let parquet = scan.file_source.downcast_ref::<ParquetSource>();
        let mut statistics = scan.statistics();
        if parquet.is_some() {
            // These are the counts of single row groups.
            let columns = statistics.column_statistics.iter_mut();
            columns.for_each(|column| column.distinct_count = Default::default());
        }
        let row_bytes = STORED_VALUE_BYTES * scan.file_schema().fields().len().max(1) as f64;
        let mut estimate = self.table(&statistics, schema, Some(stored_bytes(scan) / row_bytes));

        if let Some(parquet) = parquet {
            if is_local(&scan.object_store_url) {
                let sample = self.file_sample(scan, estimate.rows);
                let stored = estimate.columns.iter_mut().take(scan.file_schema().fields().len());
                for (index, column) in stored.enumerate() {
                    column.origin = Some(origin(&sample, index));
                }
            }
            // Otherwise the predicate only prunes, and a filter above the scan applies it.
            if parquet.table_parquet_options().global.pushdown_filters
                && let Some(predicate) = scan.file_source.filter()
            {
                let share = selectivity::apply(&predicate, &mut estimate.columns);
                estimate.limit(estimate.rows * share);
            }
        }
        if let Some(projection) = scan.file_source.projection() {
            estimate = self.project(&estimate, projection.expr_iter(), schema);
        }
        estimate
    }

    /// Scans of the same files share a sample.
    fn file_sample(&self, scan: &FileScanConfig, rows: f64) -> Rc<Sample> {
        let mut files: Vec<_> = files(scan).cloned().collect();
        files.sort_by(|a, b| a.path().cmp(b.path()));
        let paths = files.iter().map(|file| file.path().clone()).collect();
        let schema = scan.file_schema();
        let mut samples = self.samples.borrow_mut();
        let sample = samples.entry((paths, Arc::clone(schema))).or_insert_with(|| {
            let storage = Storage::Parquet { files, footers: OnceCell::new() };
            self.sample(storage, Arc::clone(schema), rows)
        });
        Rc::clone(sample)
    }

    fn table(&self, statistics: &Statistics, schema: &Schema, guess: Option<f64>) -> Estimate {
        let rows = statistics.num_rows.get_value().map(|&rows| rows as f64).or(guess);
        let mut estimate = self.opaque(schema, rows.unwrap_or(UNKNOWN_ROWS), rows.is_some());
        let rows = estimate.rows;
        let columns = estimate.columns.iter_mut().zip(schema.fields());
        for ((column, field), known) in columns.zip(&statistics.column_statistics) {
            let nulls = known.null_count.get_value().map_or(0.0, |&nulls| nulls as f64);
            column.nulls = (nulls / rows).min(1.0);
            column.domain = column.domain.min(rows - nulls).max(1.0);
            let ends = known.min_value.get_value().zip(known.max_value.get_value());
            set_bounds(column, ends.and_then(|(low, high)| Bounds::of(low, high)));
            if let Some(&distinct) = known.distinct_count.get_value() {
                column.domain = (distinct as f64).max(1.0);
                column.is_counted = true;
            }
            if field.data_type().primitive_width().is_none()
                && let Some(&bytes) = known.byte_size.get_value()
            {
                column.width = column.width.max(bytes as f64 / rows);
            }
        }
        estimate
    }
}

fn set_bounds(column: &mut ColumnEstimate, bounds: Option<Bounds>) {
    let Some(bounds) = bounds else { return };
    column.bounds = Some(bounds);
    column.magnitude = Some(bounds.low.abs().max(bounds.high.abs()));
    // As many rows as values between the bounds: a serial number.
    column.is_counted |= bounds.capacity() == column.domain;
    column.domain = column.domain.min(bounds.capacity());
}

fn origin(sample: &Rc<Sample>, column: usize) -> Origin {
    Origin { sample: Rc::clone(sample), column, is_verbatim: true, share: 1.0, selection: None }
}
