//! The share of rows that a predicate keeps: counted on a small table, worked out from bounds, tried
//! on a sample, or guessed, whichever is possible first.

use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::compute::prep_null_mask_filter;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CastExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, NotExpr,
};
use datafusion::physical_expr::split_conjunction;

use crate::Expr;
use crate::expr::physical::{columns_of, is_self_contained, literal, number, substitute};
use crate::optimizer::order::estimate::column::ColumnEstimate;
use crate::optimizer::order::estimate::sample::Extent;

/// The guesses for an equality or a pattern, and for any other condition.
const EQUALITY: f64 = 0.05;
const OTHER: f64 = 1.0 / 3.0;

/// Below this many levels of `AND`, `OR` and `NOT`, a condition is only guessed at.
const DEEPEST: usize = 8;

/// Returns the share of rows that pass `predicate`, and makes `columns` describe those rows.
pub(super) fn apply(predicate: &Expr, columns: &mut [ColumnEstimate]) -> f64 {
    conjunction(predicate, columns, 0)
}

fn conjunction(predicate: &Expr, columns: &mut [ColumnEstimate], depth: usize) -> f64 {
    if depth > DEEPEST {
        return OTHER;
    }
    let share = |conjunct| {
        let counted = on_sample(conjunct, columns, Extent::Whole);
        let bounded = from_bounds(conjunct, columns);
        let share = counted.or(bounded).or_else(|| on_sample(conjunct, columns, Extent::Blocks));
        let share = share.unwrap_or_else(|| guess(conjunct, columns, depth));
        if let Some((index, values)) = listed_values(conjunct) {
            let column = &mut columns[index];
            column.domain = column.domain.min(values);
            column.is_counted = true;
            column.bounds = column.bounds.filter(|bounds| bounds.capacity() <= values);
            column.nulls = 0.0;
        }
        share.clamp(0.0, 1.0)
    };
    split_conjunction(predicate).into_iter().map(share).product()
}

/// The column that `expression` is, in a type whose numbers mean the same.
fn column_in(expression: &Expr) -> Option<usize> {
    let cast = expression.downcast_ref::<CastExpr>().filter(|cast| !cast.cast_type().is_temporal());
    cast.map_or(expression, CastExpr::expr).downcast_ref::<Column>().map(Column::index)
}

/// `column operator value`, whichever way round it was written.
fn comparison(condition: &Expr) -> Option<(usize, Operator, &ScalarValue)> {
    let binary = condition.downcast_ref::<BinaryExpr>()?;
    match literal(binary.right()) {
        Some(value) => Some((column_in(binary.left())?, *binary.op(), value)),
        None => Some((column_in(binary.right())?, binary.op().swap()?, literal(binary.left())?)),
    }
}

/// The column that `condition` confines to a list of values, and their number.
fn listed_values(condition: &Expr) -> Option<(usize, f64)> {
    match condition.downcast_ref::<InListExpr>() {
        Some(list) if list.negated() => None,
        Some(list) => Some((column_in(list.expr())?, list.len().max(1) as f64)),
        None => match comparison(condition)? {
            (column, Operator::Eq, _) => Some((column, 1.0)),
            _ => None,
        },
    }
}

fn from_bounds(condition: &Expr, columns: &mut [ColumnEstimate]) -> Option<f64> {
    if let Some(test) = condition.downcast_ref::<IsNotNullExpr>() {
        return Some(1.0 - std::mem::take(&mut columns[column_in(test.arg())?].nulls));
    }
    if let Some(test) = condition.downcast_ref::<IsNullExpr>() {
        return Some(std::mem::replace(&mut columns[column_in(test.arg())?].nulls, 1.0).max(0.01));
    }
    let (index, operator, value) = comparison(condition)?;
    let column = &mut columns[index];
    let bounds = column.bounds?;
    let value = number(value)?;
    let (low, high) = match operator {
        Operator::Eq => (value, value),
        Operator::Lt => (f64::MIN, value - bounds.step),
        Operator::LtEq => (f64::MIN, value),
        Operator::Gt => (value + bounds.step, f64::MAX),
        Operator::GtEq => (value, f64::MAX),
        _ => return None,
    };
    let share = bounds.intersect(low, high).map_or(0.0, |part| column.narrow(part));
    Some(share * (1.0 - std::mem::take(&mut column.nulls)))
}

