//! Groups both inputs of an inner join whose keys repeat on both sides.
//!
//! Each function is computed on the input that has its arguments, and both inputs count their rows.
//! A pair of groups then stands for all pairs of their rows. So a count or a sum of one input is
//! multiplied by the rows of the other, and a least or greatest value stays as it is.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::error::Result;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, lit};

use super::{EarlyAggregate, Function, MARGIN, Placement, Top, column, grouping};
use crate::Expr;
use crate::expr::physical::columns_of;
use crate::optimizer::order::graph::is_subset;

impl Top<'_> {
    pub(super) fn on_both_inputs(&self) -> Result<Option<Placement>> {
        let joins = self.joins;
        let graph = self.joins.graph;
        let step = &joins.steps[&graph.all()];
        let Some(sets) =
            step.inputs.filter(|s| s.iter().all(|&set| graph.attachment(set).is_none()))
        else {
            return Ok(None);
        };
        let wanted =
            joins.wanted_below(graph.all(), &self.keys.iter().flat_map(columns_of).collect());
        let groupings = sets
            .map(|set| grouping(graph, self.cardinalities, set, joins.steps[&set].rows, &wanted));
        let [Some(left), Some(right)] = groupings else { return Ok(None) };
        let work_above = self.cost + step.output_cost();
        let gain = work_above * (1.0 - MARGIN * left.0 * right.0) - left.1 - right.1;
        if gain <= 0.0 {
            return Ok(None);
        }

        // The first state of each input is its count of rows.
        let mut functions = [vec![row_count()?], vec![row_count()?]];
        let mut next = [1, 1];
        let mut states = Vec::new();
        for function in &self.functions {
            let Some(input) = sets.iter().position(|&set| is_subset(function.needs(graph), set))
            else {
                return Ok(None);
            };
            let adds_up = !matches!(function.original.fun().name(), "min" | "max");
            for field in function.original.state_fields()? {
                states.push((input, next[input], adds_up.then(|| field.data_type().clone())));
                next[input] += 1;
            }
            functions[input].push(function.clone());
        }
        let first = [graph.owners.len(), graph.owners.len() + next[0]];
        let state = |(input, number, added): (usize, usize, Option<DataType>)| {
            let state = column(first[input] + number);
            let rows = column(first[1 - input]);
            added.map_or(Some(Arc::clone(&state)), |data_type| times(state, rows, data_type))
        };
        let output = self.keys.iter().cloned().map(Some).chain(states.into_iter().map(state));
        let Some(output) = output.collect() else { return Ok(None) };
        let aggregate = |(input, functions): (usize, _)| {
            let states = first[input]..first[input] + next[input];
            EarlyAggregate { set: sets[input], functions, states }
        };
        let aggregates = functions.into_iter().enumerate().map(aggregate).collect();
        Ok(Some(Placement { aggregates, output, gain }))
    }
}

fn row_count() -> Result<Function> {
    let arguments = vec![lit(1_i64)];
    let count = AggregateExprBuilder::new(count_udaf(), arguments.clone());
    let original = Arc::new(count.schema(Arc::new(Schema::empty())).alias("rows").build()?);
    Ok(Function { original, arguments, filter: None })
}

/// `state` added up `rows` times, if its type can be multiplied. Integers wrap, as their sums do.
fn times(state: Expr, rows: Expr, data_type: DataType) -> Option<Expr> {
    let cast = |value, to| Arc::new(CastExpr::new(value, to, None)) as Expr;
    let product = |factor| Arc::new(BinaryExpr::new(state, Operator::Multiply, factor)) as Expr;
    match data_type {
        DataType::Int64 => Some(product(rows)),
        DataType::UInt64 | DataType::Float64 => Some(product(cast(rows, data_type))),
        DataType::Decimal128(..) => {
            Some(cast(product(cast(rows, DataType::Decimal128(19, 0))), data_type))
        }
        _ => None,
    }
}
