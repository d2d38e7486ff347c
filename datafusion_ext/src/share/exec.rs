//! The plan node above each copy of a shared subplan.
//!
//! The result is stored whole before any of it is returned, in memory while the pool allows and
//! then on disk. So no reader ever waits for another, in whatever order they are read.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::common::Statistics;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet, SpillMetrics};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, execute_stream,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryFutureExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::exec::blocks::{Block, BlockFile, copy_rows};
use crate::exec::stream::make_batch;
use crate::{Expr, Plan};

/// A result may keep this fraction of the memory limit, since it cannot give any back.
const MEMORY_SHARE: usize = 8;

struct Stored {
    in_memory: Vec<RecordBatch>,
    on_disk: Vec<Block>,
    _reservation: MemoryReservation,
}

type Computation = Shared<BoxFuture<'static, Result<Arc<Stored>, Arc<DataFusionError>>>>;

/// What the copies of one subplan have in common.
pub(super) struct Share {
    number: usize,
    uses: usize,
    partitions: usize,
    /// The result, and how many partitions have yet to ask for it. The last takes it along.
    current: Mutex<Option<(Computation, usize)>>,
}

impl Share {
    pub fn new(number: usize, uses: usize, partitions: usize) -> Self {
        Self { number, uses, partitions, current: Mutex::new(None) }
    }

    fn join(&self, start: impl FnOnce() -> Computation) -> Computation {
        let mut current = self.current.lock();
        let (computation, readers) =
            current.take().unwrap_or_else(|| (start(), self.uses * self.partitions));
        *current = (readers > 1).then(|| (computation.clone(), readers - 1));
        computation
    }
}

async fn store(
    plan: Plan,
    context: Arc<TaskContext>,
    metrics: SpillMetrics,
) -> Result<Arc<Stored>> {
    let reservation =
        MemoryConsumer::new("SharedExec").with_can_spill(true).register(context.memory_pool());
    let most = match context.memory_pool().memory_limit() {
        MemoryLimit::Finite(bytes) if context.runtime_env().disk_manager.tmp_files_enabled() => {
            bytes / MEMORY_SHARE
        }
        _ => usize::MAX,
    };
    let (mut in_memory, mut on_disk, mut file) = (Vec::new(), Vec::new(), None);
    let mut batches = execute_stream(plan, Arc::clone(&context))?;
    while let Some(batch) = batches.try_next().await? {
        // A copy, since a slice of an aggregate's result would count as all of it.
        let rows = UInt32Array::from_iter_values(0..batch.num_rows() as u32);
        let batch = make_batch(&batch.schema(), copy_rows(batch.columns(), &rows)?, rows.len())?;
        let bytes = batch.get_array_memory_size();
        if bytes <= most - reservation.size() && reservation.try_grow(bytes).is_ok() {
            in_memory.push(batch);
        } else {
            let file = match &mut file {
                Some(file) => file,
                None => file.insert(BlockFile::create(&context, metrics.clone())?),
            };
            on_disk.push(file.append(batch.columns(), batch.num_rows())?);
        }
    }
    Ok(Arc::new(Stored { in_memory, on_disk, _reservation: reservation }))
}

pub(crate) struct SharedExec {
    input: Plan,
    share: Arc<Share>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl SharedExec {
    pub(super) fn above(input: Plan, share: Arc<Share>) -> Plan {
        // The rows may come from another copy, so nothing is known of their order or partitions.
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(share.partitions),
            EmissionType::Final,
            Boundedness::Bounded,
        ));
        Arc::new(Self { input, share, properties, metrics: ExecutionPlanMetricsSet::new() })
    }
}

impl fmt::Debug for SharedExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for SharedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if format == DisplayFormatType::TreeRender { "" } else { "SharedExec: " };
        write!(f, "{name}subplan={}, uses={}", self.share.number, self.share.uses)
    }
}

impl ExecutionPlan for SharedExec {
    fn name(&self) -> &str {
        "SharedExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::above(children.swap_remove(0), Arc::clone(&self.share)))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        self.share.current.lock().take();
        Ok(Self::above(Arc::clone(&self.input), Arc::clone(&self.share)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let computation = self.share.join(|| {
            let stored = store(
                Arc::clone(&self.input),
                context,
                SpillMetrics::new(&self.metrics, partition),
            );
            // In a task, since the reader that polled first may not be polled again for a while.
            let task = async move {
                SpawnedTask::spawn(stored)
                    .join_unwind()
                    .await
                    .map_err(|cause| DataFusionError::ExecutionJoin(Box::new(cause)))?
            };
            task.map_err(Arc::new).boxed().shared()
        });
        let (schema, partitions) = (self.schema(), self.share.partitions);
        let batches = computation.map_err(DataFusionError::Shared).map_ok(move |stored| {
            let own =
                (partition..stored.in_memory.len() + stored.on_disk.len()).step_by(partitions);
            stream::iter(own.map(move |index| {
                let batch = match stored.in_memory.get(index) {
                    Some(batch) => batch.clone(),
                    None => stored.on_disk[index - stored.in_memory.len()].read()?,
                };
                make_batch(&schema, batch.columns().to_vec(), batch.num_rows())
            }))
        });
        Ok(make_cooperative(Box::pin(RecordBatchStreamAdapter::new(
            self.schema(),
            batches.try_flatten_stream(),
        ))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None)]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        arguments: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(match arguments.partition() {
            None => Arc::clone(&inputs[0]),
            Some(_) => Arc::new(Statistics::new_unknown(&self.schema())),
        })
    }
}
