//! Moves the first phase of an aggregate below joins, where that leaves them fewer rows.
//!
//! The first phase turns rows into *states*, and the second merges the states of each group. If the
//! arguments all come from one input of a join, that input can be grouped by the columns which the
//! plan above it reads. Each state then finds the partners that each of its rows would have found,
//! and is merged once for each of them (Yan and Larson's eager aggregation, VLDB 1995).

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{HashSet, JoinType, ScalarValue};
use datafusion::error::Result;
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use super::cardinality::Cardinalities;
use super::expression::{columns_of, has_plain_equality, is_movable, substitute};
use super::graph::{Set, is_subset};
use super::rebuild::{Built, Columns, Rebuilder};
use super::statistics::{ColumnEstimate, Estimator, combinations};
use crate::{Expr, Plan};

/// Below this many rows there is nothing to gain.
const FEWEST_ROWS: f64 = 20_000.0;

/// The gain must be this many times the cost, since both are guesses.
const MARGIN: f64 = 1.5;

/// The cost of finding a row's group, in probes of a small table: for the row, and for a byte of
/// its keys.
const GROUPING: (f64, f64) = (2.0, 1.0 / 6.0);

/// `plan`, if it is a first phase with functions whose states can be merged in any order.
pub(super) fn first_phase(plan: &Plan) -> Option<&AggregateExec> {
    let aggregate = plan.downcast_ref::<AggregateExec>()?;
    let is_mergeable = |function: &Arc<AggregateFunctionExpr>| {
        matches!(function.fun().name(), "sum" | "count" | "avg" | "min" | "max")
            && !function.is_distinct()
            && function.order_bys().is_empty()
    };
    let is_eligible = *aggregate.mode() == AggregateMode::Partial
        && aggregate.limit_options().is_none()
        && aggregate.aggr_expr().iter().all(is_mergeable)
        && aggregate.group_expr().expr().iter().all(|(key, _)| is_movable(key));
    is_eligible.then_some(aggregate)
}

fn grouping_cost(keys: &[ColumnEstimate]) -> f64 {
    let width: f64 = keys.iter().map(|key| key.width).sum();
    if keys.is_empty() { 0.0 } else { GROUPING.0 + GROUPING.1 * width }
}

/// A first phase above the join of `set`. Its expressions are over the columns of the graph.
pub(super) struct EarlyAggregate<'a> {
    pub set: Set,
    original: &'a AggregateExec,
    keys: Vec<Expr>,
    arguments: Vec<Vec<Expr>>,
    filters: Vec<Option<Expr>>,
    /// The columns of the states get the numbers after those of the graph.
    states: Range<usize>,
}

