//! Moves the first phase of an aggregate below joins, where that leaves them fewer rows.
//!
//! The first phase turns rows into *states*, and the second merges the states of each group. If the
//! arguments all come from one input of a join, that input can be grouped by the columns which the
//! plan above it reads. Each state then finds the partners that each of its rows would have found,
//! and is merged once for each of them (Yan and Larson's eager aggregation, VLDB 1995).

mod both_inputs;
pub(crate) mod grouping_sets;

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};

use super::{Built, Columns, Rebuilder};
use crate::expr::physical::{columns_of, is_movable, substitute};
use crate::expr::types::has_plain_equality;
use crate::optimizer::order::estimate::column::{ColumnEstimate, combinations};
use crate::optimizer::order::graph::{Graph, Set, is_subset};
use crate::optimizer::order::statistics::cardinality::Cardinalities;
use crate::{Expr, Plan};

/// Below this many rows there is nothing to gain.
const FEWEST_ROWS: f64 = 20_000.0;

/// The gain must be this many times the cost, since both are guesses.
const MARGIN: f64 = 1.5;

/// The cost of finding a row's group, in probes of a small table: for the row, and for a byte of
/// its keys.
const GROUPING: (f64, f64) = (2.0, 1.0 / 6.0);

/// `plan`, if it is a first phase with functions whose states can be merged in any order.
pub(crate) fn first_phase(plan: &Plan) -> Option<&AggregateExec> {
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

/// The share of `rows` that is left after grouping by those of the `wanted` columns that `set` has,
/// and the cost of that. There is none if they cannot be grouped, or are too few.
fn grouping(
    graph: &Graph,
    cardinalities: &Cardinalities,
    set: Set,
    rows: f64,
    wanted: &Columns,
) -> Option<(f64, f64)> {
    let own: Vec<_> =
        wanted.iter().filter(|&&column| set >> graph.owners[column] & 1 == 1).collect();
    let is_plain = |&&column: &&usize| has_plain_equality(graph.schema.field(column).data_type());
    // Without a key there would be a state even for no rows.
    if own.is_empty() || !own.iter().all(is_plain) || rows < FEWEST_ROWS {
        return None;
    }
    let values = |&number: &usize| cardinalities.values(&column(number));
    let keys: Vec<_> = own.into_iter().map(values).collect();
    let draws_per_group = rows / combinations(&keys, f64::MAX);
    Some((-(-draws_per_group).exp_m1() / draws_per_group, MARGIN * rows * grouping_cost(&keys)))
}

/// One function of an aggregate. Its expressions are over the columns of the graph.
#[derive(Clone)]
struct Function {
    original: Arc<AggregateFunctionExpr>,
    arguments: Vec<Expr>,
    filter: Option<Expr>,
}

impl Function {
    fn inputs(&self) -> impl Iterator<Item = &Expr> {
        self.arguments.iter().chain(&self.filter)
    }

    fn needs(&self, graph: &Graph) -> Set {
        self.inputs().fold(0, |set, input| set | graph.relations_of(input))
    }
}

/// A first phase above the join of `set`.
pub(crate) struct EarlyAggregate {
    pub set: Set,
    functions: Vec<Function>,
    /// The columns of the states get the numbers after those of the graph.
    states: Range<usize>,
}

/// The first phases that take the place of one at the top.
pub(crate) struct Placement {
    pub aggregates: Vec<EarlyAggregate>,
    /// What the original returned: the keys and the states.
    pub output: Vec<Expr>,
    gain: f64,
}

/// The aggregate at the top of a graph.
struct Top<'a> {
    original: &'a AggregateExec,
    keys: Vec<Expr>,
    functions: Vec<Function>,
    /// What finding the groups of its rows costs.
    cost: f64,
    joins: &'a Rebuilder<'a>,
    cardinalities: &'a Cardinalities<'a>,
}

