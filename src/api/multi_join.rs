//! Describes a join of many inputs, checks the description, and starts it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use futures::Stream;

use super::launch::{Launch, launch_accessors};
use super::settings::resource_settings;
use crate::error::{Error, Result};
use crate::join::classic::multiway::{self, Graph};
use crate::operator::Resources;
use crate::runtime::{BoxError, JoinStream, PushJoin, boxed};
use crate::spec::{Algorithm, MultiJoinSpec, Residual};

/// The settings of a [`MultiJoin`]. A column is the number of an input and a position in it.
#[derive(Debug)]
#[must_use]
pub struct MultiJoinBuilder {
    spec: MultiJoinSpec,
    algorithm: Algorithm,
    resources: Resources,
    threads: Option<usize>,
}

impl MultiJoinBuilder {
    /// Requires columns of two inputs to be equal. The keys must connect all inputs.
    pub fn on(mut self, a: (usize, usize), b: (usize, usize)) -> Self {
        self.spec.equalities.push([a, b]);
        self
    }

    /// A further condition. Each is applied as soon as the inputs that it reads have met.
    pub fn residual(mut self, residual: Residual<usize>) -> Self {
        self.spec.residuals.push(residual);
        self
    }

    /// The output columns. The default is all columns of all inputs.
    pub fn projection(mut self, columns: impl IntoIterator<Item = (usize, usize)>) -> Self {
        self.spec.projection = Some(columns.into_iter().collect());
        self
    }

    /// [`Algorithm::Miner`], which is the default, or [`Algorithm::Mjoin`].
    pub fn algorithm(self, algorithm: Algorithm) -> Self {
        Self { algorithm, ..self }
    }

    resource_settings!();

    /// The most tasks that a streaming join runs. The default is one for each thread of the
    /// runtime.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Checks the settings.
    pub fn build(self) -> Result<MultiJoin> {
        self.resources.errors.apply(self.check())
    }

    fn check(self) -> Result<MultiJoin> {
        let Self { spec, algorithm, resources, threads } = self;
        if !matches!(algorithm, Algorithm::Mjoin | Algorithm::Miner) {
            return Err(Error::Invalid(format!(
                "{algorithm} takes two inputs; use miner or mjoin"
            )));
        }
        let graph = Graph::new(&spec)?;
        let launch =
            Launch::new(spec.schemas, Arc::clone(&graph.schema), resources)?.parallel(threads)?;
        Ok(MultiJoin { graph, algorithm, launch })
    }
}

/// An inner equi-join of up to 64 inputs that keeps no intermediate rows in memory. As a stream it
/// runs on all threads of the runtime. A null key matches nothing.
///
/// ```
/// use earlyjoin::MultiJoin;
/// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
/// use futures::{TryStreamExt, stream};
///
/// # #[tokio::main] async fn main() -> Result<(), earlyjoin::Error> {
/// let users = record_batch!(("id", Int64, [1, 2]), ("name", Utf8, ["Ada", "Bo"]))?;
/// let orders = record_batch!(("user", Int64, [2]), ("item", Int32, [7]))?;
/// let items = record_batch!(("id", Int32, [7]), ("title", Utf8, ["Tea"]))?;
///
/// let join = MultiJoin::builder([users.schema(), orders.schema(), items.schema()])
///     .on((0, 0), (1, 0))
///     .on((1, 1), (2, 0))
///     .projection([(0, 1), (2, 1)])
///     .build()?;
/// let inputs = [users, orders, items].map(|batch| stream::iter([Ok::<_, std::io::Error>(batch)]));
/// let rows: Vec<_> = join.stream(inputs)?.try_collect().await?;
///
/// assert_eq!(rows, [record_batch!(("name", Utf8, ["Bo"]), ("title", Utf8, ["Tea"]))?]);
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct MultiJoin {
    graph: Graph,
    algorithm: Algorithm,
    launch: Launch,
}

impl MultiJoin {
    /// Starts to describe a join of inputs with these schemas, numbered from zero.
    pub fn builder(schemas: impl IntoIterator<Item = SchemaRef>) -> MultiJoinBuilder {
        let spec = MultiJoinSpec {
            schemas: schemas.into_iter().collect(),
            equalities: Vec::new(),
            residuals: Vec::new(),
            projection: None,
        };
        MultiJoinBuilder {
            spec,
            algorithm: Algorithm::Miner,
            resources: Resources::default(),
            threads: None,
        }
    }

    launch_accessors!();

    /// Runs the join on the caller's thread.
    pub fn start(self) -> Result<PushJoin<usize>> {
        self.launch.start(|workspace| Ok(multiway::start(self.algorithm, self.graph, workspace)))
    }

    /// Runs the join over one stream for each input, on the current Tokio runtime.
    pub fn stream<S, E>(self, inputs: impl IntoIterator<Item = S>) -> Result<JoinStream>
    where
        S: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        Ok(self.stream_partitions(inputs.into_iter().map(|input| [input]), 1)?.swap_remove(0))
    }

    /// Like [`Self::stream`], for inputs that come in any number of partitions, split in any way.
    /// Each batch goes to whichever of the `outputs` asks first, so it is fine to read only some.
    pub fn stream_partitions<P, S, E>(
        self,
        inputs: impl IntoIterator<Item = P>,
        outputs: usize,
    ) -> Result<Vec<JoinStream>>
    where
        P: IntoIterator<Item = S>,
        S: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        let operators = |workspace: &_| Ok(multiway::start(self.algorithm, self.graph, workspace));
        self.launch.stream(operators, inputs.into_iter().map(boxed).collect(), outputs)
    }
}
