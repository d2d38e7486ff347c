//! The exchanges below our joins, and what keeps them from holding rows back while a source stalls.
//!
//! A hash exchange keeps the rows for each task until they fill a batch, unless its input is
//! unbounded. So on a worker, an input that may stall declares itself unbounded. It then gathers
//! rows itself, since each batch is cut into one for every task, but only for a moment.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::compute::concat_batches;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::Boundedness;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{Partitioning, PlanProperties};
use earlyjoin_datafusion::internals::{PassThrough, PassThroughExec, may_stall};
use futures::stream::{self, Fuse};
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, timeout_at};

use crate::{Expr, Plan};

/// Rows are sent on when there are so many for each task, or so many bytes, or after so long.
const ROWS_FOR_A_TASK: usize = 8192;
const MOST_BYTES: usize = 8 << 20;
const LONGEST_WAIT: Duration = Duration::from_millis(3);

/// All rows of `input`, in one task.
pub(crate) fn gathered(input: &Plan) -> Plan {
    Arc::new(CoalescePartitionsExec::new(Arc::clone(input)))
}

/// A hash exchange with one partition in each of `tasks`. A join spreads that over its own threads.
pub(crate) fn hashed(input: &Plan, keys: Vec<Expr>, tasks: usize) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(promptly(input, tasks)?, Partitioning::Hash(keys, 1))?))
}

/// `input`, for an exchange to so many `tasks`.
pub(crate) fn promptly(input: &Plan, tasks: usize) -> Result<Plan> {
    match may_stall(input) {
        true => PassThroughExec::above(Arc::clone(input), Flush { tasks, is_on_worker: false }),
        false => Ok(Arc::clone(input)),
    }
}

#[derive(Debug)]
pub(crate) struct Flush {
    pub tasks: usize,
    /// The planner of stages must see the input as it is.
    pub is_on_worker: bool,
}

impl PassThrough for Flush {
    fn name(&self) -> &'static str {
        "FlushExec"
    }

    fn properties(&self, input: &Plan) -> Result<Arc<PlanProperties>> {
        let own = input.properties().as_ref().clone();
        let unbounded = Boundedness::Unbounded { requires_infinite_memory: false };
        Ok(Arc::new(if self.is_on_worker { own.with_boundedness(unbounded) } else { own }))
    }

    fn wrap(&self, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let schema = batches.schema();
        let most_rows = self.tasks * ROWS_FOR_A_TASK;
        let next = move |mut batches: Fuse<SendableRecordBatchStream>| async move {
            let Some(first) = batches.try_next().await? else { return Ok(None) };
            let mut rows = first.num_rows();
            let mut bytes = first.get_array_memory_size();
            let mut parts = vec![first];
            let deadline = Instant::now() + LONGEST_WAIT;
            while rows < most_rows
                && bytes < MOST_BYTES
                && let Ok(Some(batch)) = timeout_at(deadline, batches.next()).await
            {
                let batch = batch?;
                rows += batch.num_rows();
                bytes += batch.get_array_memory_size();
                parts.push(batch);
            }
            // Dictionaries with narrow keys may not fit into one batch.
            let whole = concat_batches(&batches.get_ref().schema(), &parts);
            Ok::<_, DataFusionError>(Some((whole.map_or(parts, |whole| vec![whole]), batches)))
        };
        let gathered = stream::try_unfold(batches.fuse(), next);
        let batches = gathered.map_ok(|parts| stream::iter(parts).map(Ok)).try_flatten();
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }
}
