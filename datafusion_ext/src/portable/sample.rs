//! Reads a few blocks of an input before the query starts, to see how its values are spread.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::common::config::ConfigOptions;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::metrics::Count;
use datafusion::physical_plan::projection::ProjectionExec;
use futures::TryStreamExt;
use futures::future::{Either, select};
use futures_timer::Delay;

use crate::operators::stalls::may_stall;
use crate::scan::parquet::{ParquetScan, RowRange};
use crate::scan::pipeline::Pipeline;
use crate::{Expr, Plan};

/// So many blocks of consecutive rows are read, spread evenly over the table.
const BLOCKS: usize = 16;
const BLOCK_ROWS: usize = 512;
/// How long a remote table may keep the query from starting.
const PATIENCE: Duration = Duration::from_secs(2);

/// Some rows of an input that only scans, filters and projects a Parquet table.
pub struct InputSample {
    /// One column for each expression that was asked for.
    pub values: RecordBatch,
    /// About how many rows the whole input has.
    pub rows: f64,
    /// The share of the table's rows that passes the input's filters.
    pub passed: f64,
}

/// The values of `expressions` over `input`, which then reads as few columns as it can.
pub fn projected(input: &Plan, expressions: &[Expr], config: &ConfigOptions) -> Result<Plan> {
    let named = expressions.iter().zip(0..).map(|(one, n)| (Arc::clone(one), format!("key{n}")));
    let plan = Arc::new(ProjectionExec::try_new(named, Arc::clone(input))?);
    ProjectionPushdown::new().optimize(plan, config)
}

impl InputSample {
    /// A sample of `expressions` over `input`. Whatever goes wrong is left for the query to report.
    pub async fn of(
        input: &Plan,
        expressions: &[Expr],
        context: &Arc<TaskContext>,
    ) -> Option<Self> {
        ParquetScan::of(input)?;
        let plan = projected(input, expressions, context.session_config().options()).ok()?;
        let sample = pin!(Self::read(plan, context));
        if !may_stall(input) {
            return sample.await;
        }
        match select(sample, Delay::new(PATIENCE)).await {
            Either::Left((sample, _)) => sample,
            Either::Right(_) => None,
        }
    }

    async fn read(plan: Plan, context: &Arc<TaskContext>) -> Option<Self> {
        let (plan, share_of_files) = over_few_files(&plan)?;
        let table = ParquetScan::of(&plan)?.open(Count::new(), Arc::clone(context)).await.ok()?;
        let groups: Vec<_> = table.row_groups().filter(|group| !group.rows.is_empty()).collect();
        let count = |ranges: &[RowRange]| ranges.iter().map(|r| r.rows.len()).sum::<usize>() as f64;
        let total = count(&groups);
        let blocks = blocks_of(groups, total as usize);
        let read = Some(count(&blocks)).filter(|&rows| rows > 0.0)?;
        let batches: Vec<_> = table.read(blocks).ok()?.try_collect().await.ok()?;
        let values = concat_batches(&plan.schema(), &batches).ok()?;
        // A filter that no sampled row passes may still pass a few.
        let passed = (values.num_rows() as f64).max(0.5) / read;
        Some(Self { values, rows: passed * total / share_of_files, passed })
    }
}

/// `plan` over at most one file for each block, and the share of the bytes that those hold.
fn over_few_files(plan: &Plan) -> Option<(Plan, f64)> {
    let pipeline = Pipeline::of(plan);
    let scan = pipeline.source.downcast_ref::<DataSourceExec>()?;
    let mut config = scan.data_source().downcast_ref::<FileScanConfig>()?.clone();
    let files = config.file_groups.iter().flat_map(FileGroup::iter);
    let files = files.filter(|file| file.range.as_ref().is_none_or(|range| range.start == 0));
    let mut files: Vec<_> = files.cloned().collect();
    files.sort_by(|a, b| a.path().cmp(b.path()));
    let bytes = files.iter().map(|file| file.object_meta.size).sum::<u64>();
    let step = files.len().div_ceil(BLOCKS).max(1);
    let few: FileGroup = files.into_iter().skip(step / 2).step_by(step).collect();
    let share = few.iter().map(|file| file.object_meta.size).sum::<u64>() as f64 / bytes as f64;
    config.file_groups = vec![few];
    config.output_ordering = Vec::new();
    config.output_partitioning = None;
    Some((pipeline.over(DataSourceExec::from_data_source(config)).ok()?, share))
}

/// Evenly spaced blocks of `groups`, which have `total` rows, or all of them if they are few.
fn blocks_of(groups: Vec<RowRange>, total: usize) -> Vec<RowRange> {
    let spacing = total / BLOCKS;
    if spacing <= BLOCK_ROWS {
        return groups;
    }
    let mut starts = (0..BLOCKS).map(|n| n * spacing + (spacing - BLOCK_ROWS) / 2).peekable();
    let mut blocks = Vec::new();
    let mut before = 0;
    for group in groups {
        while let Some(start) = starts.next_if(|&start| start < before + group.rows.end) {
            let rows = start - before..(start - before + BLOCK_ROWS).min(group.rows.end);
            blocks.push(RowRange { rows, ..group });
        }
        before += group.rows.end;
    }
    blocks
}
