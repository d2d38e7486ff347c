//! Streams an input past a table, on the threads of the output partitions.
//!
//! An output claims some streams of the input, and claims more when those have ended. So no batch
//! changes threads, and one output can finish the join alone. The output that ends the last stream
//! returns the table's unmatched rows.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::AcqRel;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use earlyjoin::internals::{JoinTable, Prober};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::share::share;
use crate::host::stream::{BatchStream, from_core};
use crate::operators::join::input::Input;
use crate::operators::join::run::JoinRun;
use crate::scan::key_filter::publish::Keys;

/// An input with fewer partitions than the join is shared among them if it gives this many pairs.
const SHARED_PAIRS: f64 = 100e3;
/// A shared input is handed out in batches that give about this many pairs.
const PAIRS_AT_ONCE: f64 = 1e6;

struct Probing {
    unclaimed: Mutex<Vec<BatchStream>>,
    /// How many streams an output claims at a time.
    each: usize,
    /// The streams that have not been probed to their end.
    open: AtomicUsize,
    /// They filter the input for as long as they live.
    _keys: Vec<Arc<Keys>>,
}

pub(super) fn start(
    run: &JoinRun,
    table: JoinTable,
    keys: Vec<Arc<Keys>>,
    input: Input,
) -> Result<Vec<BatchStream>> {
    if table.gives_no_rows() {
        return Ok(Vec::new());
    }
    let rows = run.join.expected_rows[input.side as usize].unwrap_or(u64::MAX);
    let mut streams = input.into_streams()?;
    let pairs_each = table.rows_per_key();
    if streams.len() < run.partitions && rows as f64 * pairs_each > SHARED_PAIRS {
        let ways = run.partitions.div_ceil(streams.len());
        let batch_rows = PAIRS_AT_ONCE / pairs_each;
        streams = streams.into_iter().flat_map(|s| share(s, ways, batch_rows as usize)).collect();
    }
    streams.reverse();
    let table = Arc::new(table);
    let count = streams.len();
    let probing = Arc::new(Probing {
        unclaimed: Mutex::new(streams),
        each: count.div_ceil(run.partitions),
        open: count.into(),
        _keys: keys,
    });
    let output = |_| {
        let probing = Arc::clone(&probing);
        let prober = Prober::new(Arc::clone(&table));
        stream::try_unfold(Output { probing, prober, claimed: None }, Output::next).boxed()
    };
    Ok((0..run.partitions).map(output).collect())
}

struct Output {
    probing: Arc<Probing>,
    prober: Prober,
    /// Its streams as one, and how many they are.
    claimed: Option<(BatchStream, usize)>,
}

impl Output {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        loop {
            if let Some(batch) = drain(&mut self.prober).await? {
                return Ok(Some((batch, self)));
            }
            let Some((mut batches, count)) = self.claimed.take().or_else(|| self.probing.claim())
            else {
                return Ok(None);
            };
            match batches.next().await.transpose()? {
                Some(batch) => {
                    if batch.num_rows() > 0 {
                        self.prober.push(&batch).map_err(from_core)?;
                    }
                    self.claimed = Some((batches, count));
                }
                None if self.probing.open.fetch_sub(count, AcqRel) == count => self.prober.finish(),
                None => {}
            }
        }
    }
}

/// The next batch of `prober`, or none once it is idle.
pub(super) async fn drain(prober: &mut Prober) -> Result<Option<RecordBatch>> {
    while !prober.is_idle() {
        // A selective condition can take many steps without a row, and must stay cancellable.
        tokio::task::coop::consume_budget().await;
        if let Some(batch) = prober.step().map_err(from_core)? {
            return Ok(Some(batch));
        }
    }
    Ok(None)
}

impl Probing {
    fn claim(&self) -> Option<(BatchStream, usize)> {
        let mut unclaimed = self.unclaimed.lock();
        let count = self.each.min(unclaimed.len());
        if count <= 1 {
            return Some((unclaimed.pop()?, 1));
        }
        let first = unclaimed.len() - count;
        Some((stream::select_all(unclaimed.drain(first..)).boxed(), count))
    }
}
