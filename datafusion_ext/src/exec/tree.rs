//! A tree of inner equi-joins, folded into one join of many inputs.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning, PlanProperties};
use earlyjoin::MultiJoin;
use futures::TryStreamExt;

use super::keyed::{Keyed, merged};
use super::launch::{Start, from_core, shared};
use super::pool::PoolShare;
use super::run::residual;
use super::spill::ManagedDisk;
use super::{Description, EarlyJoinExec};
use crate::rule::without_exchange;
use crate::scan::widens;
use crate::{Expr, Plan};

/// A larger tree becomes several joins.
const MOST_INPUTS: usize = 16;

/// An inner equi-join of many inputs. A column is the number of an input and a position in it.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct Tree {
    pub inputs: Vec<Plan>,
    /// Equal keys, each over the columns of the input beside it.
    pub on: Vec<[(usize, Expr); 2]>,
    /// Conditions, each over the columns beside it.
    pub filters: Vec<(Expr, Vec<(usize, usize)>)>,
    pub output: Vec<(usize, usize)>,
    pub schema: SchemaRef,
}

impl Tree {
    fn leaf(input: &Plan) -> Self {
        let output = (0..input.schema().fields().len()).map(|index| (0, index)).collect();
        Self {
            inputs: vec![Arc::clone(input)],
            on: Vec::new(),
            filters: Vec::new(),
            output,
            schema: input.schema(),
        }
    }

    /// `node` with as many joins below it as can be folded in, if it is an inner equi-join.
    pub(crate) fn of(node: &Plan) -> Option<Self> {
        Self::of_join(node, MOST_INPUTS)
    }

    fn of_join(node: &Plan, most: usize) -> Option<Self> {
        let join = Description::of(node).filter(|join| {
            most >= 2
                && join.join_type == JoinType::Inner
                && join.null_equality == NullEquality::NullEqualsNothing
                && !join.on.is_empty()
        })?;
        let (left_keys, right_keys): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        let (mut tree, left_keys) = Self::with_keys(&join.inputs[0], left_keys, most - 1);
        let shift = tree.inputs.len();
        let (right, right_keys) = Self::with_keys(&join.inputs[1], right_keys, most - shift);

        let moved = |(input, index): (usize, usize)| (input + shift, index);
        let moved_key = |(input, key): (usize, Expr)| (input + shift, key);
        let column = |side, index: usize| {
            if side == JoinSide::Left { tree.output[index] } else { moved(right.output[index]) }
        };
        let output =
            join.output_columns().into_iter().map(|(side, index)| column(side, index)).collect();
        let own_filter = join.filter.as_ref().map(|filter| {
            (
                Arc::clone(filter.expression()),
                filter
                    .column_indices()
                    .iter()
                    .map(|origin| column(origin.side, origin.index))
                    .collect(),
            )
        });
        tree.inputs.extend(right.inputs);
        tree.on.extend(right.on.into_iter().map(|keys| keys.map(moved_key)));
        tree.on.extend(
            left_keys.into_iter().zip(right_keys).map(|(left, right)| [left, moved_key(right)]),
        );
        let moved_filters = right
            .filters
            .into_iter()
            .map(|(filter, columns)| (filter, columns.into_iter().map(moved).collect()));
        tree.filters.extend(moved_filters.chain(own_filter));
        Some(Self { output, schema: node.schema(), ..tree })
    }

    /// Folds `node` if each of `keys` then reads one input alone, and restates the keys.
    fn with_keys(node: &Plan, keys: Vec<Expr>, most: usize) -> (Self, Vec<(usize, Expr)>) {
        let restate = |tree: Self| {
            let keys = keys.iter().map(|key| tree.restate(key)).collect::<Option<_>>()?;
            Some((tree, keys))
        };
        let folded = Self::of_branch(node, most).and_then(restate);
        folded.unwrap_or_else(|| {
            (
                Self::leaf(&without_exchange(Arc::clone(node))),
                keys.into_iter().map(|key| (0, key)).collect(),
            )
        })
    }

    fn of_branch(node: &Plan, most: usize) -> Option<Self> {
        let node =
            Some(without_exchange(Arc::clone(node))).filter(|node| node.fetch().is_none())?;
        let Some(projection) = node.downcast_ref::<ProjectionExec>() else {
            return Self::of_join(&node, most);
        };
        let (mut tree, mut output) = (Self::of_branch(projection.input(), most)?, Vec::new());
        for item in projection.expr() {
            output.push(match item.expr.downcast_ref::<Column>() {
                Some(column) => tree.output[column.index()],
                None => tree.compute_below(item)?,
            });
        }
        Some(Self { output, schema: node.schema(), ..tree })
    }

