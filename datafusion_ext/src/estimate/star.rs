//! An input of an estimate that is itself a join, as in a star of a large table and several small.
//!
//! Its largest table is the *centre*, and is sampled. Each of the others is read whole into a hash
//! table, once. Every row of an inner join comes from exactly one row of the centre, so the rows
//! that a random block of the centre gives are a random block of the input.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::query::unsupported;
use crate::Plan;
use crate::host::stream::execute_merged;
use crate::operators::join::spec::has_join;
use crate::scan::pipeline::Pipeline;

/// Stands in the place of the centre, and gives one block each time that it is executed.
#[derive(Debug)]
struct CurrentBlock {
    schema: SchemaRef,
    batches: Mutex<Vec<RecordBatch>>,
}

impl PartitionStream for CurrentBlock {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batches =
            futures::stream::iter(std::mem::take(&mut *self.batches.lock()).into_iter().map(Ok));
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}

pub(super) struct Star {
    pub centre: Plan,
    /// The joins above `block`, which keep their hash tables from one execution to the next.
    joins: Plan,
    block: Arc<CurrentBlock>,
}

/// The rows of the largest table below `plan`. One of unknown size counts as the largest.
fn largest_table(plan: &Plan) -> usize {
    let own = || {
        let statistics = StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new());
        statistics.ok().and_then(|known| known.num_rows.get_value().copied()).unwrap_or(usize::MAX)
    };
    plan.children().into_iter().map(largest_table).max().unwrap_or_else(own)
}

impl Star {
    pub fn of(plan: &Plan) -> Result<Self> {
        if !has_join(plan) {
            let block = Arc::new(CurrentBlock { schema: plan.schema(), batches: Mutex::default() });
            let partitions = vec![Arc::clone(&block) as _];
            let scan =
                StreamingTableExec::try_new(plan.schema(), partitions, None, [], false, None)?;
            return Ok(Self { centre: Arc::clone(plan), joins: Arc::new(scan), block });
        }
        let pipeline = Pipeline::of(plan);
        let join = pipeline.source.downcast_ref::<HashJoinExec>().filter(|join| {
            *join.join_type() == JoinType::Inner
                && *join.partition_mode() == PartitionMode::CollectLeft
        });
        let join = join
            .ok_or_else(|| unsupported("more than two tables that are not joined by equal keys"))?;
        if largest_table(join.left()) > largest_table(join.right()) {
            return Self::of(&pipeline.over(join.swap_inputs(PartitionMode::CollectLeft)?)?);
        }
        let star = Self::of(join.right())?;
        let inputs = vec![
            Arc::new(CoalescePartitionsExec::new(Arc::clone(join.left()))) as Plan,
            star.joins,
        ];
        let join = replace_children_if_necessary(Arc::clone(&pipeline.source), inputs)?;
        Ok(Self { joins: pipeline.over(join)?, ..star })
    }

    /// The rows that one block of the centre gives.
    pub async fn join(
        &self,
        block: Vec<RecordBatch>,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<RecordBatch>> {
        *self.block.batches.lock() = block;
        execute_merged(&self.joins, context)?.try_collect().await
    }
}
