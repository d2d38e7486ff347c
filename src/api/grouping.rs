//! Describes a grouping or a duplicate elimination, and starts it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::Stream;

use super::launch::{Launch, launch_accessors};
use super::settings::resource_settings;
use crate::aggregate::{GroupPlan, GrouperSpec};
use crate::error::{Error, Result};
use crate::operator::Resources;
use crate::runtime::{BoxError, JoinStream, PushJoin, boxed};
use crate::spec::{Aggregate, SetOperator, SpillMethod};

/// The settings of a [`Grouping`].
#[derive(Debug)]
#[must_use]
pub struct GroupingBuilder {
    input: SchemaRef,
    keys: Vec<usize>,
    aggregates: Vec<Aggregate>,
    method: SpillMethod,
    resources: Resources,
}

impl GroupingBuilder {
    /// The columns whose values name a group. Without any, all rows are one group.
    pub fn group_by(self, columns: impl IntoIterator<Item = usize>) -> Self {
        Self { keys: columns.into_iter().collect(), ..self }
    }

    /// One more output column, after the keys.
    pub fn aggregate(mut self, aggregate: Aggregate) -> Self {
        self.aggregates.push(aggregate);
        self
    }

    /// What to do with the groups that do not fit in memory. The default is hashing.
    pub fn spill_method(self, method: SpillMethod) -> Self {
        Self { method, ..self }
    }

    resource_settings!();

    /// Checks the settings.
    pub fn build(self) -> Result<Grouping> {
        self.resources.errors.apply(self.check())
    }

    fn check(self) -> Result<Grouping> {
        if self.keys.is_empty() && self.aggregates.is_empty() {
            return Err(Error::Invalid("a grouping needs a key or an aggregate".into()));
        }
        let plan = GroupPlan::new(&self.input, self.keys, &self.aggregates)?;
        let launch = Launch::new(vec![self.input], Arc::clone(&plan.schema), self.resources)?;
        // Without aggregates it eliminates duplicates, which is a union of one input.
        let set = self.aggregates.is_empty().then_some(SetOperator::Union);
        Ok(Grouping { spec: GrouperSpec { plan, set, inputs: 1, method: self.method }, launch })
    }
}

/// One row for each group of an input, on one thread. Nulls are one group.
///
/// With aggregates the rows come when the input has ended. Without, it eliminates duplicates, and
/// each key comes out when it is first seen, or if it is on disk, in the next stall.
///
/// ```
/// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
/// use earlyjoin::{Aggregate, Grouping};
/// use futures::{TryStreamExt, stream};
///
/// # #[tokio::main] async fn main() -> Result<(), earlyjoin::Error> {
/// let sales = record_batch!(("shop", Utf8, ["a", "b", "a"]), ("items", Int32, [1, 5, 2]))?;
/// let totals = Grouping::builder(sales.schema()).group_by([0]).aggregate(Aggregate::sum(1)).build()?;
///
/// let source = stream::iter([Ok::<_, std::io::Error>(sales)]);
/// let rows: Vec<_> = totals.stream(source)?.try_collect().await?;
/// assert_eq!(rows, [record_batch!(("shop", Utf8, ["a", "b"]), ("sum(items)", Int64, [3, 5]))?]);
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Grouping {
    spec: GrouperSpec,
    launch: Launch,
}

impl Grouping {
    /// Starts to describe a grouping of an input with this schema.
    pub fn builder(input: SchemaRef) -> GroupingBuilder {
        GroupingBuilder {
            input,
            keys: Vec::new(),
            aggregates: Vec::new(),
            method: SpillMethod::default(),
            resources: Resources::default(),
        }
    }

    launch_accessors!();

    /// Runs it on the caller's thread. Its input is number 0.
    pub fn start(self) -> Result<PushJoin<usize>> {
        self.launch.start(|workspace| self.spec.operators(workspace))
    }

    /// Runs it over a stream, on the current Tokio runtime.
    pub fn stream<S, E>(self, input: S) -> Result<JoinStream>
    where
        S: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        let operators = |workspace: &_| self.spec.operators(workspace);
        Ok(self.launch.stream(operators, vec![boxed([input])], 1)?.swap_remove(0))
    }
}
