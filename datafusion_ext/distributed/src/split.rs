//! Puts exchanges below each of our joins, such that every match meets in exactly one task.
//!
//! An equi-join is hashed on its keys. Any other join is laid out as a hypercube in which the rows
//! of a match share one cell, and gains the condition that their cells are equal; that keeps it
//! right however cells fall onto tasks. What neither fits is gathered into one task.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, UInt64Array};
use datafusion::common::config::ConfigOptions;
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, JoinType};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::repartition::{REPARTITION_RANDOM_STATE, RepartitionExec};
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use earlyjoin_datafusion::EarlyJoinExec;
use earlyjoin_datafusion::earlyjoin::Algorithm;
use earlyjoin_datafusion::internals::{EarlySetExec, InputKey, JoinShape, JoinSpec, MultiJoinSpec};

use crate::replicate::{CELL_COLUMN, Dimension, Hypercube, Placement, ReplicateExec};
use crate::{Expr, Plan};

#[derive(Debug)]
pub(crate) struct SplitJoins {
    pub tasks: usize,
}

impl PhysicalOptimizerRule for SplitJoins {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        plan.transform_up(|node| {
            if let Some(join) = node.downcast_ref::<EarlyJoinExec>() {
                return self.split(&node, join).map(Transformed::yes);
            }
            // A set operation over hashed partitions has its exchanges already.
            let Some(set) = node
                .downcast_ref::<EarlySetExec>()
                .filter(|_| node.output_partitioning().partition_count() == 1)
            else {
                return Ok(Transformed::no(node));
            };
            let inputs = node.children().into_iter().map(gathered).collect();
            Ok(Transformed::yes(Arc::new(EarlySetExec::new(set.operator, inputs, false)) as Plan))
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_split"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn gathered(input: &Plan) -> Plan {
    Arc::new(CoalescePartitionsExec::new(Arc::clone(input)))
}

/// A hash exchange with one partition in each task. The join spreads that over its own threads.
fn hashed(input: &Plan, keys: Vec<Expr>) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(Arc::clone(input), Partitioning::Hash(keys, 1))?))
}

/// Whether keys that match are sure to hash alike. DataFusion's hash tells `-0.0` from `0.0` inside
/// nested and dictionary types, and the join does not.
fn hashes_alike(keys: [(&Plan, &Expr); 2]) -> bool {
    let [Ok(a), Ok(b)] = keys.map(|(input, key)| key.data_type(&input.schema())) else {
        return false;
    };
    a == b
        && (a.is_primitive()
            || a.is_string()
            || a.is_binary()
            || a == datafusion::arrow::datatypes::DataType::Boolean)
}

/// The size of an input, in values.
fn size(input: &Plan) -> f64 {
    let statistics = StatisticsContext::new().compute(input.as_ref(), &StatisticsArgs::new());
    let rows = statistics.ok().and_then(|statistics| statistics.num_rows.get_value().copied());
    rows.unwrap_or(1 << 30) as f64 * (1 + input.schema().fields().len()) as f64
}

fn cell_of(input: &Plan) -> Expr {
    Arc::new(Column::new(CELL_COLUMN, input.schema().fields().len() - 1))
}

impl SplitJoins {
    fn split(&self, node: &Plan, join: &EarlyJoinExec) -> Result<Plan> {
        let (mut decision, partitions) =
            (join.decision(), node.output_partitioning().partition_count());
        if matches!(decision.algorithm, Algorithm::IndexNestedLoop | Algorithm::ZigZag) {
            // An index cannot be reached through an exchange.
            (decision.algorithm, decision.reason) =
                (Algorithm::ProgressiveHash, "lookups do not run on a cluster".into());
        }
        let is_split = node.output_ordering().is_none()
            && match &mut decision.join {
                JoinShape::Binary(join) => self.split_binary(join)?,
                JoinShape::Multiway(tree) => self.split_multiway(tree)?,
            };
        if !is_split {
            decision.join.inputs_mut().iter_mut().for_each(|input| *input = gathered(input));
        }
        let join: Plan = Arc::new(EarlyJoinExec::try_new(decision, partitions)?);
        // An operator above a single partition expects all rows in it, so the tasks are gathered.
        Ok(if is_split && partitions == 1 { gathered(&join) } else { join })
    }

