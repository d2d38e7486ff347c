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

use crate::Plan;
use crate::exec::keyed::merged;
use crate::exec::launch::Input;
use crate::scan::{ParquetScan, Pipeline, Span};

/// A table is cut into at least this many blocks, unless they would be smaller than `LEAST_ROWS`.
const BLOCKS: usize = 160;
const LEAST_ROWS: usize = 1024;
const MOST_ROWS: usize = 1 << 17;
/// The blocks of a stream, whose length is unknown.
const STREAM_ROWS: usize = 4096;
/// Blocks that are decoded ahead of the join.
const AHEAD: usize = 2;

/// What the filters have left of some rows of a source, and how many those were.
pub(super) type Block = (Vec<RecordBatch>, u64);

pub(super) struct Blocks {
    pub stream: BoxStream<'static, Result<Block>>,
    /// The rows of the source, if we have shuffled it.
    pub shuffled_rows: Option<u64>,
}

fn block_rows(total: usize) -> usize {
    total.div_ceil(BLOCKS).clamp(LEAST_ROWS, MOST_ROWS)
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

async fn gather(batches: Result<Input>, source_rows: usize) -> Result<Block> {
    Ok((batches?.try_collect().await?, source_rows as u64))
}

pub(super) async fn open(
    input: &Plan,
    rng: &mut StdRng,
    context: &Arc<TaskContext>,
) -> Result<Blocks> {
    if let Some(scan) = ParquetScan::of(input) {
        let table = scan.open(Count::new(), Arc::clone(context)).await?;
        let total: usize = table.row_groups().map(|group| group.rows.len()).sum();
        let parts = |group: Span| {
            cut(group.rows.len(), block_rows(total)).map(move |rows| Span { rows, ..group })
        };
        let mut spans: Vec<_> = table.row_groups().flat_map(parts).collect();
        spans.shuffle(rng);
        let read = move |span: Span| {
            SpawnedTask::spawn(gather(table.read(vec![span.clone()]), span.rows.len()))
        };
        let joined = |result: Result<Result<Block>, _>| {
            result.map_err(|cause| DataFusionError::ExecutionJoin(Box::new(cause)))?
        };
        return Ok(Blocks {
            stream: stream::iter(spans).map(read).buffered(AHEAD).map(joined).boxed(),
            shuffled_rows: Some(total as u64),
        });
    }
    let pipeline = Pipeline::of(input);
    let (mut batches, mut shuffled_rows) = (merged(&pipeline.source, context)?, None);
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
        (batches, shuffled_rows) = (stream::iter(parts).map(Ok).boxed(), Some(total as u64));
    } else {
        batches = batches
            .map_ok(|batch| stream::iter(slices(&batch, STREAM_ROWS)).map(Ok))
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
            source.and_then(|source| merged(&pipeline.over(source)?, &context)),
            batch.num_rows(),
        )
    };
    Ok(Blocks { stream: batches.and_then(filter).boxed(), shuffled_rows })
}
