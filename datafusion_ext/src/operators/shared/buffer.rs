//! The rows of one shared table, between the plan that computes them and the nodes that read them.
//!
//! Batches are numbered as they come, and dealt out to the partitions of a reader in turn. The plan
//! runs as far as the fastest reader has asked. A batch is kept until the slowest has taken it, in
//! memory while the pool allows and then on disk. So rows come early, and no reader waits for another.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{exec_datafusion_err, internal_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::physical_plan::metrics::SpillMetrics;
use earlyjoin::internals::{SpilledBatch, compact_batch};
use futures::TryStreamExt;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Plan;
use crate::host::batches::MeteredSpill;
use crate::host::stream::{BatchStream, execute_partitions, from_core};

/// A table may keep this fraction of the memory limit, since it cannot give any back on request.
const MEMORY_SHARE: usize = 8;

/// Who reads a table.
#[derive(Clone, Copy, Default)]
pub(super) struct Readers {
    /// How many plan nodes, each with `partitions` partitions.
    pub nodes: usize,
    pub partitions: usize,
    /// Whether one of them may run again, so that no batch can be dropped.
    pub repeats: bool,
}

pub(super) struct Buffer {
    plan: Plan,
    exchange: Arc<Exchange>,
    /// They start with the first read, and stop when the buffer is dropped.
    producers: Mutex<Option<Vec<SpawnedTask<()>>>>,
}

/// What the producers and the readers share.
struct Exchange {
    context: Arc<TaskContext>,
    readers: Readers,
    metrics: SpillMetrics,
    state: Mutex<State>,
    changed: Notify,
}

struct State {
    /// By their numbers, each with the number of readers that have yet to take it.
    batches: BTreeMap<usize, (Stored, usize)>,
    produced: usize,
    /// The producers pause when they have made this many batches.
    wanted: usize,
    running_producers: usize,
    failure: Option<Arc<DataFusionError>>,
    /// For each partition, the readers that have not been dropped.
    live_readers: Vec<usize>,
    reservation: MemoryReservation,
    spill: Option<MeteredSpill>,
}

#[derive(Clone)]
enum Stored {
    Memory(RecordBatch, usize),
    Disk(SpilledBatch),
}

impl Buffer {
    pub fn new(
        plan: Plan,
        context: Arc<TaskContext>,
        readers: Readers,
        metrics: SpillMetrics,
    ) -> Self {
        let consumer = MemoryConsumer::new("SharedExec").with_can_spill(true);
        let state = Mutex::new(State {
            batches: BTreeMap::new(),
            produced: 0,
            wanted: 0,
            running_producers: 0,
            failure: None,
            live_readers: vec![readers.nodes; readers.partitions],
            reservation: consumer.register(context.memory_pool()),
            spill: None,
        });
        let exchange = Exchange { context, readers, metrics, state, changed: Notify::new() };
        Self { plan, exchange: Arc::new(exchange), producers: Mutex::new(None) }
    }

    fn start(&self) {
        self.producers.lock().get_or_insert_with(|| {
            let partitions = execute_partitions(&self.plan, &self.exchange.context);
            let partitions = partitions.map_err(|error| self.exchange.fail(error));
            let partitions = partitions.unwrap_or_default();
            self.exchange.state.lock().running_producers = partitions.len();
            // They are tasks, since the reader that asked first may not be polled for a while.
            let spawn = |batches| {
                let producer = Producer { exchange: Arc::clone(&self.exchange), has_ended: false };
                SpawnedTask::spawn(producer.run(batches))
            };
            partitions.into_iter().map(spawn).collect()
        });
    }
}

impl Exchange {
    fn fail(&self, error: DataFusionError) {
        self.state.lock().failure.get_or_insert(Arc::new(error));
        self.changed.notify_waiters();
    }

