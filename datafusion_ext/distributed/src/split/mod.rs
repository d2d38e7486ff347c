//! Puts exchanges below each of our joins, such that every match meets in exactly one task.
//!
//! An equi-join is hashed on its keys. Any other split routes the rows to cells, in which the rows
//! of a match share exactly one, and the join gains the condition that their cells are equal; that
//! keeps it right however cells fall onto tasks. What nothing fits is gathered into one task.
//!
//! Samples only choose among splits that are all right for any data.

mod alternatives;
mod cube;
mod keys;
mod planner;
mod ranges;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinSide, JoinType};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::repartition::{REPARTITION_RANDOM_STATE, RepartitionExec};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use earlyjoin_datafusion::EarlyJoinExec;
use earlyjoin_datafusion::earlyjoin::{Algorithm, Side};
use earlyjoin_datafusion::internals::{
    EarlySetExec, InputSample, JoinShape, JoinSpec, TimeJoinExec, TimeJoinSpec,
};

pub(crate) use self::planner::SplittingPlanner;
use crate::exchange::{gathered, hashed, promptly};
use crate::route::{CELL_COLUMN, ReplicateExec, Routing};
use crate::{Expr, Plan};

/// A sample of each input of a join, of the values that [`Binary::to_sample`] names.
type Samples = [Option<InputSample>; 2];

/// A join of two inputs that is being split.
struct Binary {
    join: JoinSpec,
    /// The times of an ASOF join.
    times: Option<[Expr; 2]>,
}

impl Binary {
    fn of(node: &Plan) -> Option<Self> {
        if let Some(TimeJoinSpec { join, times, .. }) = node.downcast_ref().map(TimeJoinExec::spec)
        {
            return Some(Self { join: join.clone(), times: Some(times.clone()) });
        }
        match node.downcast_ref::<EarlyJoinExec>()?.decision().join {
            JoinShape::Binary(join) => Some(Self { join, times: None }),
            JoinShape::Multiway(_) => None,
        }
    }

    /// The keys of each input that an exchange may hash.
    fn keys(&self) -> [Vec<Expr>; 2] {
        hashable(&self.join, &self.join.on)
    }

    /// The values of each input whose spread decides the split.
    fn to_sample(&self) -> Option<[Vec<Expr>; 2]> {
        match (self.keys(), &self.times) {
            _ if self.join.null_aware => None,
            (keys, _) if !keys[0].is_empty() => Some(keys),
            (_, Some(times)) => Some(times.clone().map(|time| vec![time])),
            _ => self.join.has_ranges().then(|| ranges::columns(&self.join)),
        }
    }

    /// Whether rows of `side` may go to several tasks. Those of the preserved input of an outer,
    /// semi, anti, mark or ASOF join must meet all their matches in one.
    fn may_copy(&self, side: Side) -> bool {
        use JoinType::*;
        match self.join.join_type {
            Inner => self.times.is_none() || side == Side::Right,
            Full => false,
            Left | LeftSemi | LeftAnti | LeftMark => side == Side::Right,
            Right | RightSemi | RightAnti | RightMark => side == Side::Left,
        }
    }

    /// Gives the join `inputs` that have more columns at their ends, and keeps its output.
    fn widen(&mut self, inputs: [Plan; 2]) {
        let columns = self.join.output_columns();
        self.join.inputs = inputs;
        self.join.projection = None;
        let widened = self.join.output_columns();
        let is = |column: &ColumnIndex, other: &ColumnIndex| {
            other.side == column.side
                && (column.side == JoinSide::None || other.index == column.index)
        };
        let position = |column| widened.iter().position(|other| is(column, other));
        self.join.projection = columns.iter().map(position).collect();
    }

    /// Gives the join routed `inputs`, and lets rows meet only those of their own cell.
    fn join_within_cells(&mut self, inputs: [Plan; 2]) {
        self.join.on.push((cell_of(&inputs[0]), cell_of(&inputs[1])));
        self.widen(inputs);
    }
}

/// Whether keys that match are sure to hash alike. DataFusion's hash tells `-0.0` from `0.0` inside
/// nested and dictionary types, and the join does not.
fn hashes_alike(keys: [(&Plan, &Expr); 2]) -> bool {
    let [Ok(a), Ok(b)] = keys.map(|(input, key)| key.data_type(&input.schema())) else {
        return false;
    };
    a == b && (a.is_primitive() || a.is_string() || a.is_binary() || a == DataType::Boolean)
}

/// Of `pairs` of keys over the inputs of `join`, those that hash alike, for each input.
pub(crate) fn hashable(join: &JoinSpec, pairs: &[(Expr, Expr)]) -> [Vec<Expr>; 2] {
    let [left, right] = &join.inputs;
    let pairs = pairs.iter().filter(|(a, b)| hashes_alike([(left, a), (right, b)]));
    pairs.cloned().unzip::<_, _, Vec<_>, Vec<_>>().into()
}

fn rows(input: &Plan) -> f64 {
    let statistics = StatisticsContext::new().compute(input.as_ref(), &StatisticsArgs::new());
    let rows = statistics.ok().and_then(|statistics| statistics.num_rows.get_value().copied());
    rows.unwrap_or(1 << 30) as f64
}

/// The values in a row, and one for its overhead.
fn width(input: &Plan) -> f64 {
    (1 + input.schema().fields().len()) as f64
}

