//! Keeps the statistics of Parquet files from changing an answer.
//!
//! The bounds of a float column leave NaN out, which DataFusion orders beyond the infinities. Old
//! writers took the bounds of strings, decimals and unsigned numbers by comparing signed values.
//! And a writer may leave out the count of nulls, which DataFusion then takes for zero.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{Array, AsArray, Float64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Statistics;
use datafusion::common::config::ConfigOptions;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileGroup, FileScanConfig, FileScanConfigBuilder, FileSource, ParquetFileReaderFactory,
    ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_expr::expressions::{CaseExpr, Column, DynamicFilterPhysicalExpr, lit};
use datafusion::physical_expr::utils::{collect_columns, reassign_expr_columns};
use datafusion::physical_expr::{conjunction, split_conjunction};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::expr::types::value_type;
use crate::options::is_stock;
use crate::plan::physical::combines_inputs;
use crate::scan::footer::without_signed_bounds;
use crate::{Expr, Plan};

fn rewrite_scans(
    plan: Plan,
    options: &ConfigOptions,
    rewrite: impl Fn(&FileScanConfig, &ParquetSource) -> Result<Option<FileScanConfig>>,
) -> Result<Plan> {
    if is_stock(options) {
        return Ok(plan);
    }
    plan.transform_up(|node| {
        let Some(scan) = node.downcast_ref::<DataSourceExec>() else {
            return Ok(Transformed::no(node));
        };
        let parquet = scan.downcast_to_file_source::<ParquetSource>();
        Ok(match parquet.map(|(config, source)| rewrite(config, source)).transpose()?.flatten() {
            Some(config) => {
                Transformed::yes(Arc::new(scan.clone().with_data_source(Arc::new(config))))
            }
            None => Transformed::no(node),
        })
    })
    .data()
}

/// The first physical rule. It leaves the bounds of whole files only as estimates where they may be
/// false. Those of old strings and decimals are estimates already.
///
/// It cannot see whether a row group has left out its count of nulls, or the bounds of very long
/// strings, so in a query that joins it doubts them all. Other queries keep them, since they answer
/// `count(column)` without a scan.
#[derive(Debug)]
pub(crate) struct DoubtFileBounds;

