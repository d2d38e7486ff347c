//! Runs a join on the core's own tasks, which read both inputs as they arrive and can spill.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use datafusion::common::tree_node::TreeNode;
use datafusion::error::Result;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use earlyjoin::{Algorithm, MemoryPool, Side};
use futures::future::lazy;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;

use super::EarlyJoinExec;
use super::input::Input;
use super::run::JoinRun;
use super::spec::Wait;
use crate::Plan;
use crate::host::launch::Start;
use crate::host::pacing::paced;
use crate::host::pool::PoolShare;
use crate::host::stream::{BatchStream, core_input, core_output, from_core};
use crate::scan::key_filter::publish::{KeyCollector, Keys};

/// A set of keys is made if some source has this many times as many rows. That is more than for a
/// table, because here the input is large and its set misses the cache.
const FILTER_RATIO: u64 = 8;

impl JoinRun {
    /// Prepares to join `inputs`, of which some batches may have been read already.
    pub(super) fn progressively(mut self, mut inputs: [Input; 2]) -> Result<Start> {
        let algorithm = self.algorithm;
        let smaller = self.join.smaller_side();
        let is_unstarted_join = |node: &Plan| {
            Ok(node
                .downcast_ref()
                .and_then(EarlyJoinExec::binary)
                .is_some_and(|j| j.wait != Wait::Never))
        };
        let leaves_room = (inputs.iter().filter(|input| !input.has_ended()))
            .any(|input| input.plan.exists(is_unstarted_join).unwrap_or(false));
        let pool: Arc<dyn MemoryPool> =
            PoolShare::for_join(self.context.memory_pool(), self.partitions, leaves_room);

        let mut builder = self.builder(algorithm).memory_pool(Arc::clone(&pool));
        let mut sizes = [None; 2];
        for input in &inputs {
            sizes[input.side as usize] = self.expected_rows(input)?;
            if let Some(rows) = sizes[input.side as usize] {
                builder = builder.expected_rows(input.side, rows);
            }
        }
        let reads_in_turn =
            self.join.wait == Wait::ToTheEnd && algorithm == Algorithm::ProgressiveHash;
        if reads_in_turn {
            builder = builder.without_early_rows();
        }
        let core = builder.build().map_err(from_core)?;
        self.count_in(core.metrics());

        let first = inputs.iter().find(|input| input.has_ended()).map(|input| input.side);
        let first = first.unwrap_or(smaller);
        for input in &mut inputs {
            let streams = std::mem::take(input.streams()?);
            *input.streams()? = paced(&input.plan, streams);
        }
        let keys = Arc::new(Mutex::new(Vec::new()));
        let [left, right] = inputs.map(|input| {
            let rows = sizes[input.side as usize];
            self.publishing_keys(input, rows, smaller, &pool, &keys)
        });
        let (mut left, mut right) = (left?, right?);
        if reads_in_turn {
            // Nothing waits for early rows, so reading the larger input early would only store it.
            match first {
                Side::Left => (left, right) = one_after_the_other(left, right),
                Side::Right => (right, left) = one_after_the_other(right, left),
            }
        }
        let [left, right] = [left, right].map(|streams| streams.into_iter().map(core_input));
        let outputs = self.partitions;
        let start = move |_: &mut Context<'_>| {
            let outputs = core.stream_partitions(left, right, outputs).map_err(from_core)?;
            Ok(outputs.into_iter().map(core_output).collect())
        };
        Ok(lazy(start).boxed())
    }

    fn expected_rows(&self, input: &Input) -> Result<Option<u64>> {
        if input.has_ended() {
            return Ok(Some(input.rows));
        }
        let expected = match self.join.expected_rows[input.side as usize] {
            Some(rows) => Some(rows),
            None => {
                let statistics = StatisticsContext::new()
                    .compute(input.plan.as_ref(), &StatisticsArgs::new())?;
                statistics.num_rows.get_value().map(|&rows| rows as u64)
            }
        };
        Ok(expected.filter(|&rows| rows >= input.rows))
    }

    /// The streams of `input`, which publish its keys when the last of them ends. Every stream of
    /// the join holds `published`, which keeps them published while any input is still being read.
    fn publishing_keys(
        &self,
        input: Input,
        rows: Option<u64>,
        smaller: Side,
        pool: &Arc<dyn MemoryPool>,
        published: &Arc<Mutex<Vec<Arc<Keys>>>>,
    ) -> Result<Vec<BatchStream>> {
        // Keys that are known only after the other input has been read are of no use.
        let is_last = self.join.wait == Wait::ToTheEnd && input.side != smaller;
        let other = self.join.expected_rows[input.side.other() as usize];
        let is_larger = rows.zip(other).is_some_and(|(own, other)| own / 2 > other);
        let is_useful = input.has_ended() || !(is_last || is_larger);
        let mut collectors = Vec::new();
        for source in self.join.key_sources.iter().filter(|source| source.side == input.side) {
            let collector =
                is_useful.then(|| KeyCollector::new(&source.published, rows, FILTER_RATIO, pool));
            match collector.transpose()?.flatten() {
                Some(collector) => collectors.push((input.keyed.keys[source.key], collector)),
                None => source.published.close(),
            }
        }
        let streams = input.into_streams()?;
        if collectors.is_empty() {
            let hold = |batches: BatchStream| {
                let published = Arc::clone(published);
                batches.inspect(move |_| _ = &published).boxed()
            };
            return Ok(streams.into_iter().map(hold).collect());
        }
        let state = Arc::new(Mutex::new((collectors, streams.len())));
        let watch = |batches: BatchStream| {
            let state = Arc::clone(&state);
            let published = Arc::clone(published);
            let mut batches = batches.fuse();
            stream::poll_fn(move |context| {
                if batches.is_done() {
                    return Poll::Ready(None);
                }
                let next = ready!(batches.poll_next_unpin(context)).transpose()?;
                let (collectors, open) = &mut *state.lock();
                match &next {
                    Some(batch) => {
                        collectors
                            .iter_mut()
                            .try_for_each(|(key, one)| one.add(batch.column(*key)))?;
                    }
                    None if *open > 1 => *open -= 1,
                    None => {
                        for (_, collector) in collectors.drain(..) {
                            published.lock().push(collector.publish()?);
                        }
                    }
                }
                Poll::Ready(next.map(Ok))
            })
            .boxed()
        };
        Ok(streams.into_iter().map(watch).collect())
    }
}

/// Holds `second` back until the streams of `first` are dropped, which the core does as each ends.
fn one_after_the_other(
    first: Vec<BatchStream>,
    second: Vec<BatchStream>,
) -> (Vec<BatchStream>, Vec<BatchStream>) {
    let (open, gate) = tokio::sync::watch::channel(());
    let hold = |input: BatchStream| {
        let open = open.clone();
        input.inspect(move |_| _ = &open).boxed()
    };
    let wait = |input: BatchStream| {
        let mut gate = gate.clone();
        stream::once(async move {
            let _closed = gate.changed().await;
            input
        })
        .flatten()
        .boxed()
    };
    (first.into_iter().map(hold).collect(), second.into_iter().map(wait).collect())
}
