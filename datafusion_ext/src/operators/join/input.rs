//! One input of a running join. It is executed as late as possible, so that its scans start with
//! the key filters of the joins above in place.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::TaskContext;
use earlyjoin::Side;
use earlyjoin::internals::Buffered;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::keys::KeyedInput;
use super::run::JoinRun;
use crate::Plan;
use crate::host::stream::{BatchStream, execute_partitions};

pub(super) struct Input {
    pub side: Side,
    pub plan: Plan,
    pub keyed: KeyedInput,
    context: Arc<TaskContext>,
    /// The partitions that have not ended, once the plan has been executed.
    streams: Option<Vec<BatchStream>>,
    /// The batches that were read ahead, with their rows and bytes.
    pub buffered: Vec<Buffered>,
    pub rows: u64,
    pub bytes: usize,
}

impl Input {
    pub fn new(run: &JoinRun, side: Side) -> Self {
        Self {
            side,
            plan: Arc::clone(run.join.input(side)),
            keyed: run.keyed[side as usize].clone(),
            context: Arc::clone(&run.context),
            streams: None,
            buffered: Vec::new(),
            rows: 0,
            bytes: 0,
        }
    }

    /// Reads `streams` in place of the partitions of the plan.
    pub fn supply(&mut self, streams: Vec<BatchStream>) {
        self.streams = Some(streams.into_iter().map(|batches| self.keyed.adapt(batches)).collect());
    }

    /// The streams of the batches that have not been read, with their computed keys.
    pub fn streams(&mut self) -> Result<&mut Vec<BatchStream>> {
        if self.streams.is_none() {
            self.supply(execute_partitions(&self.plan, &self.context)?);
        }
        Ok(self.streams.get_or_insert_default())
    }

    pub fn has_ended(&self) -> bool {
        self.streams.as_ref().is_some_and(Vec::is_empty)
    }

    /// At least one stream. Together they give the buffered batches, and then the rest.
    pub fn into_streams(mut self) -> Result<Vec<BatchStream>> {
        let mut streams = std::mem::take(self.streams()?);
        if streams.is_empty() {
            streams.push(stream::empty().boxed());
        }
        if self.buffered.is_empty() {
            return Ok(streams);
        }
        let buffered = Arc::new(Mutex::new(self.buffered.into_iter()));
        let replayed = |rest| {
            let buffered = Arc::clone(&buffered);
            let next = move || buffered.lock().next().map(|one| Ok(one.batch().clone()));
            stream::iter(std::iter::from_fn(next)).chain(rest).boxed()
        };
        Ok(streams.into_iter().map(replayed).collect())
    }
}
