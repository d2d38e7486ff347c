//! Describes a union, intersection or difference, and starts it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use futures::Stream;

use super::launch::{Launch, launch_accessors};
use super::settings::resource_settings;
use crate::aggregate::{GroupPlan, GrouperSpec};
use crate::error::{Error, Result};
use crate::operator::Resources;
use crate::row::check_keys;
use crate::runtime::{BoxError, JoinStream, PushJoin, boxed};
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
    pub fn build(self) -> Result<SetOperation> {
        self.resources.errors.apply(self.check())
    }

    fn check(self) -> Result<SetOperation> {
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
        let launch = Launch::new(self.schemas.into(), Arc::clone(&plan.schema), self.resources)?;
        let spec = GrouperSpec { plan, set: Some(self.operator), inputs: 2, method: self.method };
        Ok(SetOperation { spec, launch })
    }
}

/// A union, intersection or difference of sets or of bags. A row comes out as soon as it is
/// certain, or if it is on disk, in the next stall. It runs on one thread.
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
    spec: GrouperSpec,
    launch: Launch,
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

    launch_accessors!();

    /// Runs it on the caller's thread.
    pub fn start(self) -> Result<PushJoin> {
        self.launch.start(|workspace| self.spec.operators(workspace))
    }

    /// Runs it over two streams, on the current Tokio runtime.
    pub fn stream<L, R, E, F>(self, left: L, right: R) -> Result<JoinStream>
    where
        L: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        R: Stream<Item = Result<RecordBatch, F>> + Send + 'static,
        E: Into<BoxError> + 'static,
        F: Into<BoxError> + 'static,
    {
        let operators = |workspace: &_| self.spec.operators(workspace);
        Ok(self.launch.stream(operators, vec![boxed([left]), boxed([right])], 1)?.swap_remove(0))
    }
}