/// Evaluates a condition on the columns of one table, among the rows that earlier ones have left.
fn on_sample(condition: &Expr, columns: &mut [ColumnEstimate], extent: Extent) -> Option<f64> {
    let mut used = columns_of(condition);
    used.sort_unstable();
    used.dedup();
    let source = columns[*used.first()?].source.id;
    let origin = |&index: &usize| {
        let column = &columns[index];
        column.origin.as_ref().filter(|origin| origin.is_verbatim && column.source.id == source)
    };
    let origins: Vec<_> = used.iter().map(origin).collect::<Option<_>>()?;
    if !is_self_contained(condition) {
        return None;
    }
    let values =
        origins.iter().map(|origin| Some(("", origin.sample.values(origin.column, extent)?)));
    let batch = RecordBatch::try_from_iter(values.collect::<Option<Vec<_>>>()?).ok()?;
    let position = |index| used.partition_point(|&other| other < index);
    let condition = substitute(condition, |index| Ok(Arc::new(Column::new("", position(index)))));
    let passed = condition.ok()?.evaluate(&batch).ok()?.into_array(batch.num_rows()).ok()?;
    let mut passed = passed.as_boolean_opt()?.clone();
    if passed.null_count() > 0 {
        passed = prep_null_mask_filter(&passed);
    }

    let mut tried = passed.len();
    if let Some((earlier_extent, earlier)) = &origins[0].selection
        && *earlier_extent == extent
        && earlier.len() == passed.len()
    {
        tried = earlier.true_count();
        passed = BooleanArray::new(passed.values() & earlier.values(), None);
    }
    let tried = tried.max(1) as f64;
    let kept = passed.true_count() as f64;
    if kept == 0.0 {
        // Rows that pass may lie together, outside the blocks.
        return Some(if extent == Extent::Whole { 0.5 / tried } else { (0.01 / tried).sqrt() });
    }
    let same_table = columns.iter_mut().filter(|column| column.source.id == source);
    for origin in same_table.filter_map(|column| column.origin.as_mut()) {
        if extent == Extent::Whole || !matches!(origin.selection, Some((Extent::Whole, _))) {
            origin.selection = Some((extent, passed.clone()));
        }
    }
    Some(kept / tried)
}

fn guess(condition: &Expr, columns: &[ColumnEstimate], depth: usize) -> f64 {
    let share_of = |part| conjunction(part, &mut columns.to_vec(), depth + 1);
    let negated = |is_negated, share: f64| if is_negated { 1.0 - share } else { share };
    let one_value = |expression: &Expr| match column_in(expression).map(|index| &columns[index]) {
        Some(column) if column.is_counted || column.bounds.is_some() => 1.0 / column.domain,
        Some(column) => EQUALITY.max(1.0 / column.domain),
        None => EQUALITY,
    };
    if let Some(not) = condition.downcast_ref::<NotExpr>() {
        return (1.0 - share_of(not.arg())).max(EQUALITY);
    }
    if let Some(like) = condition.downcast_ref::<LikeExpr>() {
        return negated(like.negated(), EQUALITY);
    }
    if let Some(list) = condition.downcast_ref::<InListExpr>() {
        return negated(list.negated(), (one_value(list.expr()) * list.len() as f64).min(0.9));
    }
    if let Some(value) = literal(condition) {
        return f64::from(*value == ScalarValue::Boolean(Some(true)));
    }
    let Some(binary) = condition.downcast_ref::<BinaryExpr>() else { return 0.5 };
    let equal = || match (column_in(binary.left()), column_in(binary.right())) {
        (Some(a), Some(b)) if columns[a].source.id != columns[b].source.id => {
            columns[a].match_probability(&columns[b], false)
        }
        (Some(_), Some(_)) => EQUALITY,
        (None, Some(_)) => one_value(binary.right()),
        _ => one_value(binary.left()),
    };
    match binary.op() {
        Operator::Or => {
            let mut ahead = vec![condition];
            let mut rejected = 1.0;
            while let Some(part) = ahead.pop() {
                match part.downcast_ref::<BinaryExpr>().filter(|or| *or.op() == Operator::Or) {
                    Some(or) => ahead.extend([or.left(), or.right()]),
                    None => rejected *= 1.0 - share_of(part),
                }
            }
            1.0 - rejected
        }
        Operator::Eq | Operator::IsNotDistinctFrom => equal(),
        Operator::NotEq | Operator::IsDistinctFrom => 0.9,
        _ => OTHER,
    }
}
