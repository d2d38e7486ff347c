//! Joins whose rows match if any of several alternatives holds.

use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::Stream;

use super::join::{Join, JoinBuilder};
use super::launch::{Launch, launch_accessors};
use crate::error::{Error, Result};
use crate::join;
pub use crate::join::progressive::disjunction::Alternative;
use crate::join::progressive::disjunction::{self, BranchSpec, Disjunction};
use crate::join::shared::{BinaryJoin, JoinContext};
use crate::operator::Workspace;
use crate::output::JoinPlan;
use crate::runtime::{BoxError, JoinStream, PushJoin, boxed};
use crate::spec::{Algorithm, JoinSpec};

impl JoinBuilder {
    /// Checks the settings of a join whose pairs must also meet at least one of `alternatives`. A
    /// pair that meets several comes out once.
    ///
    /// Each alternative runs by `progressive-hash`, or by `progressive-sweep` if there is a
    /// condition, whichever [algorithm](Self::algorithm) was set. They divide the memory evenly.
    ///
    /// ```
    /// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
    /// use earlyjoin::{Alternative, Join};
    /// use futures::{TryStreamExt, stream};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), earlyjoin::Error> {
    /// let old = record_batch!(("mail", Utf8, ["a@x", "b@x"]), ("phone", Int64, [1, 2]));
    /// let new = record_batch!(("mail", Utf8, ["a@x", "c@x"]), ("phone", Int64, [1, 2]));
    /// let schema = old.as_ref().unwrap().schema();
    ///
    /// let (same_mail, same_phone) = (Alternative::new().on(0, 0), Alternative::new().on(1, 1));
    /// let join = Join::builder(schema.clone(), schema).build_any_of([same_mail, same_phone])?;
    /// let rows: Vec<_> = join.stream(stream::iter([old]), stream::iter([new]))?.try_collect().await?;
    /// assert_eq!(rows.iter().map(|batch| batch.num_rows()).sum::<usize>(), 2);
    /// # Ok(()) }
    /// ```
    pub fn build_any_of(
        self,
        alternatives: impl IntoIterator<Item = Alternative>,
    ) -> Result<OrJoin> {
        // This algorithm takes any join, with or without keys, on all threads.
        let Join { spec, launch, timed } = self.algorithm(Algorithm::BlockNestedLoop).build()?;
        if timed.is_some() {
            return Err(Error::Invalid("a join in time cannot have alternatives".into()));
        }
        let alternatives: Vec<_> = alternatives.into_iter().collect();
        if alternatives.is_empty() {
            return Err(Error::Invalid("an OR needs at least one alternative".into()));
        }
        let branch = |(index, alternative): (usize, &Alternative)| {
            let branch = alternative.branch(&spec, &alternatives[..index])?;
            JoinPlan::new(&branch.join).map(|_| branch)
        };
        let branches = alternatives.iter().enumerate().map(branch).collect();
        Ok(OrJoin { branches: launch.resources.errors.apply(branches)?, spec, launch })
    }
}

/// A checked join on any of several alternatives, from [`JoinBuilder::build_any_of`]. It runs once,
/// in the same ways as a [`Join`].
#[derive(Debug)]
pub struct OrJoin {
    spec: JoinSpec,
    branches: Vec<BranchSpec>,
    launch: Launch,
}

impl OrJoin {
    launch_accessors!();

    /// Runs the join on the caller's thread, as [`Join::start`] does.
    pub fn start(self) -> Result<PushJoin> {
        self.launch.start(|workspace| operators(&self.spec, &self.branches, workspace))
    }

    /// Runs the join over two streams, as [`Join::stream`] does.
    pub fn stream<E: Into<BoxError> + 'static, F: Into<BoxError> + 'static>(
        self,
        left: impl Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        right: impl Stream<Item = Result<RecordBatch, F>> + Send + 'static,
    ) -> Result<JoinStream> {
        Ok(self.stream_partitions([left], [right], 1)?.swap_remove(0))
    }

    /// Runs the join over inputs in partitions, as [`Join::stream_partitions`] does.
    pub fn stream_partitions<E: Into<BoxError> + 'static, F: Into<BoxError> + 'static>(
        self,
        left: impl IntoIterator<Item: Stream<Item = Result<RecordBatch, E>> + Send + 'static>,
        right: impl IntoIterator<Item: Stream<Item = Result<RecordBatch, F>> + Send + 'static>,
        outputs: usize,
    ) -> Result<Vec<JoinStream>> {
        let operators = |workspace: &_| operators(&self.spec, &self.branches, workspace);
        self.launch.stream(operators, vec![boxed(left), boxed(right)], outputs)
    }
}

fn operators(
    spec: &JoinSpec,
    branches: &[BranchSpec],
    workspace: &Arc<Workspace>,
) -> Result<Vec<Disjunction>> {
    disjunction::start(spec, branches, workspace, |branch, share| {
        let context = JoinContext::new(branch, share)?;
        let parts = join::start(branch.algorithm, &context).into_iter();
        Ok(parts.map(|part| BinaryJoin::new(&context, part)).collect())
    })
}
