//! Starts the remote scans below a join together, so that none waits in line for its first bytes.

use std::sync::Arc;

use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::union::UnionExec;
use futures::{FutureExt, StreamExt, TryFutureExt};
use parking_lot::Mutex;

use super::EarlyJoinExec;
use crate::Plan;
use crate::host::launch::Start;
use crate::host::stream::BatchStream;
use crate::operators::key_filter::KeyFilterExec;
use crate::scan::pipeline::Pipeline;
use crate::scan::remote::RemoteScan;

/// A stream of each scan. They are never polled, and keep their scans fetching.
#[derive(Default)]
pub(super) struct EarlyScans(Vec<SendableRecordBatchStream>);

impl EarlyScans {
    /// Starts the scans that `plan` is sure to execute, in this process and as they are now.
    pub fn start(&mut self, plan: &Plan, context: &Arc<TaskContext>) -> Result<()> {
        let node = Pipeline::of(plan).source;
        if RemoteScan::can_start_early(&node, context.session_config().options()) {
            self.0.push(node.execute(0, Arc::clone(context))?);
        }
        let join = node.downcast_ref().and_then(EarlyJoinExec::binary);
        // A scan must not be pruned by the keys of an earlier run.
        let mut keys = join.into_iter().flat_map(|join| &join.key_sources);
        keys.try_for_each(|source| source.published.clear())?;
        let reads_inputs = join.is_some()
            || node.is::<AggregateExec>()
            || node.is::<SortExec>()
            || node.is::<UnionExec>()
            || node.is::<KeyFilterExec>();
        let mut inputs = node.children().into_iter().filter(|_| reads_inputs);
        inputs.try_for_each(|input| self.start(input, context))
    }

    /// `start`, whose streams keep these scans fetching until they are dropped.
    pub fn held_by(self, start: Start) -> Start {
        if self.0.is_empty() {
            return start;
        }
        let scans = Arc::new(Mutex::new(self));
        let hold = move |output: BatchStream| {
            let scans = Arc::clone(&scans);
            output.inspect(move |_| _ = &scans).boxed()
        };
        start.map_ok(|outputs| outputs.into_iter().map(hold).collect()).boxed()
    }
}