impl<'a> EarlyAggregate<'a> {
    /// The best place for `original`, whose input is the graph of `joins`, unless that is the top.
    pub fn find(
        original: &'a AggregateExec,
        joins: &Rebuilder,
        cardinalities: &Cardinalities,
    ) -> Result<Option<Self>> {
        let graph = joins.graph;
        let resolve =
            |value: &Expr| substitute(value, |index| Ok(Arc::clone(&graph.output[index])));
        let keys = original.group_expr().expr().iter().map(|(key, _)| resolve(key));
        let arguments =
            original.aggr_expr().iter().map(|f| f.expressions().iter().map(resolve).collect());
        let filters =
            original.filter_expr().iter().map(|filter| filter.as_ref().map(resolve).transpose());
        let state_columns = original.schema().fields().len() - original.group_expr().expr().len();
        let mut early = Self {
            set: graph.all(),
            original,
            keys: keys.collect::<Result<_>>()?,
            arguments: arguments.collect::<Result<_>>()?,
            filters: filters.collect::<Result<_>>()?,
            states: graph.owners.len()..graph.owners.len() + state_columns,
        };
        // They will meet rows that a join would have dropped.
        if early.inputs().any(|input| !is_movable(input) || graph.can_fail(input)) {
            return Ok(None);
        }
        let needs = early.inputs().fold(0, |set, input| set | graph.relations_of(input));

        let top_keys: Vec<_> = early.keys.iter().map(|key| cardinalities.values(key)).collect();
        let mut work_above = joins.steps[&early.set].rows * grouping_cost(&top_keys);
        let mut wanted: Columns = early.keys.iter().flat_map(columns_of).collect();
        let (mut set, mut best_gain) = (early.set, 0.0);
        while let Some(inputs) = joins.steps[&set].inputs {
            let attached = inputs.into_iter().find_map(|input| graph.attachment(input));
            let has_arguments =
                |input: &Set| is_subset(needs, *input) && graph.attachment(*input).is_none();
            let below = inputs
                .into_iter()
                .filter(has_arguments)
                .max_by_key(|input| joins.steps[input].rows as u64);
            let commutes = attached
                .is_none_or(|join| !matches!(join.join_type, JoinType::Inner | JoinType::Full));
            let Some(below) = below.filter(|_| commutes) else { break };
            let rows = joins.steps[&below].rows;
            work_above += rows + joins.steps[&set].output_cost();
            (wanted, set) = (joins.wanted_below(set, &wanted), below);

            let own = wanted.iter().filter(|&&column| set >> graph.owners[column] & 1 == 1);
            let own: Vec<_> = own.map(|&column| (column, graph.schema.field(column))).collect();
            let values = |(column, _): &(usize, _)| {
                cardinalities.values(&(Arc::new(Column::new("", *column)) as _))
            };
            let keys: Vec<_> = own.iter().map(values).collect();
            let cost = MARGIN * rows * grouping_cost(&keys);
            // Without a key there would be a state even for no rows.
            let can_group = !own.is_empty()
                && own.iter().all(|(_, field)| has_plain_equality(field.data_type()));
            if can_group && rows >= FEWEST_ROWS && work_above - cost > best_gain {
                let draws_per_group = rows / combinations(&keys, f64::MAX);
                let share_left = -(-draws_per_group).exp_m1() / draws_per_group;
                let gain = work_above * (1.0 - MARGIN * share_left) - cost;
                if gain > best_gain {
                    (early.set, best_gain) = (set, gain);
                }
            }
        }
        Ok((best_gain > 0.0).then_some(early))
    }

    fn inputs(&self) -> impl Iterator<Item = &Expr> {
        self.arguments.iter().flatten().chain(self.filters.iter().flatten())
    }

    /// What the original returned, with its names: the keys and the states.
    pub fn output(&self) -> Vec<Expr> {
        let states = self.states.clone().map(|column| Arc::new(Column::new("", column)) as Expr);
        self.keys.iter().cloned().chain(states).collect()
    }

    /// Groups by the `wanted` columns the rows that `build` makes with the columns it is asked for.
    pub fn above(
        &self,
        wanted: &Columns,
        build: impl FnOnce(&Columns) -> Result<Built>,
    ) -> Result<Built> {
        let rows =
            build(&wanted.iter().copied().chain(self.inputs().flat_map(columns_of)).collect())?;
        let schema = rows.plan.schema();
        let (mut keys, mut layout) = (Vec::new(), Vec::new());
        for (index, column) in
            rows.layout.iter().enumerate().filter(|(_, column)| wanted.contains(column))
        {
            let name = schema.field(index).name();
            keys.push((Arc::new(Column::new(name, index)) as Expr, name.clone()));
            layout.push(*column);
        }
        layout.extend(self.states.clone());

        let function = |(original, arguments): (&Arc<AggregateFunctionExpr>, &Vec<Expr>)| {
            let arguments =
                arguments.iter().map(|argument| rows.bind(argument)).collect::<Result<_>>()?;
            let builder = AggregateExprBuilder::new(Arc::new(original.fun().clone()), arguments);
            Ok(Arc::new(builder.schema(Arc::clone(&schema)).alias(original.name()).build()?))
        };
        let functions = self.original.aggr_expr().iter().zip(&self.arguments).map(function);
        let filters = self
            .filters
            .iter()
            .map(|filter| filter.as_ref().map(|test| rows.bind(test)).transpose());
        let aggregate = AggregateExec::try_new(
            AggregateMode::Partial,
            PhysicalGroupBy::new_single(keys),
            functions.collect::<Result<_>>()?,
            filters.collect::<Result<_>>()?,
            Arc::clone(&rows.plan),
            Arc::clone(&schema),
        )?;
        Ok(Built { plan: Arc::new(aggregate), layout })
    }
}

