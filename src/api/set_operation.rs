//! Describes a union, intersection or difference, and starts it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use futures::Stream;

use super::settings::resource_settings;
use crate::aggregate::{GroupPlan, Grouper};
use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::operator::{Resources, Workspace};
use crate::row::check_keys;
use crate::runtime::{BoxError, JoinStream, PushJoin, Worker, boxed, spawn_one};
use crate::spec::{SetOperator, SpillMethod};

/// The settings of a [`SetOperation`].
#[derive(Debug)]
#[must_use]
pub struct SetOperationBuilder {
    operator: SetOperator,
    schemas: [SchemaRef; 2],
    method: SpillMethod,
    resources: Resources,
}

impl SetOperationBuilder {
    /// What to do with the rows that do not fit in memory. The default is hashing.
    pub fn spill_method(self, method: SpillMethod) -> Self {
        Self { method, ..self }
    }

    resource_settings!();

    /// Checks the settings.
    pub fn build(mut self) -> Result<SetOperation> {
        let [left, right] = self.schemas.each_ref().map(|schema| schema.fields());
        if left.len() != right.len() {
            return Err(Error::Invalid(format!(
                "the left input has {} columns, and the right one {}",
                left.len(),
                right.len()
            )));
        }
        let mut fields = Vec::new();
        for (left, right) in left.iter().zip(right) {
            check_keys(left, right)?;
            let nullable = left.is_nullable() || (right.is_nullable() && !self.operator.needs(0));
            fields.push(left.as_ref().clone().with_nullable(nullable));
        }
        let plan = GroupPlan::new(&Schema::new(fields), (0..left.len()).collect(), &[])?;
        self.resources = self.resources.checked()?;
        Ok(SetOperation { plan, settings: self })
    }
}

/// A union, intersection or difference of sets or of bags. A row comes out as soon as it is certain,
/// or if it is on disk, in the next stall. It runs on one thread.
///
/// ```
/// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
/// use earlyjoin::{SetOperation, SetOperator};
/// use futures::{TryStreamExt, stream};
///
/// # #[tokio::main] async fn main() -> Result<(), earlyjoin::Error> {
/// let left = record_batch!(("n", Int32, [2, 1, 2, 2]))?;
/// let right = record_batch!(("n", Int32, [1, 2]))?;
/// let except = SetOperation::builder(SetOperator::ExceptAll, left.schema(), right.schema()).build()?;
///
/// let source = |batch| stream::iter([Ok::<_, std::io::Error>(batch)]);
/// let rows: Vec<_> = except.stream(source(left), source(right))?.try_collect().await?;
/// assert_eq!(rows, [record_batch!(("n", Int32, [2, 2]))?]);
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct SetOperation {
    plan: GroupPlan,
    settings: SetOperationBuilder,
}

impl SetOperation {
    /// Starts to describe an operation on inputs with these schemas. The left one names the output.
    pub fn builder(
        operator: SetOperator,
        left: SchemaRef,
        right: SchemaRef,
    ) -> SetOperationBuilder {
        SetOperationBuilder {
            operator,
            schemas: [left, right],
            method: SpillMethod::default(),
            resources: Resources::default(),
        }
    }

    /// The schema of the output.
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.plan.schema)
    }

    /// The counters that it will update as it runs.
    pub fn metrics(&self) -> Metrics {
        self.settings.resources.metrics.clone()
    }

    /// Runs it on the caller's thread.
    pub fn start(self) -> Result<PushJoin> {
        self.worker().map(PushJoin::new)
    }

    /// Runs it over two streams, on the current Tokio runtime.
    pub fn stream<L, R, E, F>(self, left: L, right: R) -> Result<JoinStream>
    where
        L: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        R: Stream<Item = Result<RecordBatch, F>> + Send + 'static,
        E: Into<BoxError> + 'static,
        F: Into<BoxError> + 'static,
    {
        spawn_one(&self.schema(), self.worker()?, vec![boxed([left]), boxed([right])])
    }

    fn worker(self) -> Result<Worker> {
        let SetOperationBuilder { operator, schemas, method, resources } = self.settings;
        let workspace = Workspace::new(resources, 1)?;
        Ok(Worker::new(
            &workspace,
            &schemas,
            Grouper::new(self.plan, Some(operator), 2, method, &workspace)?,
        ))
    }
}
