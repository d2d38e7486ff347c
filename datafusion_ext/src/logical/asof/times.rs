//! Turns the times that the ASOF operator cannot take into ones that pick the same matches: text,
//! and nanoseconds beside a coarser unit, whose range no one type holds.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{JoinType, ScalarValue, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Union, cast, lit};
use earlyjoin::Direction;

use super::condition::Condition;
use crate::compat::comparisons::operands::as_nanoseconds;
use crate::expr::logical::{case, named};
use crate::expr::types::value_type;
use crate::logical::shared_table::{SharingPolicy, provider};
use crate::operators::time::event_time::EventTimeTable;
use crate::plan::logical::{
    Node, aggregate, any_node, columns, join, new_column, numbered, project,
};

/// One input of the join.
pub(super) struct Timed {
    pub rows: Node,
    pub time: Expr,
}

pub(super) fn measurable(
    [mut left, mut right]: [Timed; 2],
    condition: &Condition,
    sharing: SharingPolicy,
) -> Result<[Timed; 2]> {
    let data_type = left.time.get_type(left.rows.schema())?;
    if value_type(&data_type).is_string() {
        if condition.direction == Direction::Nearest || condition.tolerance.is_some() {
            return plan_err!("text has no distance; cast it to a timestamp or a number");
        }
        return ranked([left, right], sharing);
    }
    if let (Some(at), Some(other)) = (as_nanoseconds(&left.time), as_nanoseconds(&right.time)) {
        let has_event_time = |input: &Timed| {
            any_node(&input.rows, |node| provider::<EventTimeTable>(node).is_some())
        };
        [left.time, right.time] = if has_event_time(&left) || has_event_time(&right) {
            // The watermark of a time is known only through a cast.
            let in_nanos = DataType::Timestamp(TimeUnit::Nanosecond, None);
            [at, other].map(|(time, _)| cast(time.clone(), in_nanos.clone()))
        } else if other.1 > 1 && condition.tolerance.is_none() {
            in_quarters(at.0, other.0, other.1)
        } else {
            [at, other].map(|(time, unit)| saturated(time, unit, condition.tolerance.is_some()))
        };
    }
    Ok([left, right])
}

fn ticks(time: &Expr) -> Expr {
    cast(time.clone(), DataType::Int64)
}

/// `time`, in units of so many nanoseconds, as a timestamp in nanoseconds. One that is out of range
/// becomes the first or the last, or null if it `is_too_far` to match.
fn saturated(time: &Expr, unit: i64, is_too_far: bool) -> Expr {
    let last = i64::MAX / unit;
    let end = |nanos: i64| lit(ScalarValue::Int64((!is_too_far).then_some(nanos)));
    let ends = vec![
        (ticks(time).gt(lit(last)), end(i64::MAX)),
        (ticks(time).lt(lit(-last)), end(i64::MIN)),
    ];
    let nanos = if unit == 1 { ticks(time) } else { case(ends, Some(ticks(time) * lit(unit))) };
    cast(nanos, DataType::Timestamp(TimeUnit::Nanosecond, None))
}

/// Both times in quarters of the `unit` of the `coarse` one. All that matters of a `fine` time is
/// whether it lies on a tick, or before, on or after the middle between two.
fn in_quarters(fine: &Expr, coarse: &Expr, unit: i64) -> [Expr; 2] {
    const LAST: i64 = i64::MAX / 4;
    let half = unit / 2;
    let rest = ticks(fine) % lit(half);
    let sign = vec![(rest.clone().gt(lit(0_i64)), lit(1_i64)), (rest.lt(lit(0_i64)), lit(-1_i64))];
    let fine = ticks(fine) / lit(half) * lit(2_i64) + case(sign, Some(lit(0_i64)));
    let ends =
        vec![(ticks(coarse).gt(lit(LAST)), lit(LAST)), (ticks(coarse).lt(lit(-LAST)), lit(-LAST))];
    [fine, case(ends, Some(ticks(coarse))) * lit(4_i64)]
}

/// Both inputs, with the place of each time among all their distinct times.
fn ranked(inputs: [Timed; 2], sharing: SharingPolicy) -> Result<[Timed; 2]> {
    let [left, right] = inputs
        .map(|input| sharing.reusable(input.rows).map(|rows| Timed { rows, time: input.time }));
    let inputs = [left?, right?];
    let schemas = inputs.each_ref().map(|input| input.rows.schema().as_ref());
    let times = inputs
        .iter()
        .map(|input| project(Arc::clone(&input.rows), vec![input.time.clone().alias("time")]));
    let times = Union::try_new_with_loose_types(times.collect::<Result<_>>()?)?;
    let time = columns(&times.schema).swap_remove(0);
    let distinct = aggregate(Arc::new(LogicalPlan::Union(times)), vec![time.clone()], Vec::new())?;
    let (ranks, rank) =
        numbered(distinct, "rank", Vec::new(), vec![time.clone().sort(true, false)])?;
    let ranks = sharing.reusable(ranks)?;

    let with_rank = |input: &Timed, side: &str| -> Result<Timed> {
        let own_time = new_column(&format!("{side}_time"), &schemas);
        let own_rank = new_column(&format!("{side}_rank"), &schemas);
        let values = vec![named(time.clone(), &own_time), named(rank.clone(), &own_rank)];
        let ranks = project(Arc::clone(&ranks), values)?;
        let on = input.time.clone().eq(Expr::Column(own_time));
        let rows = join(Arc::clone(&input.rows), JoinType::Left, ranks, vec![on])?;
        Ok(Timed { rows, time: Expr::Column(own_rank) })
    };
    Ok([with_rank(&inputs[0], "left")?, with_rank(&inputs[1], "right")?])
}
