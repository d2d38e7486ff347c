//! Sends each row to the cells of a hypercube that it belongs to, by copying it with the label of
//! each cell as a last column. A hash exchange on that column then does the moving.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::joins::SeededRandomState;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
    PlanProperties, apply_expression_roots,
};
use futures::{TryStreamExt, stream};

use crate::{Expr, Plan};

pub(crate) const CELL_COLUMN: &str = "__earlyjoin_cell";

/// Where a row lies along one dimension.
#[derive(Debug, Clone)]
pub(crate) enum Placement {
    /// At the position that the hash of this key gives.
    Hashed(Expr),
    /// At one position, which changes from row to row.
    RoundRobin,
    /// At every position, so the row is copied.
    Broadcast,
}

#[derive(Debug, Clone)]
pub(crate) struct Dimension {
    pub length: usize,
    pub placement: Placement,
}

#[derive(Debug, Clone)]
pub(crate) struct Hypercube {
    pub dimensions: Vec<Dimension>,
    /// The label of each cell.
    pub labels: Vec<u64>,
}

impl Hypercube {
    /// One labelled copy of `batch` for each cell that a row of it goes to. `first_row` is where
    /// round-robin placement starts.
    fn replicate(
        &self,
        batch: &RecordBatch,
        schema: &SchemaRef,
        first_row: usize,
    ) -> Result<Vec<RecordBatch>> {
        let (mut cells, mut copies, mut stride) = (vec![0; batch.num_rows()], vec![0], 1);
        for (seed, Dimension { length, placement }) in (1..).zip(&self.dimensions) {
            match placement {
                Placement::Hashed(key) => {
                    let (keys, mut hashes) =
                        (key.evaluate(batch)?.into_array(cells.len())?, vec![0; cells.len()]);
                    create_hashes(
                        [&keys],
                        SeededRandomState::with_seed(seed).random_state(),
                        &mut hashes,
                    )?;
                    cells
                        .iter_mut()
                        .zip(hashes)
                        .for_each(|(cell, hash)| *cell += stride * (hash as usize % length));
                }
                Placement::RoundRobin => cells
                    .iter_mut()
                    .zip(first_row..)
                    .for_each(|(cell, row)| *cell += stride * (row % length)),
                Placement::Broadcast => {
                    copies = (0..*length)
                        .flat_map(|step| copies.iter().map(move |copy| copy + stride * step))
                        .collect()
                }
            }
            stride *= length;
        }
        let copy = |offset: usize| {
            let labels =
                UInt64Array::from_iter_values(cells.iter().map(|cell| self.labels[cell + offset]));
            Ok(RecordBatch::try_new(
                Arc::clone(schema),
                [batch.columns(), &[Arc::new(labels)]].concat(),
            )?)
        };
        copies.into_iter().map(copy).collect()
    }
}

#[derive(Debug)]
pub(crate) struct ReplicateExec {
    input: Plan,
    pub cube: Hypercube,
    properties: Arc<PlanProperties>,
}

impl ReplicateExec {
    pub fn new(input: Plan, cube: Hypercube) -> Self {
        let label = Arc::new(Field::new(CELL_COLUMN, DataType::UInt64, false));
        let schema = Arc::new(Schema::new([input.schema().fields().as_ref(), &[label]].concat()));
        let partitioning =
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitioning,
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Self { input, cube, properties: Arc::new(properties) }
    }
}

impl DisplayAs for ReplicateExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dimension = |Dimension { length, placement }: &Dimension| match placement {
            Placement::Hashed(key) => format!("{length} by {key}"),
            Placement::RoundRobin => format!("{length} in turn"),
            Placement::Broadcast => format!("{length} copies"),
        };
        write!(
            f,
            "ReplicateExec: [{}]",
            self.cube.dimensions.iter().map(dimension).collect::<Vec<_>>().join(", ")
        )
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
        let key = |Dimension { placement, .. }: &Dimension| {
            if let Placement::Hashed(key) = placement { Some(Arc::clone(key)) } else { None }
        };
        apply_expression_roots(self.cube.dimensions.iter().filter_map(key), f)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(children.swap_remove(0), self.cube.clone())))
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let (cube, schema, mut first_row) = (self.cube.clone(), self.schema(), partition);
        let copies = self.input.execute(partition, context)?.and_then(move |batch| {
            first_row += batch.num_rows();
            std::future::ready(
                cube.replicate(&batch, &schema, first_row)
                    .map(|copies| stream::iter(copies.into_iter().map(Ok))),
            )
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), copies.try_flatten())))
    }
}