/// The best place for `original`, whose input is the graph of `joins`, unless that is the top.
pub(crate) fn place(
    original: &AggregateExec,
    joins: &Rebuilder,
    cardinalities: &Cardinalities,
) -> Result<Option<Placement>> {
    let graph = joins.graph;
    let resolve = |value: &Expr| substitute(value, |index| Ok(Arc::clone(&graph.output[index])));
    let keys = original.group_expr().expr().iter().map(|(key, _)| resolve(key));
    let keys: Vec<_> = keys.collect::<Result<_>>()?;
    let function = |(original, filter): (&Arc<AggregateFunctionExpr>, &Option<Expr>)| {
        let arguments = original.expressions().iter().map(resolve).collect::<Result<_>>()?;
        let filter = filter.as_ref().map(resolve).transpose()?;
        Ok(Function { original: Arc::clone(original), arguments, filter })
    };
    let functions = original.aggr_expr().iter().zip(original.filter_expr()).map(function);
    let functions: Vec<_> = functions.collect::<Result<_>>()?;
    // They will meet rows that a join would have dropped.
    if functions
        .iter()
        .flat_map(Function::inputs)
        .any(|one| !is_movable(one) || graph.can_fail(one))
    {
        return Ok(None);
    }
    let estimates: Vec<_> = keys.iter().map(|key| cardinalities.values(key)).collect();
    let cost = joins.steps[&graph.all()].rows * grouping_cost(&estimates);
    let top = Top { original, keys, functions, cost, joins, cardinalities };
    let placements = top.on_one_input().into_iter().chain(top.on_both_inputs()?);
    Ok(placements.max_by(|a, b| a.gain.total_cmp(&b.gain)))
}

impl Top<'_> {
    fn on_one_input(&self) -> Option<Placement> {
        let joins = self.joins;
        let graph = self.joins.graph;
        let needs = self.functions.iter().fold(0, |set, function| set | function.needs(graph));
        let mut wanted: Columns = self.keys.iter().flat_map(columns_of).collect();
        let mut set = graph.all();
        let mut work_above = self.cost;
        let mut best = (graph.all(), 0.0);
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
            wanted = joins.wanted_below(set, &wanted);
            set = below;

            if let Some((share_left, cost)) =
                grouping(graph, self.cardinalities, set, rows, &wanted)
            {
                let gain = work_above * (1.0 - MARGIN * share_left) - cost;
                if gain > best.1 {
                    best = (set, gain);
                }
            }
        }
        let (set, gain) = best;
        let first = graph.owners.len();
        let states = first..first + self.original.schema().fields().len() - self.keys.len();
        let output = self.keys.iter().cloned().chain(states.clone().map(column)).collect();
        let aggregate = EarlyAggregate { set, functions: self.functions.clone(), states };
        (gain > 0.0).then(|| Placement { aggregates: vec![aggregate], output, gain })
    }
}

/// A column of the graph, or of the states.
fn column(number: usize) -> Expr {
    Arc::new(Column::new("", number))
}

impl EarlyAggregate {
    /// Groups by the `wanted` columns the rows that `build` makes with the columns it is asked for.
    pub fn above(
        &self,
        wanted: &Columns,
        build: impl FnOnce(&Columns) -> Result<Built>,
    ) -> Result<Built> {
        let inputs = self.functions.iter().flat_map(Function::inputs).flat_map(columns_of);
        let rows = build(&wanted.iter().copied().chain(inputs).collect())?;
        let schema = rows.plan.schema();
        let mut keys = Vec::new();
        let mut layout = Vec::new();
        for (index, column) in
            rows.layout.iter().enumerate().filter(|(_, column)| wanted.contains(column))
        {
            let name = schema.field(index).name();
            keys.push((Arc::new(Column::new(name, index)) as Expr, name.clone()));
            layout.push(*column);
        }
        layout.extend(self.states.clone());

        let function = |Function { original, arguments, .. }: &Function| {
            let arguments =
                arguments.iter().map(|argument| rows.bind(argument)).collect::<Result<_>>()?;
            let builder = AggregateExprBuilder::new(Arc::new(original.fun().clone()), arguments);
            Ok(Arc::new(builder.schema(Arc::clone(&schema)).alias(original.name()).build()?))
        };
        let functions = self.functions.iter().map(function);
        let filter = |one: &Function| one.filter.as_ref().map(|test| rows.bind(test)).transpose();
        let filters = self.functions.iter().map(filter);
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
