//! How a join starts under `auto`: it finds out which input is small by reading it.
//!
//! ```text
//! read the input that looks smaller ──it ends──▶ build a table, publish its keys, probe
//!        │ it is larger than thought                 ▲
//!        ▼                                           │
//! read both in turn ──────────────one ends───────────┘
//!        │ both are large, memory is short, or someone is kept waiting for rows
//!        ▼
//! go on progressively, with the batches that were read
//! ```
//!
//! Estimates only choose where to begin. A wrong one costs the time to buffer some batches. Two
//! large scans whose statistics show them to be in order are [merged](merge) instead.

mod buffer;
pub(crate) mod merge;
mod probe;
mod share;

use std::sync::Arc;

use datafusion::error::Result;
use earlyjoin::internals::{JoinTable, PipelinedJoin};
use earlyjoin::{Algorithm, MemoryPool, Side};

use self::buffer::{Allowance, Patience, Stop};
use super::builder::cores;
use super::input::Input;
use super::run::JoinRun;
use super::spec::Wait;
use crate::host::pool::PoolShare;
use crate::host::stream::{BatchStream, from_core};
use crate::scan::key_filter::publish::{KeyCollector, Keys};

/// The first input is read at least this far before the other is tried.
const FIRST_ROWS: u64 = 64 << 10;
/// The most rows to wait for while someone wants early rows.
pub(crate) const EARLY_ROWS: u64 = 256 << 10;
/// The most rows and bytes of a table. One thread builds it, and a larger one misses the cache so
/// often that partitioning both inputs is faster.
const TABLE_ROWS: u64 = 8 << 20;
const TABLE_BYTES: usize = 256 << 20;
/// Testing a row against this many others costs about as much as sorting it.
pub(crate) const MANY_ROWS: usize = 32;
/// So few pairs are tested sooner than a sweep starts.
const FEW_PAIRS: u64 = 256 << 10;
/// A set of keys is made if some source has this many times as many rows.
const FILTER_RATIO: u64 = 2;

/// Runs the join of `inputs`, and gives one stream for each output partition.
pub(super) async fn start(mut run: JoinRun, mut inputs: [Input; 2]) -> Result<Vec<BatchStream>> {
    let pool: Arc<dyn MemoryPool> = PoolShare::for_table(run.context.memory_pool());
    let builder = run.table_builder().memory_pool(Arc::clone(&pool));
    let join = Arc::new(builder.build_pipelined().map_err(from_core)?);
    run.count_in(join.metrics());

    let ended = read_until_one_ends(&run, &join, &mut inputs).await?;
    let table = ended.map(|side| build(&mut run, &join, &inputs[side as usize])).transpose()?;
    let Some(table) = table.flatten() else {
        run.metrics.note_table(None);
        return run.progressively(inputs)?.await;
    };
    run.metrics.note_table(Some((table.side(), table.row_count())));
    let [left, right] = inputs;
    let (built, probing) = if table.side() == Side::Left { (left, right) } else { (right, left) };
    let keys = publish_keys(&run, &built, &pool)?;
    drop(built);
    probe::start(&run, table, keys, probing)
}

/// The input that ended while it was small enough for a table, if one did.
async fn read_until_one_ends(
    run: &JoinRun,
    join: &Arc<PipelinedJoin>,
    inputs: &mut [Input; 2],
) -> Result<Option<Side>> {
    let expected = |side: Side| run.join.expected_rows[side as usize];
    let mut side = run.join.smaller_side();
    let mut rows = FIRST_ROWS
        .max(expected(side).unwrap_or(0).saturating_mul(4))
        .max(expected(side.other()).unwrap_or(0));
    // Without keys, partitioning gains nothing, so a table may be as large as memory allows.
    let has_no_other_way = run.algorithm == Algorithm::BlockNestedLoop;
    let mut too_large = [false; 2];
    loop {
        // Building takes as much memory again as the batches do, and some for the index.
        let memory = join.memory_limit();
        let other = inputs[side.other() as usize].bytes;
        let bytes = (memory / 5 * 2).min((memory / 2).saturating_sub(other));
        let most = match has_no_other_way {
            true => Allowance { rows: 1 << 30, bytes: bytes.min(4 * TABLE_BYTES) },
            false => Allowance { rows: most_rows(run, side), bytes: bytes.min(TABLE_BYTES) },
        };
        let input = &mut inputs[side as usize];
        let patience = Patience::with(&input.plan, run.join.wait);
        match buffer::read(input, join, Allowance { rows: rows.min(most.rows), ..most }, patience)
            .await?
        {
            Stop::Ended => return Ok(Some(side)),
            Stop::Slow => return Ok(None),
            Stop::Rows if input.rows <= most.rows => {}
            Stop::Rows | Stop::Memory => too_large[side as usize] = true,
        }
        rows = input.rows + input.rows / 2;
        match too_large {
            [true, true] => return Ok(None),
            [false, false] => side = side.other(),
            [left, _] => (side, rows) = (if left { Side::Right } else { Side::Left }, u64::MAX),
        }
    }
}

/// The most rows of `side` to buffer in the hope that it ends.
fn most_rows(run: &JoinRun, side: Side) -> u64 {
    let expected = |side: Side| run.join.expected_rows[side as usize].unwrap_or(u64::MAX);
    if run.join.on.is_empty() {
        return (FEW_PAIRS / expected(side.other()).max(512)).max(MANY_ROWS as u64);
    }
    let most = if run.join.wait == Wait::Briefly { EARLY_ROWS } else { table_rows(run) };
    // An input that looks far too large is only given the chance to prove tiny.
    match run.join.expected_rows[side as usize] {
        Some(rows) if rows > 2 * most => most / 16,
        _ => most,
    }
}

/// The more threads would stand idle while a table is built, the smaller it has to be.
fn table_rows(run: &JoinRun) -> u64 {
    (8 * TABLE_ROWS / run.partitions.min(cores()) as u64).clamp(TABLE_ROWS / 8, TABLE_ROWS)
}

fn build(run: &mut JoinRun, join: &PipelinedJoin, input: &Input) -> Result<Option<JoinTable>> {
    let most_hashed = table_rows(run) as usize / 2;
    let table = join.build(input.side, &input.buffered, most_hashed).map_err(from_core)?;
    // Where keys repeat so often, a range condition is better swept than tested pair by pair.
    let is_crowded = |table: &JoinTable| table.rows_per_key() > MANY_ROWS as f64;
    if run.join.has_ranges() && !run.join.on.is_empty() && table.as_ref().is_some_and(is_crowded) {
        run.algorithm = Algorithm::ProgressiveSweep;
        return Ok(None);
    }
    Ok(table)
}

fn publish_keys(
    run: &JoinRun,
    input: &Input,
    pool: &Arc<dyn MemoryPool>,
) -> Result<Vec<Arc<Keys>>> {
    let mut keys = Vec::new();
    for source in &run.join.key_sources {
        let collector = (source.side == input.side)
            .then(|| KeyCollector::new(&source.published, Some(input.rows), FILTER_RATIO, pool));
        if let Some(mut collector) = collector.transpose()?.flatten() {
            for buffered in &input.buffered {
                collector.add(buffered.batch().column(input.keyed.keys[source.key]))?;
            }
            keys.push(collector.publish()?);
        }
        source.published.close();
    }
    Ok(keys)
}
