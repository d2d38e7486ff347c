//! A local Parquet scan as *zones*: runs of row groups, each with the bounds of one column.

use std::sync::Arc;

use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::file::metadata::{PageIndexPolicy, RowGroupMetaData};
use futures::StreamExt;

use super::FilteredParquet;
use crate::expr::physical::plain_column;
use crate::expr::types::cast_is_lossless;
use crate::host::stream::{BatchStream, execute_merged};
use crate::scan::footer::without_signed_bounds;
use crate::scan::is_local;
use crate::scan::pipeline::Pipeline;
use crate::{Expr, Plan};

/// If the first so many zones all share one value, the rest are not examined.
const SAMPLE_ZONES: usize = 16;

pub(crate) struct Zone {
    /// With the range of bytes in which its row groups start.
    pub file: PartitionedFile,
    pub rows: u64,
    /// No value is outside them. They are absent if all values are null.
    pub bounds: Option<[ScalarValue; 2]>,
}

pub(crate) struct ZonedScan {
    plan: Plan,
    pipeline: Pipeline,
    /// The scan's settings, without its files.
    config: FileScanConfig,
    files: Vec<PartitionedFile>,
    source: FilteredParquet,
}

impl ZonedScan {
    /// `plan`, if it reads local Parquet files and handles each row on its own.
    pub fn of(plan: &Plan) -> Option<Self> {
        let pipeline = Pipeline::of(plan);
        let scan = pipeline.source.downcast_ref::<DataSourceExec>()?;
        let (config, source) = scan.downcast_to_file_source::<FilteredParquet>()?;
        let mut config = config.clone();
        let source = source.clone();
        let groups = std::mem::take(&mut config.file_groups);
        let files: Vec<_> = groups.into_iter().flat_map(FileGroup::into_inner).collect();
        (config.output_ordering, config.output_partitioning) = Default::default();
        // An adapter may give a column other values than those that the statistics describe.
        let is_plain = is_local(&config.object_store_url)
            && config.expr_adapter_factory.is_none()
            && config.limit.is_none()
            && files.iter().all(|file| file.extensions.is_empty() && file.arrow_schema.is_none());
        is_plain.then(|| Self { plan: Arc::clone(plan), pipeline, config, files, source })
    }

    /// The rows of its files, if they are known.
    pub fn stored_rows(&self) -> Option<u64> {
        self.config.statistics().num_rows.get_value().map(|&rows| rows as u64)
    }

    /// Whether the keys of some join filter it by now.
    pub fn is_filtered_by_keys(&self) -> bool {
        self.source.tests.iter().any(|test| test.is_ready())
    }

    /// The name of the column of the files that `key` is, perhaps under a lossless cast.
    fn column(&self, key: &Expr) -> Option<&str> {
        let index = self.pipeline.trace(plain_column(key, &self.plan.schema())?)?;
        let table = self.source.table_schema().table_schema();
        let index = plain_column(&self.source.projection()?.as_ref()[index].expr, table)?;
        Some(self.config.file_schema().fields().get(index)?.name())
    }

    /// All rows as zones of at least `least_rows` where files allow, with the bounds of `key`. There
    /// are none if statistics are missing, or soon show that the rows are in no order.
    pub async fn zones(
        &self,
        key: &Expr,
        least_rows: u64,
        context: &TaskContext,
    ) -> Result<Option<Vec<Zone>>> {
        let Some(name) = self.column(key) else { return Ok(None) };
        let key_type = key.data_type(&self.plan.schema())?;
        let store = context.runtime_env().object_store(&self.config.object_store_url)?;
        let mut zones: Vec<Zone> = Vec::new();
        for file in &self.files {
            let (footer, schema) =
                self.source.footer(&store, file, 0, PageIndexPolicy::Skip).await?;
            let footer = without_signed_bounds(footer)?;
            let leaves = footer.file_metadata().schema_descr();
            let column = StatisticsConverter::try_new(name, &schema, leaves).ok();
            let fits =
                |c: &StatisticsConverter| cast_is_lossless(c.arrow_field().data_type(), &key_type);
            let Some(column) = column.filter(fits) else { return Ok(None) };
            let column = column.with_missing_null_counts_as_zero(false);
            let Some(more) = zones_of(file, footer.row_groups(), &column, &key_type, least_rows)?
            else {
                return Ok(None);
            };
            let is_sample_due = zones.len() < SAMPLE_ZONES;
            zones.extend(more);
            if is_sample_due && zones.len() >= SAMPLE_ZONES && share_a_value(&zones) {
                return Ok(None);
            }
        }
        Ok(Some(zones))
    }