    /// Adds the exchanges to `join`, or returns false if it cannot be split.
    fn split_binary(&self, join: &mut JoinSpec) -> Result<bool> {
        // One null in the list of a `NOT IN` concerns every row, so it must be seen in one place.
        if join.null_aware {
            return Ok(false);
        }
        let [left, right] = join.inputs.clone();
        let keys = join.on.iter().filter(|(a, b)| hashes_alike([(&left, a), (&right, b)]));
        let (left_keys, right_keys): (Vec<_>, Vec<_>) = keys.cloned().unzip();
        if !left_keys.is_empty() {
            join.inputs = [hashed(&left, left_keys)?, hashed(&right, right_keys)?];
            return Ok(true);
        }
        // Each dimension spreads the rows of one input and broadcasts the other. In an outer, semi,
        // anti or mark join, a row of the preserved input must meet all its matches in one task,
        // so that input is never broadcast.
        let along = |own: usize| {
            [0, 1]
                .map(
                    |input| if input == own { Placement::RoundRobin } else { Placement::Broadcast },
                )
                .to_vec()
        };
        let dimensions = match join.join_type {
            JoinType::Full => return Ok(false),
            JoinType::Inner if join.has_ranges() => {
                vec![along(usize::from(size(&right) > size(&left)))]
            }
            JoinType::Inner => vec![along(0), along(1)],
            JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => {
                vec![along(0)]
            }
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => {
                vec![along(1)]
            }
        };
        let columns = join.output_columns();
        self.lay_out(&mut join.inputs, &dimensions)?;
        join.on.push((cell_of(&join.inputs[0]), cell_of(&join.inputs[1])));
        join.projection = None;
        let widened = join.output_columns();
        let is = |column: &ColumnIndex, other: &ColumnIndex| {
            other.side == column.side
                && (column.side == JoinSide::None || other.index == column.index)
        };
        join.projection = columns
            .iter()
            .map(|column| widened.iter().position(|other| is(column, other)))
            .collect();
        Ok(true)
    }

    /// Like `split_binary`. Each class of keys that must be equal is one dimension.
    fn split_multiway(&self, tree: &mut MultiJoinSpec) -> Result<bool> {
        let mut classes: Vec<Vec<InputKey>> = Vec::new();
        for keys in tree.on.iter().filter(|keys| {
            hashes_alike(keys.each_ref().map(|key| (&tree.inputs[key.input], &key.expr)))
        }) {
            let touching =
                classes.extract_if(.., |class| keys.iter().any(|key| class.contains(key)));
            let class = touching.flatten().chain(keys.clone()).collect();
            classes.push(class);
        }
        let placement = |class: &[InputKey], input| {
            class
                .iter()
                .find(|key| key.input == input)
                .map_or(Placement::Broadcast, |key| Placement::Hashed(Arc::clone(&key.expr)))
        };
        let dimensions: Vec<Vec<_>> = classes
            .iter()
            .map(|class| (0..tree.inputs.len()).map(|input| placement(class, input)).collect())
            .collect();
        if dimensions.is_empty() {
            return Ok(false);
        }
        self.lay_out(&mut tree.inputs, &dimensions)?;
        let cells = tree.on.iter().map(|keys| {
            keys.each_ref().map(|&InputKey { input, .. }| InputKey {
                input,
                expr: cell_of(&tree.inputs[input]),
            })
        });
        tree.on.extend(cells.collect::<Vec<_>>());
        Ok(true)
    }

    /// Chooses the lengths of the dimensions, and puts a replication and an exchange above each
    /// input. `dimensions[d][i]` is the placement of input `i` along dimension `d`.
    ///
    /// The lengths multiply to the number of tasks. Each prime factor of that number goes to the
    /// dimension where it causes the fewest copies.
    fn lay_out(&self, inputs: &mut [Plan], dimensions: &[Vec<Placement>]) -> Result<()> {
        let (sizes, mut lengths, mut rest) =
            (inputs.iter().map(size).collect::<Vec<_>>(), vec![1; dimensions.len()], self.tasks);
        for factor in (2..=self.tasks)
            .rev()
            .filter(|&factor| (2..factor).all(|divisor| factor % divisor != 0))
        {
            while rest.is_multiple_of(factor) {
                let is_copied = |dimension: usize, input: usize| {
                    matches!(dimensions[dimension][input], Placement::Broadcast)
                };
                let sent = |input: usize| {
                    sizes[input]
                        * (0..lengths.len())
                            .filter(|&other| is_copied(other, input))
                            .map(|other| lengths[other] as f64)
                            .product::<f64>()
                };
                let cost = |dimension: usize| {
                    (0..sizes.len())
                        .filter(|&input| is_copied(dimension, input))
                        .map(sent)
                        .sum::<f64>()
                };
                let cheapest =
                    (0..dimensions.len()).min_by(|&a, &b| cost(a).total_cmp(&cost(b))).unwrap_or(0);
                (lengths[cheapest], rest) = (lengths[cheapest] * factor, rest / factor);
            }
        }
        let labels = self.labels()?;
        for (number, input) in inputs.iter_mut().enumerate() {
            let dimensions = lengths.iter().zip(dimensions).map(|(&length, placements)| {
                Dimension { length, placement: placements[number].clone() }
            });
            let cube = Hypercube {
                dimensions: dimensions.filter(|dimension| dimension.length > 1).collect(),
                labels: labels.clone(),
            };
            let copies: Plan = Arc::new(ReplicateExec::new(Arc::clone(input), cube));
            *input = hashed(&copies, vec![cell_of(&copies)])?;
        }
        Ok(())
    }

    /// For each cell a number that the exchange sends to a task of its own.
    fn labels(&self) -> Result<Vec<u64>> {
        let candidates: ArrayRef =
            Arc::new(UInt64Array::from_iter_values(0..64 * self.tasks as u64));
        let mut hashes = vec![0; candidates.len()];
        create_hashes([&candidates], REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
        let task = |hash: &u64| *hash as usize % self.tasks;
        let label = |cell| {
            hashes.iter().position(|hash| task(hash) == cell).unwrap_or(hashes.len() + cell) as u64
        };
        Ok((0..self.tasks).map(label).collect())
    }
}