    /// Waits until `look` finds something.
    async fn until<T>(&self, mut look: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = look(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }

    fn most_bytes(&self) -> usize {
        let can_spill = self.context.runtime_env().disk_manager.tmp_files_enabled();
        match self.context.memory_pool().memory_limit() {
            MemoryLimit::Finite(bytes) if can_spill => bytes / MEMORY_SHARE,
            _ => usize::MAX,
        }
    }

    fn store(&self, batch: RecordBatch) -> Result<()> {
        let batch = compact_batch(batch)?;
        let bytes = batch.get_array_memory_size();
        let state = &mut *self.state.lock();
        let unread = state.live_readers[state.produced % self.readers.partitions];
        if unread > 0 {
            let fits = bytes <= self.most_bytes().saturating_sub(state.reservation.size());
            let stored = if fits && state.reservation.try_grow(bytes).is_ok() {
                Stored::Memory(batch, bytes)
            } else {
                let start = || MeteredSpill::new(&self.context, self.metrics.clone());
                let spill = state.spill.get_or_insert_with(start);
                Stored::Disk(spill.write(batch.columns(), batch.num_rows())?)
            };
            state.batches.insert(state.produced, (stored, unread));
        }
        state.produced += 1;
        self.changed.notify_waiters();
        Ok(())
    }

    /// The batch with this number, which is dropped if no other reader needs it.
    fn take(&self, state: &mut State, number: usize) -> Option<Stored> {
        let (stored, unread) = state.batches.get_mut(&number)?;
        *unread -= usize::from(!self.readers.repeats);
        if *unread > 0 {
            return Some(stored.clone());
        }
        if let Stored::Memory(_, bytes) = *stored {
            state.reservation.shrink(bytes);
        }
        state.batches.remove(&number).map(|(stored, _)| stored)
    }
}

/// Runs one partition of the plan.
struct Producer {
    exchange: Arc<Exchange>,
    has_ended: bool,
}

impl Producer {
    async fn run(mut self, mut batches: BatchStream) {
        let exchange = &self.exchange;
        let produce = async {
            loop {
                exchange.until(|state| (state.produced < state.wanted).then_some(())).await;
                match batches.try_next().await? {
                    Some(batch) if batch.num_rows() == 0 => {}
                    Some(batch) => exchange.store(batch)?,
                    None => return Ok(()),
                }
            }
        };
        produce.await.unwrap_or_else(|error| exchange.fail(error));
        self.has_ended = true;
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        if !self.has_ended {
            self.exchange.fail(exec_datafusion_err!("a shared subquery was interrupted"));
        }
        self.exchange.state.lock().running_producers -= 1;
        self.exchange.changed.notify_waiters();
    }
}

/// One partition of one node that reads the table.
pub(super) struct Reader {
    buffer: Arc<Buffer>,
    /// The number of the next batch.
    next: usize,
}

impl Reader {
    pub fn new(buffer: Arc<Buffer>, partition: usize) -> Self {
        Self { buffer, next: partition }
    }

    /// The columns of the next batch, and its number of rows.
    pub async fn read(&mut self) -> Result<Option<(Vec<ArrayRef>, usize)>> {
        self.buffer.start();
        let exchange = &self.buffer.exchange;
        let number = self.next;
        let look = |state: &mut State| {
            let wanted = number + 2 * exchange.readers.partitions;
            if state.wanted < wanted {
                state.wanted = wanted;
                exchange.changed.notify_waiters();
            }
            if let Some(failure) = &state.failure {
                return Some(Err(DataFusionError::Shared(Arc::clone(failure))));
            }
            match exchange.take(state, number) {
                Some(stored) => Some(Ok(Some(stored))),
                None if number < state.produced => {
                    Some(internal_err!("a shared subquery was read once too often"))
                }
                None => (state.running_producers == 0).then_some(Ok(None)),
            }
        };
        let Some(stored) = exchange.until(look).await? else { return Ok(None) };
        self.next += exchange.readers.partitions;
        Ok(Some(match stored {
            Stored::Memory(batch, _) => (batch.columns().to_vec(), batch.num_rows()),
            Stored::Disk(batch) => (batch.read().map_err(from_core)?, batch.rows()),
        }))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let exchange = &self.buffer.exchange;
        let Readers { partitions, repeats, .. } = exchange.readers;
        if !repeats {
            let state = &mut *exchange.state.lock();
            let live = &mut state.live_readers[self.next % partitions];
            *live = live.saturating_sub(1);
            for number in (self.next..state.produced).step_by(partitions) {
                exchange.take(state, number);
            }
        }
    }
}
