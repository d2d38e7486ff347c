//! Sends each row to the *cells* that it belongs to, by copying it with the label of each cell as a
//! last column. A hash exchange on that column then does the moving.

mod cube;
mod keys;
mod ranges;

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::joins::SeededRandomState;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, apply_expression_roots,
};
use futures::{StreamExt, TryStreamExt, stream};

pub(crate) use self::cube::{Dimension, Hypercube, Placement};
pub(crate) use self::keys::{HotKeys, KeysInTurn, key_hashes};
pub(crate) use self::ranges::{Borders, Neighbours, Overlapping, Reach, times};
use crate::{Expr, Plan};

pub(crate) const CELL_COLUMN: &str = "__earlyjoin_cell";
/// Whether a copy is the first of its row. It stands before the cell, if the routing has it.
pub(crate) const FIRST_COLUMN: &str = "__earlyjoin_first";

/// Which cells a row goes to.
#[derive(Debug, Clone)]
pub(crate) enum Routing {
    Cube(Hypercube),
    HotKeys(HotKeys),
    KeysInTurn(KeysInTurn),
    Overlapping(Overlapping),
    Neighbours(Neighbours),
}

/// One copy each of some rows of a batch.
#[derive(Default)]
struct Copies {
    /// `None` stands for all rows.
    rows: Option<Vec<u32>>,
    cells: Vec<usize>,
}

impl Copies {
    fn of_all(cells: Vec<usize>) -> Self {
        Self { rows: None, cells }
    }

    fn push(&mut self, row: usize, cell: usize) {
        self.rows.get_or_insert_default().push(row as u32);
        self.cells.push(cell);
    }
}

pub(crate) fn evaluate<'a>(
    keys: impl IntoIterator<Item = &'a Expr>,
    batch: &RecordBatch,
) -> Result<Vec<ArrayRef>> {
    keys.into_iter().map(|key| key.evaluate(batch)?.into_array(batch.num_rows())).collect()
}

/// The hash of each row of one or more `columns`. An exchange uses the seed 0.
fn hashes(columns: &[ArrayRef], seed: u64) -> Result<Vec<u64>> {
    let mut hashes = vec![0; columns[0].len()];
    create_hashes(columns, SeededRandomState::with_seed(seed).random_state(), &mut hashes)?;
    Ok(hashes)
}

/// Routes the batches of one partition.
struct Router {
    routing: Routing,
    labels: Arc<[u64]>,
    schema: SchemaRef,
    /// Where round-robin placement goes on.
    next_row: usize,
    seen: ranges::Seen,
}

impl Router {
    /// Labelled copies of the rows of `batch`. The first of the batches has every row.
    fn replicate(&mut self, batch: &RecordBatch) -> Result<Vec<RecordBatch>> {
        self.next_row += batch.num_rows();
        let cells = self.labels.len();
        let copies = match &self.routing {
            Routing::Cube(cube) => cube.route(batch, self.next_row),
            Routing::HotKeys(keys) => keys.route(batch, cells, self.next_row),
            Routing::KeysInTurn(keys) => keys.route(batch, cells, self.next_row),
            Routing::Overlapping(ranges) => ranges.route(batch),
            Routing::Neighbours(ranges) => ranges.route(batch, &mut self.seen),
        };
        let labelled = |(number, Copies { rows, cells }): (usize, Copies)| {
            let mut columns = match rows {
                Some(rows) => take_arrays(batch.columns(), &UInt32Array::from(rows), None)?,
                None => batch.columns().to_vec(),
            };
            if self.routing.marks_first() {
                columns.push(Arc::new(BooleanArray::from(vec![number == 0; cells.len()])));
            }
            let labels = cells.into_iter().map(|cell| self.labels[cell]);
            columns.push(Arc::new(UInt64Array::from_iter_values(labels)));
            Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
        };
        let copies = copies?.into_iter().enumerate();
        copies.filter(|(_, copies)| !copies.cells.is_empty()).map(labelled).collect()
    }
}

impl Routing {
    fn marks_first(&self) -> bool {
        matches!(self, Self::Overlapping(Overlapping { reach: Reach::Whole, .. }))
    }

    fn expressions(&self) -> Vec<Expr> {
        match self {
            Self::Cube(cube) => {
                let key = |dimension: &Dimension| match &dimension.placement {
                    Placement::Hashed(key) => Some(Arc::clone(key)),
                    _ => None,
                };
                cube.dimensions.iter().filter_map(key).collect()
            }
            Self::HotKeys(hot) => hot.keys.clone(),
            Self::KeysInTurn(each) => each.0.iter().flat_map(|keys| keys.0.clone()).collect(),
            Self::Overlapping(ranges) => {
                ranges.join.filter.iter().map(|filter| Arc::clone(filter.expression())).collect()
            }
            Self::Neighbours(ranges) => vec![Arc::clone(&ranges.time)],
        }
    }
}

#[derive(Debug)]
pub(crate) struct ReplicateExec {
    input: Plan,
    pub routing: Routing,
    /// The label of each cell.
    pub labels: Arc<[u64]>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl ReplicateExec {
    pub fn above(input: Plan, routing: Routing, labels: Arc<[u64]>) -> Plan {
        let mut fields = input.schema().fields().to_vec();
        let field = |name, data_type| Arc::new(Field::new(name, data_type, false));
        fields.extend(routing.marks_first().then(|| field(FIRST_COLUMN, DataType::Boolean)));
        fields.push(field(CELL_COLUMN, DataType::UInt64));
        let properties = Arc::new(PlanProperties::new(
            EquivalenceProperties::new(Arc::new(Schema::new(fields))),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            input.pipeline_behavior(),
            input.boundedness(),
        ));
        Arc::new(Self { input, routing, labels, properties, metrics: Default::default() })
    }
}

impl DisplayAs for ReplicateExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let routing: &dyn fmt::Display = match &self.routing {
            Routing::Cube(cube) => cube,
            Routing::HotKeys(keys) => keys,
            Routing::KeysInTurn(keys) => keys,
            Routing::Overlapping(Overlapping { borders, .. })
            | Routing::Neighbours(Neighbours { borders, .. }) => borders,
        };
        write!(f, "ReplicateExec: [{routing}]")
    }
}

impl ExecutionPlan for ReplicateExec {
    fn name(&self) -> &str {
        "ReplicateExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.routing.expressions(), f)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Self::above(children.swap_remove(0), self.routing.clone(), Arc::clone(&self.labels)))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let mut router = Router {
            routing: self.routing.clone(),
            labels: Arc::clone(&self.labels),
            schema: self.schema(),
            next_row: partition,
            seen: Default::default(),
        };
        let rows = MetricBuilder::new(&self.metrics).output_rows(partition);
        let copies = self
            .input
            .execute(partition, context)?
            .map(move |batch| router.replicate(&batch?).map(|copies| stream::iter(copies).map(Ok)));
        let copies = copies.try_flatten().inspect_ok(move |copy| rows.add(copy.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), copies)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
