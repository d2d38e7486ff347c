//! A tree of inner equi-joins, folded into one join of many inputs.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use earlyjoin::MultiJoin;
use futures::FutureExt;

use super::EarlyJoinExec;
use super::filter::residual;
use super::keys::KeyedInput;
use super::spec::JoinSpec;
use crate::expr::types::cast_is_lossless;
use crate::host::launch::Start;
use crate::host::pacing::paced;
use crate::host::pool::PoolShare;
use crate::host::spill::ManagedDisk;
use crate::host::stream::{core_input, core_output, execute_partitions, from_core, spawn_worker};
use crate::plan::physical::without_exchange;
use crate::{Expr, Plan};

/// A larger tree becomes several joins.
const MAX_INPUTS: usize = 16;

/// A column of one input of a multiway join.
#[derive(Clone, Copy)]
pub struct InputColumn {
    /// The number of the input.
    pub input: usize,
    /// The position of the column in that input.
    pub index: usize,
}

/// A join key of one input of a multiway join.
#[derive(Clone)]
pub struct InputKey {
    /// The number of the input.
    pub input: usize,
    /// The key, over the columns of that input.
    pub expr: Expr,
}

impl PartialEq for InputKey {
    fn eq(&self, other: &Self) -> bool {
        self.input == other.input && self.expr.eq(&other.expr)
    }
}

/// A condition other than an equality of keys.
#[derive(Clone)]
pub struct MultiJoinFilter {
    /// The condition. Its column `i` is `columns[i]`.
    pub expr: Expr,
    /// The columns that it reads.
    pub columns: Vec<InputColumn>,
}

/// An inner equi-join of many inputs.
#[derive(Clone)]
#[allow(missing_docs)]
pub struct MultiJoinSpec {
    pub inputs: Vec<Plan>,
    /// Pairs of keys that must be equal.
    pub on: Vec<[InputKey; 2]>,
    pub filters: Vec<MultiJoinFilter>,
    /// Where each column of `schema` comes from.
    pub output: Vec<InputColumn>,
    pub schema: SchemaRef,
}

/// Columns in the form that the core takes.
fn core_columns(columns: &[InputColumn]) -> Vec<(usize, usize)> {
    columns.iter().map(|column| (column.input, column.index)).collect()
}

impl MultiJoinSpec {
    fn leaf(input: &Plan) -> Self {
        let columns = 0..input.schema().fields().len();
        Self {
            inputs: vec![Arc::clone(input)],
            on: Vec::new(),
            filters: Vec::new(),
            output: columns.map(|index| InputColumn { input: 0, index }).collect(),
            schema: input.schema(),
        }
    }

    /// `node` with as many joins below it as can be folded in, if it is an inner equi-join.
    pub(crate) fn of(node: &Plan) -> Option<Self> {
        Self::of_join(node, MAX_INPUTS)
    }

    fn of_join(node: &Plan, max_inputs: usize) -> Option<Self> {
        let join = JoinSpec::of(node).filter(|join| {
            max_inputs >= 2
                && join.join_type == JoinType::Inner
                && join.null_equality == NullEquality::NullEqualsNothing
                && !join.on.is_empty()
        })?;
        let (left_keys, right_keys): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        let (mut left, left_keys) = Self::with_keys(&join.inputs[0], left_keys, max_inputs - 1);
        let shift = left.inputs.len();
        let (mut right, mut right_keys) =
            Self::with_keys(&join.inputs[1], right_keys, max_inputs - shift);

        // The inputs of the right branch are numbered after those of the left.
        let keys = right.on.iter_mut().flatten().chain(&mut right_keys);
        keys.for_each(|key| key.input += shift);
        let columns = right.filters.iter_mut().flat_map(|filter| &mut filter.columns);
        columns.chain(&mut right.output).for_each(|column| column.input += shift);

        let origin = |column: &ColumnIndex| match column.side {
            JoinSide::Left => left.output[column.index],
            _ => right.output[column.index],
        };
        let output = join.output_columns().iter().map(origin).collect();
        let own_filter = join.filter.as_ref().map(|filter| MultiJoinFilter {
            expr: Arc::clone(filter.expression()),
            columns: filter.column_indices().iter().map(origin).collect(),
        });
        left.inputs.extend(right.inputs);
        left.on.extend(right.on);
        left.on.extend(left_keys.into_iter().zip(right_keys).map(<[InputKey; 2]>::from));
        left.filters.extend(right.filters.into_iter().chain(own_filter));
        Some(Self { output, schema: node.schema(), ..left })
    }

    /// Folds the joins in `node` if each of `keys` then reads a single input, and otherwise takes
    /// `node` as one input. Also returns `keys`, rewritten over the inputs of the result.
    fn with_keys(node: &Plan, keys: Vec<Expr>, max_inputs: usize) -> (Self, Vec<InputKey>) {
        let rewrite = |tree: Self| {
            let keys = keys.iter().map(|key| tree.over_one_input(key)).collect::<Option<_>>()?;
            Some((tree, keys))
        };
        let folded = Self::of_branch(node, max_inputs).and_then(rewrite);
        folded.unwrap_or_else(|| {
            (
                Self::leaf(&without_exchange(Arc::clone(node))),
                keys.into_iter().map(|expr| InputKey { input: 0, expr }).collect(),
            )
        })
    }

