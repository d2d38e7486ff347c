//! What the stages of one execution of a join of two inputs share.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use earlyjoin::{Algorithm, JoinBuilder, Metrics};

use super::builder::{ANY_CONDITION, core_builder, cores};
use super::keys::KeyedInput;
use super::spec::JoinSpec;
use crate::host::metrics::RunMetrics;

pub(crate) struct JoinRun {
    pub join: JoinSpec,
    pub algorithm: Algorithm,
    pub partitions: usize,
    pub context: Arc<TaskContext>,
    pub keyed: [KeyedInput; 2],
    pub metrics: RunMetrics,
    /// The counters of this execution, once the core has made them.
    pub counters: Option<Metrics>,
}

impl JoinRun {
    /// The core's builder for this join, but for its memory.
    pub fn builder(&self, algorithm: Algorithm) -> JoinBuilder {
        let builder = core_builder(&self.join, &self.keyed, algorithm, &self.context);
        let builder = builder.threads(self.partitions.min(cores()));
        self.counters.iter().cloned().fold(builder, JoinBuilder::continuing)
    }

    /// The same for a join that builds one input into a table.
    pub fn table_builder(&self) -> JoinBuilder {
        self.builder(ANY_CONDITION)
    }

    /// Makes the plan node report `counters`. A later stage of the run goes on with the same ones.
    pub fn count_in(&mut self, counters: Metrics) {
        if self.counters.replace(counters.clone()).is_none() {
            self.metrics.add(counters);
        }
    }
}
