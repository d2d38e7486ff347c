//! The two halves of a join in time that reads its inputs in one process and joins them in others.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::MetricsSet;
use earlyjoin::{Event, EventTime, Metrics, Side};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use super::{TimeJoinExec, TimeJoinSpec};
use crate::Plan;
use crate::host::stream::{core_output, from_core, make_batch, shared};
use crate::plan::physical::is_local_source;

/// The rows of both inputs that are in time, their watermarks, and `None` at the end of each.
pub type Relayed = BoxStream<'static, Result<(Side, Option<Event>)>>;

/// Other processes, which do the joining for a [`TimeJoinExec`].
pub trait Remote: Send + Sync {
    /// How many they are.
    fn workers(&self) -> usize;

    /// The result of the join. It is called at the first poll.
    fn run(
        &self,
        events: Relayed,
        context: &TaskContext,
    ) -> BoxStream<'static, Result<RecordBatch>>;

    /// Their counters so far.
    fn metrics(&self) -> MetricsSet;
}

impl TimeJoinSpec {
    /// Whether an input is a stream, or something else that no other process can read.
    pub(crate) fn reads_local_source(&self) -> bool {
        fn reads(plan: &Plan) -> bool {
            is_local_source(plan) || plan.children().into_iter().any(reads)
        }
        self.join.inputs.iter().any(reads)
    }
}

impl TimeJoinExec {
    /// Whether `node` is a join in time whose inputs the planning process must read: nobody else
    /// can, or their order matters, which an exchange would mix up.
    pub fn must_read_here(node: &Plan) -> bool {
        node.downcast_ref().map(Self::spec).is_some_and(|spec| {
            spec.lateness.iter().any(Option::is_some) || spec.reads_local_source()
        })
    }

    /// Reads the inputs for a [`Remote`].
    pub(crate) fn relay(&self, context: &Arc<TaskContext>) -> Result<Relayed> {
        let (builder, keyed) = self.builder(context)?;
        let core = self.with_resources(builder, context)?;
        self.metrics.add(core.metrics());
        let events = core.relay(self.inputs(&keyed, context)?).map_err(from_core)?;
        let schemas = self.spec().join.inputs.each_ref().map(|input| input.schema());
        let without_keys = move |item: earlyjoin::Result<_>| match item.map_err(from_core)? {
            (side, Some(Event::Batch(batch))) => {
                let schema = &schemas[side as usize];
                let columns = batch.columns()[..schema.fields().len()].to_vec();
                Ok((side, Some(make_batch(schema, columns, batch.num_rows())?.into())))
            }
            other => Ok(other),
        };
        Ok(events.map(without_keys).boxed())
    }

    /// Joins a share of what a [`Remote`] was given, in place of its own inputs. Only the inputs
    /// that are `timed` have watermarks.
    pub fn join_relayed(
        &self,
        inputs: [BoxStream<'static, Event>; 2],
        timed: [bool; 2],
        context: &Arc<TaskContext>,
    ) -> Result<(BoxStream<'static, Result<RecordBatch>>, Metrics)> {
        let announced = |side: Side, column| {
            timed[side as usize].then(|| EventTime::new(column).announced_only())
        };
        let (builder, [left, right]) = self.builder_with(context, announced)?;
        let core = self.with_resources(builder, context)?;
        let [left_events, right_events] = inputs;
        let inputs = [(left_events, left), (right_events, right)].map(|(events, keyed)| {
            let with_keys = move |event| match event {
                Event::Batch(batch) => keyed.append(batch).map(Event::Batch),
                other => Ok(other),
            };
            events.map(with_keys).map_err(shared)
        });
        let metrics = core.metrics();
        Ok((core_output(core.stream_relayed(inputs).map_err(from_core)?), metrics))
    }
}
