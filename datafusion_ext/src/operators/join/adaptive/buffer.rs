//! Reads all partitions of an input into memory, in parallel, until it ends or a limit is reached.

use std::future::pending;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNode;
use datafusion::error::{DataFusionError, Result};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use earlyjoin::Side;
use earlyjoin::internals::{Buffered, PipelinedJoin};
use futures::future::{BoxFuture, Either, select, try_join_all};
use futures::{FutureExt, StreamExt};
use futures_timer::Delay;
use tokio::sync::{Notify, watch};

use crate::Plan;
use crate::host::stream::{BatchStream, from_core};
use crate::operators::join::input::Input;
use crate::operators::join::spec::Wait;
use crate::plan::physical::combines_inputs;

/// How long rows that could already be joined may be kept waiting for the end of their input.
const AFTER_FIRST_ROW: Duration = Duration::from_millis(25);
/// An input that is silent for this long counts as stalled, and the other is read meanwhile.
const SILENCE: Duration = Duration::from_millis(200);
/// The same where nothing waits for early rows. Remote scans fetch the other input meanwhile anyway.
const LONG_SILENCE: Duration = Duration::from_secs(1);

/// How much of an input may be buffered in all.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    pub rows: u64,
    pub bytes: usize,
}

/// When to give up on an input that has not ended.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    /// When it has been silent for this long.
    silence: Option<Duration>,
    /// Soon after its first row.
    wants_early_rows: bool,
}

impl Patience {
    pub fn with(input: &Plan, wait: Wait) -> Self {
        // An input that computes something before its first row is silent without being stalled.
        let blocks = |node: &Plan| Ok(node.is::<AggregateExec>() || node.is::<SortExec>());
        let silence = match wait {
            Wait::Briefly => (!input.exists(blocks).unwrap_or(false)).then_some(SILENCE),
            other => (other == Wait::UntilStall).then_some(LONG_SILENCE),
        };
        Self { silence, wants_early_rows: wait == Wait::Briefly }
    }
}

/// Why the reading stopped.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stop {
    Ended,
    Rows,
    Memory,
    Slow,
}

/// What the readers of the partitions share.
struct Reading {
    join: Arc<PipelinedJoin>,
    side: Side,
    allowance: Allowance,
    patience: Patience,
    rows: AtomicU64,
    bytes: AtomicUsize,
    first_row: OnceLock<Instant>,
    has_rows: Notify,
    stop: watch::Sender<Option<Stop>>,
}

pub(super) async fn read(
    input: &mut Input,
    join: &Arc<PipelinedJoin>,
    allowance: Allowance,
    patience: Patience,
) -> Result<Stop> {
    let reading = Arc::new(Reading {
        join: Arc::clone(join),
        side: input.side,
        allowance,
        patience,
        rows: input.rows.into(),
        bytes: input.bytes.into(),
        first_row: OnceLock::new(),
        has_rows: Notify::new(),
        stop: watch::Sender::new(None),
    });
    let has_joins = combines_inputs(&input.plan);
    let readers = try_join_all(reading.readers(std::mem::take(input.streams()?), has_joins));
    let read = match select(pin!(readers), pin!(reading.time_out())).await {
        Either::Left((read, _)) => read,
        Either::Right(((), readers)) => readers.await,
    };
    for (buffered, rest) in read? {
        input.buffered.extend(buffered);
        input.streams()?.extend(rest);
    }
    input.rows = reading.rows.load(Relaxed);
    input.bytes = reading.bytes.load(Relaxed);
    Ok(reading.stop.borrow().unwrap_or(Stop::Ended))
}

/// The batches that were read from a partition, and its stream unless that has ended.
type Read = (Vec<Buffered>, Option<BatchStream>);

impl Reading {
    /// A reader for each of `streams`, which is a task of its own unless it is the only one. An input
    /// that `has_joins` gets a task anyway, or a long chain of them would start on one stack.
    fn readers(
        self: &Arc<Self>,
        streams: Vec<BatchStream>,
        has_joins: bool,
    ) -> Vec<BoxFuture<'static, Result<Read>>> {
        let is_parallel =
            (streams.len() > 1 || has_joins) && tokio::runtime::Handle::try_current().is_ok();
        let reader = |batches| {
            let reader = Arc::clone(self).read_partition(batches).boxed();
            if !is_parallel {
                return reader;
            }
            let task = SpawnedTask::spawn(reader);
            async move {
                task.join_unwind().await.map_err(|e| DataFusionError::ExecutionJoin(e.into()))?
            }
            .boxed()
        };
        streams.into_iter().map(reader).collect()
    }

    async fn read_partition(self: Arc<Self>, mut batches: BatchStream) -> Result<Read> {
        let mut kept = Vec::new();
        let mut stop = self.stop.subscribe();
        let mut stopped = pin!(async { stop.changed().await.ok() });
        while self.stop.borrow().is_none() {
            let batch = match select(batches.next(), stopped.as_mut()).await {
                Either::Left((Some(batch), _)) => batch?,
                Either::Left((None, _)) => return Ok((kept, None)),
                Either::Right(_) => break,
            };
            if batch.num_rows() > 0 {
                let buffered = self.join.buffer(self.side, batch).map_err(from_core)?;
                self.note(&buffered);
                kept.push(buffered);
            }
        }
        Ok((kept, Some(batches)))
    }

    fn note(&self, buffered: &Buffered) {
        let rows = buffered.batch().num_rows() as u64;
        let bytes = buffered.bytes();
        let rows = self.rows.fetch_add(rows, Relaxed) + rows;
        let bytes = self.bytes.fetch_add(bytes, Relaxed) + bytes;
        let first_row = self.first_row.get_or_init(|| {
            self.has_rows.notify_one();
            Instant::now()
        });
        if !buffered.is_reserved() || bytes > self.allowance.bytes {
            self.stop_for(Stop::Memory);
        } else if rows > self.allowance.rows {
            self.stop_for(Stop::Rows);
        } else if self.patience.wants_early_rows && first_row.elapsed() > AFTER_FIRST_ROW {
            self.stop_for(Stop::Slow);
        }
    }

    fn stop_for(&self, reason: Stop) {
        self.stop.send_if_modified(|stop| stop.is_none() && stop.replace(reason).is_none());
    }

    /// Stops the readers when the input has kept the join waiting for too long.
    async fn time_out(&self) {
        let silence = async {
            let Some(silence) = self.patience.silence else { return pending().await };
            let mut seen = None;
            while seen.replace(self.rows.load(Relaxed)) != seen {
                Delay::new(silence).await;
            }
        };
        let lateness = async {
            if !self.patience.wants_early_rows {
                return pending().await;
            }
            self.has_rows.notified().await;
            Delay::new(AFTER_FIRST_ROW).await;
        };
        select(pin!(silence), pin!(lateness)).await;
        self.stop_for(Stop::Slow);
    }
}