    /// Folds a join that may lie below exchanges and projections.
    fn of_branch(node: &Plan, max_inputs: usize) -> Option<Self> {
        let node =
            Some(without_exchange(Arc::clone(node))).filter(|node| node.fetch().is_none())?;
        let Some(projection) = node.downcast_ref::<ProjectionExec>() else {
            return Self::of_join(&node, max_inputs);
        };
        let mut tree = Self::of_branch(projection.input(), max_inputs)?;
        let mut output = Vec::new();
        for item in projection.expr() {
            output.push(match item.expr.downcast_ref::<Column>() {
                Some(column) => tree.output[column.index()],
                None => tree.compute_below(item)?,
            });
        }
        Some(Self { output, schema: node.schema(), ..tree })
    }

    /// Moves `item` from a projection between two joins, where DataFusion casts keys, down to the
    /// one input that it reads. There it also sees rows that match nothing, so it moves only if it
    /// cannot fail.
    fn compute_below(&mut self, item: &ProjectionExpr) -> Option<InputColumn> {
        let InputKey { input, expr: expression } = self.over_one_input(&item.expr)?;
        let schema = self.inputs[input].schema();
        let may_fail = |part: &Expr| {
            let result = part.data_type(&schema)?;
            Ok(match (part.downcast_ref::<CastExpr>(), part.downcast_ref::<BinaryExpr>()) {
                (Some(cast), _) => !cast_is_lossless(&cast.expr().data_type(&schema)?, &result),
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
        Some(InputColumn { input, index: schema.fields().len() })
    }

    /// Rewrites `key`, which reads the output, over the input that all its columns come from.
    fn over_one_input(&self, key: &Expr) -> Option<InputKey> {
        let inputs: Vec<_> =
            collect_columns(key).iter().map(|column| self.output[column.index()].input).collect();
        let input = *inputs.first().filter(|first| inputs.iter().all(|input| input == *first))?;
        let schema = self.inputs[input].schema();
        let rewritten = Arc::clone(key).transform_up(|part| {
            Ok(
                match part.downcast_ref::<Column>().map(|column| self.output[column.index()].index)
                {
                    Some(index) => Transformed::yes(Arc::new(Column::new(
                        schema.field(index).name(),
                        index,
                    )) as Expr),
                    None => Transformed::no(part),
                },
            )
        });
        Some(InputKey { input, expr: rewritten.data().ok()? })
    }

    pub(super) fn expressions(&self) -> Vec<Expr> {
        let keys = self.on.iter().flatten().map(|key| &key.expr);
        keys.chain(self.filters.iter().map(|filter| &filter.expr)).cloned().collect()
    }

    /// The `name=value` parts of a line of `EXPLAIN`.
    pub(super) fn explain(&self) -> Vec<String> {
        let on: Vec<_> = self
            .on
            .iter()
            .map(|[a, b]| format!("({}.{}, {}.{})", a.input, a.expr, b.input, b.expr))
            .collect();
        let filters = self.filters.iter().map(|filter| format!("filter={}", filter.expr));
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
            KeyedInput::new(
                &input.schema(),
                self.on.iter().flatten().filter(|key| key.input == number).map(|key| &key.expr),
            )
        };
        let keyed: Vec<_> = self.inputs.iter().enumerate().map(keyed).collect::<Result<_>>()?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut builder = MultiJoin::builder(keyed.iter().map(|keyed| Arc::clone(&keyed.schema)))
            .algorithm(exec.algorithm)
            .projection(core_columns(&self.output))
            .batch_rows(context.session_config().batch_size())
            .threads(exec.partitions.min(cores))
            .memory_pool(PoolShare::register(context.memory_pool(), exec.partitions))
            .spawner(spawn_worker)
            .spill_store(ManagedDisk::of(context));
        // The keys of each input lie in `keyed` in the order in which `on` mentions them.
        let mut used = vec![0; keyed.len()];
        for keys in &self.on {
            let [a, b] = keys.each_ref().map(|&InputKey { input, .. }| {
                used[input] += 1;
                (input, keyed[input].keys[used[input] - 1])
            });
            builder = builder.on(a, b);
        }
        for MultiJoinFilter { expr, columns } in &self.filters {
            builder = builder.residual(residual(
                core_columns(columns),
                Arc::new(self.schema_of(columns)),
                Arc::clone(expr),
            ));
        }
        let core = builder.build().map_err(from_core)?;
        exec.metrics.add(core.metrics());
        let input = |(input, keyed): (&Plan, &KeyedInput)| {
            let partitions = paced(input, execute_partitions(input, context)?).into_iter();
            Ok(partitions.map(|batches| core_input(keyed.adapt(batches))).collect::<Vec<_>>())
        };
        let inputs: Vec<_> = self.inputs.iter().zip(&keyed).map(input).collect::<Result<_>>()?;
        let outputs = exec.partitions;
        let start = async move {
            let streams = core.stream_partitions(inputs, outputs).map_err(from_core)?;
            Ok(streams.into_iter().map(core_output).collect())
        };
        Ok(start.boxed())
    }

    /// The schema that a filter on these columns reads.
    pub fn schema_of(&self, columns: &[InputColumn]) -> Schema {
        Schema::new(
            columns
                .iter()
                .map(|&InputColumn { input, index }| {
                    self.inputs[input].schema().field(index).clone()
                })
                .collect::<Vec<_>>(),
        )
    }
}
