//! Starts a checked operator, by the push API or as a stream. Every builder ends here.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;

use crate::error::{Error, Result};
use crate::operator::{Operator, Resources, Workspace};
use crate::runtime::{InputStream, JoinStream, PushJoin, Worker, spawn};
use crate::spec::InputId;

/// What the runtime must know of an operator, whatever that computes.
#[derive(Debug, Clone)]
pub(super) struct Launch {
    pub inputs: Vec<SchemaRef>,
    pub output: SchemaRef,
    pub resources: Resources,
    /// The most workers of a stream. With `None` there is one for each thread of the runtime.
    threads: Option<usize>,
}

impl Launch {
    /// Checks the settings that all builders have. The operator gets one worker.
    pub fn new(inputs: Vec<SchemaRef>, output: SchemaRef, resources: Resources) -> Result<Self> {
        Ok(Self { inputs, output, resources: resources.checked()?, threads: Some(1) })
    }

    /// Lets a stream have up to `threads` workers, or one for each thread of the runtime.
    pub fn parallel(self, threads: Option<usize>) -> Result<Self> {
        match threads {
            Some(0) => Err(Error::Invalid("the thread count must not be zero".into())),
            _ => Ok(Self { threads, ..self }),
        }
    }

    /// Runs on the caller's thread. `operators` makes one operator for each worker of a workspace.
    pub fn start<I: InputId, O: Operator + 'static>(
        self,
        operators: impl FnOnce(&Arc<Workspace>) -> Result<Vec<O>>,
    ) -> Result<PushJoin<I>> {
        Ok(PushJoin::new(self.workers(1, operators)?.swap_remove(0)))
    }

    /// Runs on the current Tokio runtime, over the partitions of each input.
    pub fn stream<O: Operator + 'static>(
        self,
        operators: impl FnOnce(&Arc<Workspace>) -> Result<Vec<O>>,
        inputs: Vec<Vec<InputStream>>,
        outputs: usize,
    ) -> Result<Vec<JoinStream>> {
        let got = inputs.len();
        let expected = self.inputs.len();
        if got != expected {
            return Err(Error::Invalid(format!("there are {got} streams for {expected} inputs")));
        }
        let schema = Arc::clone(&self.output);
        let threads = self.threads;
        let spawner = self.resources.spawner;
        let workers = |available| self.workers(threads.unwrap_or(available), operators);
        spawn(&schema, workers, inputs, outputs, spawner)
    }

    fn workers<O: Operator + 'static>(
        self,
        most: usize,
        operators: impl FnOnce(&Arc<Workspace>) -> Result<Vec<O>>,
    ) -> Result<Vec<Worker>> {
        let workspace = Workspace::new(self.resources, most)?;
        let operators = workspace.errors.apply(operators(&workspace))?;
        debug_assert_eq!(operators.len(), workspace.workers);
        let worker = |operator| Worker::new(&workspace, &self.inputs, operator);
        Ok(operators.into_iter().map(worker).collect())
    }
}

/// The methods of a checked operator that has a field `launch`.
macro_rules! launch_accessors {
    () => {
        /// The schema of the output.
        pub fn schema(&self) -> arrow::datatypes::SchemaRef {
            std::sync::Arc::clone(&self.launch.output)
        }

        /// The counters that it will update as it runs.
        pub fn metrics(&self) -> $crate::Metrics {
            self.launch.resources.metrics.clone()
        }
    };
}

pub(super) use launch_accessors;