/// A first phase with grouping sets looks each row up once for each set. If the rows have few
/// combinations of all the keys, it is cheaper to group by those, and to make the sets of the states.
pub(super) fn group_once_for_all_sets(
    original: &AggregateExec,
    estimator: &Estimator,
) -> Result<Option<Plan>> {
    let (sets, input, schema) =
        (original.group_expr(), original.input(), original.input().schema());
    let is_plain = |(key, _): &(Expr, String)| {
        key.data_type(&schema).is_ok_and(|key| has_plain_equality(&key))
    };
    let rows = estimator.estimated_rows(input).unwrap_or(0.0);
    if sets.groups().len() < 2
        || sets.expr().is_empty()
        || rows < FEWEST_ROWS
        || !sets.expr().iter().all(is_plain)
    {
        return Ok(None);
    }
    let phase = |mode, keys, input: Plan| -> Result<Plan> {
        let functions = original.aggr_expr().to_vec();
        let filters = match mode {
            AggregateMode::Partial => original.filter_expr().to_vec(),
            _ => vec![None; functions.len()],
        };
        Ok(Arc::new(AggregateExec::try_new(
            mode,
            keys,
            functions,
            filters,
            input,
            original.input_schema(),
        )?))
    };
    let finest = phase(
        AggregateMode::Partial,
        PhysicalGroupBy::new_single(sets.expr().to_vec()),
        Arc::clone(input),
    )?;
    let (groups, count) = (estimator.estimate(&finest).rows, sets.groups().len() as f64);
    if MARGIN * (rows + groups * count) > rows * count {
        return Ok(None);
    }

    // DataFusion cannot merge states into a set without keys, so every set gets a constant for a
    // first key. That leaves the numbers of distinct sets as they are, if their type has a bit to
    // spare. The states are expected after a column for each key and one for that number.
    let constant = |value: Option<u8>| (lit(ScalarValue::UInt8(value)), String::from("constant"));
    let mut columns = columns_with_names(&finest.schema());
    let keys = [&[constant(Some(0))], &columns[..sets.expr().len()]].concat();
    columns.splice(sets.expr().len()..sets.expr().len(), [constant(Some(0)), constant(Some(0))]);
    let nulls = [&[constant(None)], sets.null_expr()].concat();
    let left_out = sets.groups().iter().map(|set| [&[false], &set[..]].concat()).collect();
    let states = Arc::new(ProjectionExec::try_new(columns, finest)?);
    let merged = phase(
        AggregateMode::PartialReduce,
        PhysicalGroupBy::new(keys, nulls, left_out, true),
        states,
    )?;
    let merged: Plan = Arc::new(ProjectionExec::try_new(
        columns_with_names(&merged.schema()).split_off(1),
        merged,
    )?);
    let has_duplicates = sets.groups().iter().collect::<HashSet<_>>().len() < sets.groups().len();
    if has_duplicates || !super::may_replace(&original.schema(), &merged.schema()) {
        return Ok(None);
    }
    // The set without keys has a row even if the input has none, which only a first phase makes.
    let totals = phase(AggregateMode::Partial, sets.clone(), Arc::new(EmptyExec::new(schema)))?;
    Ok(Some(UnionExec::try_new(vec![merged, totals])?))
}

fn columns_with_names(schema: &Schema) -> Vec<(Expr, String)> {
    let names = schema.fields().iter().map(|field| field.name()).enumerate();
    names.map(|(index, name)| (Arc::new(Column::new(name, index)) as Expr, name.clone())).collect()
}
