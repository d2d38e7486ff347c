//! The groups that are in memory.
//!
//! A group's *state* is its keys and what its accumulators hold. States can be merged, so a table
//! may be emptied at any time, and the same group begun again.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::error::Result;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::GroupsAccumulatorAdapter;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use datafusion::physical_plan::aggregates::{
    AggregateExec, AggregateInputMode, aggregate_expressions, evaluate_group_by, evaluate_many,
};

use crate::Expr;

pub(super) struct GroupTable {
    aggregate: Arc<AggregateExec>,
    /// For each accumulator, what it takes from the input, and the number of columns in its state.
    arguments: Vec<Vec<Expr>>,
    state_widths: Vec<usize>,
    keys: Box<dyn GroupValues>,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    /// The group of each row of the last batch.
    groups: Vec<usize>,
}

fn accumulator(function: &Arc<AggregateFunctionExpr>) -> Result<Box<dyn GroupsAccumulator>> {
    if function.groups_accumulator_supported() {
        return function.create_groups_accumulator();
    }
    let function = Arc::clone(function);
    Ok(Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator())))
}

impl GroupTable {
    pub fn new(aggregate: &Arc<AggregateExec>) -> Result<Self> {
        let functions = aggregate.aggr_expr();
        let grouping = aggregate.group_expr();
        let state_widths = functions.iter().map(|function| Ok(function.state_fields()?.len()));
        let key_schema = grouping.group_schema(&aggregate.input().schema())?;
        Ok(Self {
            arguments: aggregate_expressions(
                functions,
                aggregate.mode(),
                grouping.num_group_exprs(),
            )?,
            state_widths: state_widths.collect::<Result<_>>()?,
            keys: new_group_values(key_schema, &GroupOrdering::None)?,
            accumulators: functions.iter().map(accumulator).collect::<Result<_>>()?,
            groups: Vec::new(),
            aggregate: Arc::clone(aggregate),
        })
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn bytes(&self) -> usize {
        self.keys.size()
            + self.accumulators.iter().map(|accumulator| accumulator.size()).sum::<usize>()
    }

    fn takes_states(&self) -> bool {
        self.aggregate.mode().input_mode() == AggregateInputMode::Partial
    }

    /// For each accumulator, the rows of `batch` that its `FILTER` lets through.
    fn filters(&self, batch: &RecordBatch) -> Result<Vec<Option<BooleanArray>>> {
        let evaluate = |filter: &Expr| {
            Ok(filter.evaluate(batch)?.into_array(batch.num_rows())?.as_boolean().clone())
        };
        let filters = self.aggregate.filter_expr().iter();
        filters
            .map(|filter| {
                filter.as_ref().filter(|_| !self.takes_states()).map(evaluate).transpose()
            })
            .collect()
    }

    /// Adds a batch of the aggregate's input.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        let arguments = evaluate_many(&self.arguments, batch)?;
        let filters = self.filters(batch)?;
        let merges = self.takes_states();
        for keys in evaluate_group_by(self.aggregate.group_expr(), batch)? {
            self.keys.intern(&keys, &mut self.groups)?;
            let groups = &self.groups;
            let count = self.keys.len();
            for (index, accumulator) in self.accumulators.iter_mut().enumerate() {
                match merges {
                    true => accumulator.merge_batch(&arguments[index], groups, count)?,
                    false => accumulator.update_batch(
                        &arguments[index],
                        groups,
                        filters[index].as_ref(),
                        count,
                    )?,
                }
            }
        }
        Ok(())
    }

    /// The states of a batch of the input, as if each row were alone in its group. Not for
    /// grouping sets, which make several groups of a row.
    pub fn states_of(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let arguments = evaluate_many(&self.arguments, batch)?;
        let filters = self.filters(batch)?;
        let mut columns = evaluate_group_by(self.aggregate.group_expr(), batch)?.swap_remove(0);
        for ((accumulator, arguments), filter) in
            self.accumulators.iter().zip(arguments).zip(filters)
        {
            columns.extend(match self.takes_states() {
                true => arguments,
                false => accumulator.convert_to_state(&arguments, filter.as_ref())?,
            });
        }
        Ok(columns)
    }

    pub fn merge(&mut self, states: &[ArrayRef]) -> Result<()> {
        let (keys, mut rest) = states.split_at(self.aggregate.group_expr().num_group_exprs());
        self.keys.intern(keys, &mut self.groups)?;
        for (accumulator, &width) in self.accumulators.iter_mut().zip(&self.state_widths) {
            accumulator.merge_batch(&rest[..width], &self.groups, self.keys.len())?;
            rest = &rest[width..];
        }
        Ok(())
    }

    /// Empties the table, and returns the states of its groups or their final values.
    pub fn take(&mut self, as_states: bool) -> Result<Vec<ArrayRef>> {
        let mut full = std::mem::replace(self, Self::new(&self.aggregate)?);
        let mut columns = full.keys.emit(EmitTo::All)?;
        drop(full.keys);
        for mut accumulator in full.accumulators {
            match as_states {
                true => columns.extend(accumulator.state(EmitTo::All)?),
                false => columns.push(accumulator.evaluate(EmitTo::All)?),
            }
        }
        Ok(columns)
    }
}