    /// The rows that the plan gives for `zone`.
    pub fn read(&self, zone: &Zone, context: &Arc<TaskContext>) -> BatchStream {
        let mut config = self.config.clone();
        config.file_groups = vec![vec![zone.file.clone()].into()];
        let plan = self.pipeline.over(DataSourceExec::from_data_source(config));
        plan.and_then(|plan| execute_merged(&plan, context))
            .unwrap_or_else(|error| futures::stream::iter([Err(error)]).boxed())
    }
}

/// The zones of those `groups` that are in the range of `file`, unless one has no statistics.
fn zones_of(
    file: &PartitionedFile,
    groups: &[RowGroupMetaData],
    column: &StatisticsConverter,
    key_type: &DataType,
    least_rows: u64,
) -> Result<Option<Vec<Zone>>> {
    // DataFusion gives a row group to the range that holds its first page.
    let start = |group: &RowGroupMetaData| {
        let first = group.column(0);
        first.dictionary_page_offset().unwrap_or(first.data_page_offset())
    };
    let is_read = |group: &&RowGroupMetaData| {
        group.num_rows() > 0 && file.range.as_ref().is_none_or(|range| range.contains(start(group)))
    };
    if !groups.iter().filter(|group| group.num_rows() > 0).is_sorted_by(|a, b| start(a) < start(b))
    {
        return Ok(None);
    }
    let groups: Vec<_> = groups.iter().filter(is_read).collect();
    let all = || groups.iter().copied();
    let bounds = [column.row_group_mins(all())?, column.row_group_maxes(all())?];
    let nulls = column.row_group_null_counts(all())?;

    let mut zones: Vec<Zone> = Vec::new();
    for (index, group) in all().enumerate() {
        let rows = group.num_rows() as u64;
        let bounds = if bounds.iter().all(|values| values.is_valid(index)) {
            let bound = |values| ScalarValue::try_from_array(values, index)?.cast_to(key_type);
            Some([bound(&bounds[0])?, bound(&bounds[1])?])
        } else if nulls.is_valid(index) && nulls.value(index) == rows {
            None
        } else {
            return Ok(None);
        };
        if bounds.as_ref().is_some_and(|[least, greatest]| least > greatest) {
            return Ok(None);
        }
        let Some(zone) = zones.last_mut().filter(|zone| zone.rows < least_rows) else {
            let file = file.clone().with_range(start(group), start(group) + 1);
            zones.push(Zone { file, rows, bounds });
            continue;
        };
        zone.file.range.iter_mut().for_each(|range| range.end = start(group) + 1);
        zone.rows += rows;
        zone.bounds = hull(zone.bounds.iter().chain(&bounds));
    }
    Ok(Some(zones))
}

/// The least bounds that hold all of `bounds`, if there are any.
pub(crate) fn hull<'a>(
    bounds: impl Iterator<Item = &'a [ScalarValue; 2]>,
) -> Option<[ScalarValue; 2]> {
    let widest = bounds.map(<[_; 2]>::each_ref).reduce(|[a, b], [least, greatest]| {
        [if least < a { least } else { a }, if greatest > b { greatest } else { b }]
    });
    Some(widest?.map(Clone::clone))
}

fn share_a_value(zones: &[Zone]) -> bool {
    let bounds = zones.iter().flat_map(|zone| &zone.bounds).map(<[_; 2]>::each_ref);
    let common = bounds.reduce(|[a, b], [least, greatest]| {
        [if least > a { least } else { a }, if greatest < b { greatest } else { b }]
    });
    common.is_none_or(|[least, greatest]| least <= greatest)
}
