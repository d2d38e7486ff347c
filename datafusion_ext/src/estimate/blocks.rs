//! One input of an estimate as a stream of blocks, in random order where we can choose it.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use super::star::Star;
use crate::Plan;
use crate::host::stream::{BatchStream, execute_merged};
use crate::operators::join::spec::has_join;
use crate::scan::parquet::{ParquetScan, RowRange};
use crate::scan::pipeline::Pipeline;

/// A table is cut into at least this many blocks, unless they would be smaller than `MIN_BLOCK_ROWS`.
const MIN_BLOCKS: usize = 160;
const MIN_BLOCK_ROWS: usize = 1024;
const MAX_BLOCK_ROWS: usize = 1 << 17;
/// The size of the blocks of a stream, whose length is unknown.
const STREAM_BLOCK_ROWS: usize = 4096;
/// How many blocks are decoded ahead of the join.
const READ_AHEAD_BLOCKS: usize = 2;

/// Consecutive rows of a source, which are sampled as one unit.
pub(super) struct Block {
    /// The rows that have passed the filters.
    pub batches: Vec<RecordBatch>,
    /// How many rows the block had before the filters.
    pub source_rows: u64,
}

pub(super) struct Blocks {
    pub stream: BoxStream<'static, Result<Block>>,
    /// The row count of the source, if we have shuffled it.
    pub shuffled_rows: Option<u64>,
}

fn block_rows(total: usize) -> usize {
    total.div_ceil(MIN_BLOCKS).clamp(MIN_BLOCK_ROWS, MAX_BLOCK_ROWS)
}

/// Ranges of about `size` that cover `rows`, as even as they can be.
fn cut(rows: usize, size: usize) -> impl Iterator<Item = std::ops::Range<usize>> {
    let count = ((rows + size / 2) / size).max(1);
    (0..count)
        .map(move |part| rows * part / count..rows * (part + 1) / count)
        .filter(|range| !range.is_empty())
}

fn slices(batch: &RecordBatch, size: usize) -> Vec<RecordBatch> {
    cut(batch.num_rows(), size).map(|range| batch.slice(range.start, range.len())).collect()
}

async fn gather(batches: Result<BatchStream>, source_rows: usize) -> Result<Block> {
    Ok(Block { batches: batches?.try_collect().await?, source_rows: source_rows as u64 })
}

pub(super) async fn open(
    input: &Plan,
    rng: &mut StdRng,
    context: &Arc<TaskContext>,
) -> Result<Blocks> {
    if !has_join(input) {
        return open_table(input, rng, context).await;
    }
    let star = Arc::new(Star::of(input)?);
    let centre = open_table(&star.centre, rng, context).await?;
    let context = Arc::clone(context);
    let join = move |block: Block| {
        let star = Arc::clone(&star);
        let context = Arc::clone(&context);
        async move { Ok(Block { batches: star.join(block.batches, &context).await?, ..block }) }
    };
    Ok(Blocks { stream: centre.stream.and_then(join).boxed(), ..centre })
}

async fn open_table(input: &Plan, rng: &mut StdRng, context: &Arc<TaskContext>) -> Result<Blocks> {
    if let Some(scan) = ParquetScan::of(input) {
        let table = scan.open(Count::new(), Arc::clone(context)).await?;
        let total: usize = table.row_groups().map(|group| group.rows.len()).sum();
        let parts = |group: RowRange| {
            cut(group.rows.len(), block_rows(total)).map(move |rows| RowRange { rows, ..group })
        };
        let mut ranges: Vec<_> = table.row_groups().flat_map(parts).collect();
        ranges.shuffle(rng);
        let read = move |range: RowRange| {
            SpawnedTask::spawn(gather(table.read(vec![range.clone()]), range.rows.len()))
        };
        let joined = |result: Result<Result<Block>, _>| {
            result.map_err(|cause| DataFusionError::ExecutionJoin(Box::new(cause)))?
        };
        return Ok(Blocks {
            stream: stream::iter(ranges).map(read).buffered(READ_AHEAD_BLOCKS).map(joined).boxed(),
            shuffled_rows: Some(total as u64),
        });
    }
    let pipeline = Pipeline::of(input);
    let mut batches = execute_merged(&pipeline.source, context)?;
    let mut shuffled_rows = None;
    if pipeline
        .source
        .downcast_ref::<DataSourceExec>()
        .is_some_and(|scan| scan.data_source().is::<MemorySourceConfig>())
    {
        let whole: Vec<_> = batches.try_collect().await?;
        let total: usize = whole.iter().map(RecordBatch::num_rows).sum();
        let mut parts: Vec<_> =
            whole.iter().flat_map(|batch| slices(batch, block_rows(total))).collect();
        parts.shuffle(rng);
        batches = stream::iter(parts).map(Ok).boxed();
        shuffled_rows = Some(total as u64);
    } else {
        batches = batches
            .map_ok(|batch| stream::iter(slices(&batch, STREAM_BLOCK_ROWS)).map(Ok))
            .try_flatten()
            .boxed();
    }
    let context = Arc::clone(context);
    let filter = move |batch: RecordBatch| {
        let source = MemorySourceConfig::try_new_exec(
            &[vec![batch.clone()]],
            pipeline.source.schema(),
            None,
        );
        gather(
            source.and_then(|source| execute_merged(&pipeline.over(source)?, &context)),
            batch.num_rows(),
        )
    };
    Ok(Blocks { stream: batches.and_then(filter).boxed(), shuffled_rows })
}