impl PhysicalOptimizerRule for DoubtFileBounds {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        let has_join = combines_inputs(&plan);
        rewrite_scans(plan, options, |config, _| {
            let doubt = |statistics: &mut Statistics, of_file: bool| {
                let columns = config.file_schema().fields().iter();
                for (field, column) in columns.zip(&mut statistics.column_statistics) {
                    let values = value_type(field.data_type());
                    // A count that is not exact shows that some row group has no statistics.
                    if values.is_floating()
                        || values.is_unsigned_integer()
                        || column.null_count.is_exact() != Some(true)
                        || (has_join && (values.is_string() || values.is_binary()))
                    {
                        // Files are put in order even by estimates.
                        let is_useless = of_file && values.is_floating();
                        for bound in [&mut column.min_value, &mut column.max_value] {
                            *bound = match is_useless {
                                true => Precision::Absent,
                                false => bound.clone().to_inexact(),
                            };
                        }
                        column.distinct_count = column.distinct_count.to_inexact();
                    }
                    if has_join && field.is_nullable() {
                        column.null_count = column.null_count.to_inexact();
                    }
                }
            };
            let groups = config.file_groups.iter().map(|group| {
                let mut files = group.files().to_vec();
                let known = files.iter_mut().filter_map(|file| file.statistics.as_mut());
                known.for_each(|statistics| doubt(Arc::make_mut(statistics), true));
                let Some(mut statistics) = group.file_statistics(None).cloned() else {
                    return FileGroup::new(files);
                };
                doubt(&mut statistics, false);
                FileGroup::new(files).with_statistics(Arc::new(statistics))
            });
            let mut statistics = config.statistics();
            doubt(&mut statistics, false);
            let builder = FileScanConfigBuilder::from(config.clone());
            Ok(Some(builder.with_file_groups(groups.collect()).with_statistics(statistics).build()))
        })
    }

    fn name(&self) -> &str {
        "earlyjoin_file_bounds"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Runs when the scans have their filters, and keeps those from pruning by false bounds.
#[derive(Debug)]
pub(crate) struct SoundPruning;

impl PhysicalOptimizerRule for SoundPruning {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        let has_join = combines_inputs(&plan);
        rewrite_scans(plan, options, |config, source| {
            // Without a predicate, only the keys of a join can come to prune the scan.
            if source.filter().is_none() && !has_join {
                return Ok(None);
            }
            // A scan that filters or limits rows itself also skips the test where bounds say "all".
            let skips_tests =
                source.table_parquet_options().global.pushdown_filters || config.limit.is_some();
            let schema = source.table_schema().table_schema();
            let mut source = match source.filter() {
                Some(predicate) => {
                    source.with_predicate(hide_floats(&predicate, schema, skips_tests)?)
                }
                None => source.clone(),
            };
            if let Some(readers) = source.parquet_file_reader_factory().cloned() {
                source = source.with_parquet_file_reader_factory(Arc::new(SoundReaders(readers)));
            }
            Ok(Some(
                FileScanConfigBuilder::from(config.clone()).with_source(Arc::new(source)).build(),
            ))
        })
    }

    fn name(&self) -> &str {
        "earlyjoin_pruning"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Wraps the conditions on floats in a `CASE`, which pruning cannot see through. It spares those on
/// a column whose NaNs fail the predicate anyway, as they do with `=` and `BETWEEN`.
fn hide_floats(predicate: &Expr, schema: &Schema, all: bool) -> Result<Expr> {
    let conditions = split_conjunction(predicate);
    let may_pass_nan = |column: &Column| {
        let Ok(field) = schema.field_with_name(column.name()) else { return false };
        value_type(field.data_type()).is_floating()
            && (all
                || ![f64::NAN, -f64::NAN].into_iter().all(|nan| {
                    conditions
                        .iter()
                        .any(|condition| rejects(condition, column, field.data_type(), nan))
                }))
    };
    let hidden = conditions.iter().map(|&condition| {
        if !collect_columns(condition).iter().any(may_pass_nan) {
            return Ok(Arc::clone(condition));
        }
        let branches = vec![(Arc::clone(condition), lit(true))];
        Ok(Arc::new(CaseExpr::try_new(None, branches, Some(lit(false)))?) as Expr)
    });
    let hidden = hidden.collect::<Result<Vec<_>>>()?;
    let unchanged = hidden.iter().zip(&conditions).all(|(new, old)| Arc::ptr_eq(new, old));
    Ok(if unchanged { Arc::clone(predicate) } else { conjunction(hidden) })
}

/// Whether `condition` is known to drop every row in which `column` has `value`.
fn rejects(condition: &Expr, column: &Column, data_type: &DataType, value: f64) -> bool {
    let test = || -> Result<bool> {
        let changes =
            |part: &Expr| Ok(part.is::<DynamicFilterPhysicalExpr>() || part.is_volatile_node());
        if collect_columns(condition).iter().any(|other| other != column)
            || condition.exists(changes)?
        {
            return Ok(false);
        }
        let values = cast(&Float64Array::from(vec![value]), data_type)?;
        let row = RecordBatch::try_from_iter([(column.name(), values)])?;
        let passed = reassign_expr_columns(Arc::clone(condition), &row.schema())?.evaluate(&row)?;
        let passed = passed.into_array(1)?;
        Ok(passed.as_boolean_opt().is_some_and(|passed| passed.is_null(0) || !passed.value(0)))
    };
    test().unwrap_or(false)
}

#[derive(Debug)]
struct SoundReaders(Arc<dyn ParquetFileReaderFactory>);

impl ParquetFileReaderFactory for SoundReaders {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        metadata_size_hint: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        let reader = self.0.create_reader(partition, file, metadata_size_hint, metrics)?;
        Ok(Box::new(SoundReader(reader)))
    }
}

struct SoundReader(Box<dyn AsyncFileReader + Send>);

impl AsyncFileReader for SoundReader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.0.get_bytes(range)
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        self.0.get_byte_ranges(ranges)
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        self.0.get_metadata(options).map(|metadata| without_signed_bounds(metadata?)).boxed()
    }
}