/// The size of an input, in values.
fn size(input: &Plan) -> f64 {
    rows(input) * width(input)
}

fn cell_of(input: &Plan) -> Expr {
    Arc::new(Column::new(CELL_COLUMN, input.schema().fields().len() - 1))
}

struct Splitter<'a> {
    tasks: usize,
    config: &'a ConfigOptions,
}

impl Splitter<'_> {
    /// `node` with its exchanges, if it is one of ours.
    fn split(&self, node: Plan, samples: &Samples) -> Result<Transformed<Plan>> {
        let partitions = node.output_partitioning().partition_count();
        let (join, is_split) = if let Some(join) = node.downcast_ref::<EarlyJoinExec>() {
            self.split_join(&node, join, samples)?
        } else if let Some(asof) = node.downcast_ref::<TimeJoinExec>() {
            let mut spec = asof.spec().clone();
            // Its right input may always be broadcast, so it is always split.
            let is_split = self.split_binary(&mut spec.join, Some(spec.times.clone()), samples)?;
            (Arc::new(TimeJoinExec::try_new(spec, partitions)?) as Plan, is_split)
        } else if let Some(set) = node.downcast_ref::<EarlySetExec>() {
            return self.split_set(&node, set).map(Transformed::yes);
        } else {
            return Ok(Transformed::no(node));
        };
        // An operator above a single partition expects all rows in it, so the tasks are gathered.
        Ok(Transformed::yes(if is_split && partitions == 1 { gathered(&join) } else { join }))
    }

    fn split_set(&self, node: &Plan, set: &EarlySetExec) -> Result<Plan> {
        if node.output_partitioning().partition_count() == 1 {
            let inputs = node.children().into_iter().map(gathered).collect();
            return Ok(Arc::new(EarlySetExec::new(set.operator, inputs, false)));
        }
        // Over hashed partitions it has its exchanges already.
        let flushed = |input: &Plan| match input.downcast_ref::<RepartitionExec>() {
            Some(exchange) => {
                let below = promptly(exchange.input(), self.tasks)?;
                replace_children_if_necessary(Arc::clone(input), vec![below])
            }
            None => Ok(Arc::clone(input)),
        };
        let inputs = node.children().into_iter().map(flushed).collect::<Result<_>>()?;
        replace_children_if_necessary(Arc::clone(node), inputs)
    }

    /// The join above its exchanges, and whether it runs in more than one task.
    fn split_join(
        &self,
        node: &Plan,
        join: &EarlyJoinExec,
        samples: &Samples,
    ) -> Result<(Plan, bool)> {
        let mut decision = join.decision();
        if matches!(decision.algorithm, Algorithm::IndexNestedLoop | Algorithm::ZigZag) {
            // An index cannot be reached through an exchange.
            decision.algorithm = Algorithm::ProgressiveHash;
            decision.reason = "lookups do not run on a cluster".into();
        }
        let is_split = node.output_ordering().is_none()
            && match &mut decision.join {
                JoinShape::Binary(join) => self.split_binary(join, None, samples)?,
                JoinShape::Multiway(tree) => self.split_multiway(tree)?,
            };
        if !is_split {
            decision.join.inputs_mut().iter_mut().for_each(|input| *input = gathered(input));
        }
        let partitions = node.output_partitioning().partition_count();
        Ok((Arc::new(EarlyJoinExec::try_new(decision, partitions)?), is_split))
    }

    /// Adds the exchanges to `join`, or returns false if it cannot be split.
    fn split_binary(
        &self,
        join: &mut JoinSpec,
        times: Option<[Expr; 2]>,
        samples: &Samples,
    ) -> Result<bool> {
        let mut binary = Binary { join: join.clone(), times };
        // One null in the list of a `NOT IN` concerns every row, so it must be seen in one place.
        let is_split = !join.null_aware
            && (self.by_keys(&mut binary, samples)?
                || self.by_alternatives(&mut binary)?
                || self.by_ranges(&mut binary, samples)?
                || self.broadcast(&mut binary)?);
        *join = binary.join;
        Ok(is_split)
    }

    /// `input` above an exchange that follows `routing`, which has `cells_in_a_task`.
    fn routed(&self, input: &Plan, routing: Routing, cells_in_a_task: usize) -> Result<Plan> {
        let copies =
            ReplicateExec::above(Arc::clone(input), routing, self.labels(cells_in_a_task)?);
        hashed(&copies, vec![cell_of(&copies)], self.tasks)
    }

    /// For each cell a number that the exchange sends to the cell's task. A cell and its label leave
    /// the same remainder when divided by `cells_in_a_task`.
    fn labels(&self, cells_in_a_task: usize) -> Result<Arc<[u64]>> {
        let cells = self.tasks * cells_in_a_task;
        let candidates: ArrayRef = Arc::new(UInt64Array::from_iter_values(0..64 * cells as u64));
        let mut hashes = vec![0; candidates.len()];
        create_hashes([&candidates], REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
        let label = |cell: usize| {
            let fits =
                |&label: &usize| hashes[label] as usize % self.tasks == cell / cells_in_a_task;
            let mut own = (cell % cells_in_a_task..hashes.len()).step_by(cells_in_a_task);
            own.find(fits).unwrap_or(hashes.len() + cell) as u64
        };
        Ok((0..cells).map(label).collect())
    }
}