    /// Adds `item` to the one input that it reads. It then sees rows that match nothing too, so it
    /// must be unable to fail. DataFusion computes casts of keys in such a projection.
    fn compute_below(&mut self, item: &ProjectionExpr) -> Option<(usize, usize)> {
        let (input, expression) = self.restate(&item.expr)?;
        let schema = self.inputs[input].schema();
        let may_fail = |part: &Expr| {
            let result = part.data_type(&schema)?;
            Ok(match (part.downcast_ref::<CastExpr>(), part.downcast_ref::<BinaryExpr>()) {
                (Some(cast), _) => !widens(&cast.expr().data_type(&schema)?, &result),
                (_, Some(binary)) => {
                    !(result.is_integer()
                        && matches!(
                            binary.op(),
                            Operator::Plus | Operator::Minus | Operator::Multiply
                        ))
                }
                _ => !part.is::<Column>() && !part.is::<Literal>(),
            })
        };
        if expression.exists(may_fail).ok()? {
            return None;
        }
        let kept = schema.fields().iter().enumerate().map(|(index, field)| {
            (Arc::new(Column::new(field.name(), index)) as Expr, field.name().clone())
        });
        let wider = ProjectionExec::try_new(
            kept.chain([(expression, item.alias.clone())]),
            Arc::clone(&self.inputs[input]),
        );
        self.inputs[input] = Arc::new(wider.ok()?);
        Some((input, schema.fields().len()))
    }

    fn restate(&self, key: &Expr) -> Option<(usize, Expr)> {
        let inputs: Vec<_> =
            collect_columns(key).iter().map(|column| self.output[column.index()].0).collect();
        let input = *inputs.first().filter(|first| inputs.iter().all(|input| input == *first))?;
        let schema = self.inputs[input].schema();
        let restated = Arc::clone(key).transform_up(|part| {
            Ok(match part.downcast_ref::<Column>().map(|column| self.output[column.index()].1) {
                Some(index) => Transformed::yes(Arc::new(Column::new(
                    schema.field(index).name(),
                    index,
                )) as Expr),
                None => Transformed::no(part),
            })
        });
        Some((input, restated.data().ok()?))
    }

    pub(super) fn expressions(&self) -> Vec<Expr> {
        let keys = self.on.iter().flatten().map(|(_, key)| key);
        keys.chain(self.filters.iter().map(|(filter, _)| filter)).cloned().collect()
    }

    pub(super) fn properties(&self, partitions: usize) -> PlanProperties {
        let boundedness = match self.inputs.iter().any(|input| input.boundedness().is_unbounded()) {
            true => Boundedness::Unbounded { requires_infinite_memory: false },
            false => Boundedness::Bounded,
        };
        let facts = EquivalenceProperties::new(Arc::clone(&self.schema));
        PlanProperties::new(
            facts,
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            boundedness,
        )
    }

    /// The `name=value` parts of a line of `EXPLAIN`.
    pub(super) fn explain(&self) -> Vec<String> {
        let on: Vec<_> = self
            .on
            .iter()
            .map(|[(a, left), (b, right)]| format!("({a}.{left}, {b}.{right})"))
            .collect();
        let filters = self.filters.iter().map(|(filter, _)| format!("filter={filter}"));
        [format!("inputs={}", self.inputs.len()), format!("on=[{}]", on.join(", "))]
            .into_iter()
            .chain(filters)
            .collect()
    }

    pub(super) fn prepare(
        &self,
        exec: &EarlyJoinExec,
        context: &Arc<TaskContext>,
    ) -> Result<Start> {
        let keyed = |(number, input): (usize, &Plan)| {
            Keyed::new(
                &input.schema(),
                self.on.iter().flatten().filter(|(of, _)| *of == number).map(|(_, key)| key),
            )
        };
        let keyed: Vec<_> = self.inputs.iter().enumerate().map(keyed).collect::<Result<_>>()?;
        let mut builder = MultiJoin::builder(keyed.iter().map(|keyed| Arc::clone(&keyed.schema)))
            .algorithm(exec.algorithm)
            .projection(self.output.clone())
            .batch_rows(context.session_config().batch_size())
            .memory_pool(PoolShare::register(
                context.memory_pool(),
                context.session_config().target_partitions(),
            ))
            .spill_store(ManagedDisk::of(context));
        let mut used = vec![0; keyed.len()];
        for keys in &self.on {
            let [a, b] = keys.each_ref().map(|&(input, _)| {
                used[input] += 1;
                (input, keyed[input].keys[used[input] - 1])
            });
            builder = builder.on(a, b);
        }
        for (filter, columns) in &self.filters {
            builder = builder.residual(residual(
                columns.clone(),
                Arc::new(self.schema_of(columns)),
                Arc::clone(filter),
            ));
        }
        let core = builder.build().map_err(from_core)?;
        exec.metrics.add(core.metrics());
        let input = |(input, keyed): (&Plan, &Keyed)| {
            Ok(keyed.adapt(merged(input, context)?).map_err(shared))
        };
        let inputs: Vec<_> = self.inputs.iter().zip(&keyed).map(input).collect::<Result<_>>()?;
        Ok(Box::new(move || Ok(vec![core.stream(inputs)?])))
    }

    /// The schema that a filter on these columns reads.
    pub fn schema_of(&self, columns: &[(usize, usize)]) -> Schema {
        Schema::new(
            columns
                .iter()
                .map(|&(input, index)| self.inputs[input].schema().field(index).clone())
                .collect::<Vec<_>>(),
        )
    }
}
