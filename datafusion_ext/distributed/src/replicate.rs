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

pub(crate) const CELL: &str = "__earlyjoin_cell";

/// Where a row lies along one dimension.
#[derive(Debug, Clone)]
pub(crate) enum Place {
    Hashed(Expr),
    Anywhere,
    Everywhere,
}

#[derive(Debug, Clone)]
pub(crate) struct Cube {
    /// The length of each dimension.
    pub dimensions: Vec<(usize, Place)>,
    /// The label of each cell.
    pub labels: Vec<u64>,
}

impl Cube {
    fn replicate(
        &self,
        batch: &RecordBatch,
        schema: &SchemaRef,
        turn: usize,
    ) -> Result<Vec<RecordBatch>> {
        let (mut cells, mut copies, mut stride) = (vec![0; batch.num_rows()], vec![0], 1);
        for (seed, (length, place)) in (1..).zip(&self.dimensions) {
            match place {
                Place::Hashed(key) => {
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
                Place::Anywhere => cells
                    .iter_mut()
                    .zip(turn..)
                    .for_each(|(cell, row)| *cell += stride * (row % length)),
                Place::Everywhere => {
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
    pub cube: Cube,
    properties: Arc<PlanProperties>,
}

impl ReplicateExec {
    pub fn new(input: Plan, cube: Cube) -> Self {
        let label = Arc::new(Field::new(CELL, DataType::UInt64, false));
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
        let dimension = |(length, place): &(usize, Place)| match place {
            Place::Hashed(key) => format!("{length} by {key}"),
            Place::Anywhere => format!("{length} in turn"),
            Place::Everywhere => format!("{length} copies"),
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
        let key = |(_, place): &(usize, Place)| {
            if let Place::Hashed(key) = place { Some(Arc::clone(key)) } else { None }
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
        let (cube, schema, mut turn) = (self.cube.clone(), self.schema(), partition);
        let copies = self.input.execute(partition, context)?.and_then(move |batch| {
            turn += batch.num_rows();
            std::future::ready(
                cube.replicate(&batch, &schema, turn)
                    .map(|copies| stream::iter(copies.into_iter().map(Ok))),
            )
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), copies.try_flatten())))
    }
}
