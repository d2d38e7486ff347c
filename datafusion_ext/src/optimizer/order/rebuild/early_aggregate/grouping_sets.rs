//! Groups rows once for all the grouping sets of an aggregate.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{HashSet, ScalarValue};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use super::{FEWEST_ROWS, MARGIN};
use crate::expr::types::has_plain_equality;
use crate::optimizer::order::may_replace;
use crate::optimizer::order::statistics::Estimator;
use crate::{Expr, Plan};

/// A first phase with grouping sets looks each row up once for each set. If the rows have few
/// combinations of all the keys, it is cheaper to group by those, and to make the sets of the states.
pub(crate) fn group_once_for_all_sets(
    original: &AggregateExec,
    estimator: &Estimator,
) -> Result<Option<Plan>> {
    let sets = original.group_expr();
    let input = original.input();
    let schema = original.input().schema();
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
    let groups = estimator.estimate(&finest).rows;
    let count = sets.groups().len() as f64;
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
    if has_duplicates || !may_replace(&original.schema(), &merged.schema()) {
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
