//! What may be done with an expression: moving it, and evaluating it on rows that it never met.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{
    BinaryExpr, CaseExpr, CastExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LambdaExpr,
    LikeExpr, Literal, NegativeExpr, NotExpr, TryCastExpr,
};
use datafusion::physical_expr::scalar_subquery::ScalarSubqueryExpr;

use super::types::cast_is_lossless;
use crate::Expr;

/// Functions that have a value for all arguments.
const TOTAL_FUNCTIONS: &[&str] = &[
    "btrim",
    "character_length",
    "coalesce",
    "concat",
    "contains",
    "ends_with",
    "get_field",
    "lower",
    "ltrim",
    "nullif",
    "octet_length",
    "rtrim",
    "starts_with",
    "strpos",
    "upper",
];

/// The indices of the columns in `expression`, once for each mention.
pub(crate) fn columns_of(expression: &Expr) -> Vec<usize> {
    let mut found = Vec::new();
    any_part(expression, |part| {
        found.extend(part.downcast_ref::<Column>().map(Column::index));
        false
    });
    found
}

fn any_part(expression: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    let visit = |part: &Expr| {
        Ok(if test(part) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    !matches!(expression.apply(visit), Ok(TreeNodeRecursion::Continue))
}

/// `expression` with `replacement(index)` in the place of each column.
pub(crate) fn substitute(
    expression: &Expr,
    mut replacement: impl FnMut(usize) -> Result<Expr>,
) -> Result<Expr> {
    Arc::clone(expression)
        .transform_up(|part| match part.downcast_ref::<Column>() {
            Some(column) => replacement(column.index()).map(Transformed::yes),
            None => Ok(Transformed::no(part)),
        })
        .data()
}

pub(crate) fn literal(expression: &Expr) -> Option<&ScalarValue> {
    expression.downcast_ref::<Literal>().map(Literal::value)
}

/// Whether `expression` gives the same value wherever in a plan it stands. The variables of a
/// lambda are numbered after the columns of its input, so it is tied to that input.
pub(crate) fn is_movable(expression: &Expr) -> bool {
    !any_part(expression, |part| part.is_volatile_node() || part.is::<LambdaExpr>())
}

/// Whether `expression` may be tried on a sample: it runs no code of the user's, which could be
/// slow or reach a network, and needs no result of the query.
pub(crate) fn is_self_contained(expression: &Expr) -> bool {
    !any_part(expression, |part| match part.downcast_ref::<ScalarFunctionExpr>() {
        Some(function) => {
            part.is_volatile_node()
                || !(TOTAL_FUNCTIONS.contains(&function.name())
                    || matches!(function.name(), "substr" | "date_part" | "abs"))
        }
        None => !(is_total_operator(part) || part.is::<BinaryExpr>() || part.is::<CastExpr>()),
    })
}

/// Whether some row might make `expression` raise an error. `magnitude` gives, for a column, a
/// number that none of its values exceeds in either direction.
pub(crate) fn can_fail(
    expression: &Expr,
    schema: &Schema,
    magnitude: impl Fn(usize) -> Option<f64>,
) -> bool {
    any_part(expression, |part| {
        let is_total = if let Some(binary) = part.downcast_ref::<BinaryExpr>() {
            is_total_binary(part, binary, schema, &magnitude)
        } else if let Some(cast) = part.downcast_ref::<CastExpr>() {
            cast.expr().data_type(schema).is_ok_and(|from| is_total_cast(&from, cast.cast_type()))
        } else if let Some(function) = part.downcast_ref::<ScalarFunctionExpr>() {
            is_total_function(function)
        } else {
            is_total_operator(part) || part.is::<ScalarSubqueryExpr>()
        };
        !is_total
    })
}

fn is_total_operator(part: &Expr) -> bool {
    part.is::<Column>()
        || part.is::<Literal>()
        || part.is::<NotExpr>()
        || part.is::<IsNullExpr>()
        || part.is::<IsNotNullExpr>()
        || part.is::<InListExpr>()
        || part.is::<CaseExpr>()
        || part.is::<TryCastExpr>()
        || part.is::<NegativeExpr>()
        || part.downcast_ref::<LikeExpr>().is_some_and(|like| like.pattern().is::<Literal>())
}

fn is_total_function(function: &ScalarFunctionExpr) -> bool {
    let is_positive =
        |argument: &Expr| matches!(literal(argument), Some(ScalarValue::Int64(Some(1..))));
    match function.name() {
        "substr" => function.args().iter().skip(1).all(is_positive),
        "abs" => function.return_type().is_floating() || function.return_type().is_decimal(),
        name => TOTAL_FUNCTIONS.contains(&name),
    }
}

fn is_total_binary(
    whole: &Expr,
    binary: &BinaryExpr,
    schema: &Schema,
    magnitude: impl Fn(usize) -> Option<f64>,
) -> bool {
    use Operator::*;
    match binary.op() {
        Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => return true,
        And | Or | StringConcat | BitwiseAnd | BitwiseOr | BitwiseXor => return true,
        Plus | Minus | Multiply | Divide | Modulo => {}
        _ => return false,
    }
    let divides = matches!(binary.op(), Divide | Modulo);
    let divisor = literal(binary.right()).and_then(number);
    let divisor_is_safe = !divides || divisor.is_some_and(|divisor| divisor > 0.0);
    match whole.data_type(schema) {
        Ok(result) if result.is_floating() => true,
        // Integers wrap around.
        Ok(result) if result.is_integer() => divisor_is_safe,
        // The precision of a result has room for every value, unless it was cut to the largest.
        Ok(DataType::Decimal128(precision, _)) => divisor_is_safe && precision < 38,
        Ok(result @ (DataType::Date32 | DataType::Timestamp(..))) => {
            let start = binary.left().downcast_ref::<Column>();
            let start = start.and_then(|column| magnitude(column.index()));
            // In the type's own unit, and more than a century short of where it overflows.
            let most = match result {
                DataType::Date32 => 1e7,
                DataType::Timestamp(TimeUnit::Second, _) => 1e12,
                DataType::Timestamp(TimeUnit::Nanosecond, _) => 4e18,
                _ => 4e15,
            };
            start.is_some_and(|start| start < most)
                && !matches!(result, DataType::Timestamp(_, Some(_)))
                && literal(binary.right()).is_some_and(is_within_a_century)
        }
        _ => false,
    }
}

fn is_within_a_century(interval: &ScalarValue) -> bool {
    let ScalarValue::IntervalMonthDayNano(Some(interval)) = interval else { return false };
    let days = f64::from(interval.months).abs() * 31.0
        + f64::from(interval.days).abs()
        + (interval.nanoseconds as f64).abs() / 86_400e9;
    days < 36_500.0
}

fn is_total_cast(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    let whole_digits = |data_type: &DataType| match data_type {
        Int8 | UInt8 => Some(3),
        Int16 | UInt16 => Some(5),
        Int32 | UInt32 => Some(10),
        Int64 => Some(19),
        UInt64 => Some(20),
        Decimal128(precision, scale) => Some(i32::from(*precision) - i32::from(*scale)),
        _ => None,
    };
    match (from, to) {
        (Dictionary(_, values), _) => is_total_cast(values, to),
        (Decimal128(_, from_scale), Decimal128(_, to_scale)) if to_scale < from_scale => false,
        (_, Decimal128(..)) => {
            whole_digits(from).is_some_and(|from| Some(from) <= whole_digits(to))
        }
        (_, Float32 | Float64) => from.is_numeric(),
        (Date32, Int32 | Int64 | Date64) => true,
        _ => cast_is_lossless(from, to) || (from.is_numeric() && to.is_string()),
    }
}

/// If `expression` is a column, perhaps under a lossless cast, the position of that column.
pub(crate) fn plain_column(expression: &Expr, schema: &Schema) -> Option<usize> {
    let bare = expression.downcast_ref::<CastExpr>().map_or(expression, CastExpr::expr);
    let index = bare.downcast_ref::<Column>()?.index();
    cast_is_lossless(schema.field(index).data_type(), &expression.data_type(schema).ok()?)
        .then_some(index)
}

/// A number, date or time in the unit of its type.
pub(crate) fn number(value: &ScalarValue) -> Option<f64> {
    use ScalarValue::*;
    let number = match *value {
        Int8(value) => value?.into(),
        Int16(value) => value?.into(),
        Int32(value) | Date32(value) => value?.into(),
        UInt8(value) => value?.into(),
        UInt16(value) => value?.into(),
        UInt32(value) => value?.into(),
        UInt64(value) => value? as f64,
        Int64(value) | Date64(value) => value? as f64,
        TimestampSecond(value, _)
        | TimestampMillisecond(value, _)
        | TimestampMicrosecond(value, _)
        | TimestampNanosecond(value, _) => value? as f64,
        Float32(value) => value?.into(),
        Float64(value) => value?,
        Decimal64(value, _, scale) => value? as f64 / 10f64.powi(scale.into()),
        Decimal128(value, _, scale) => value? as f64 / 10f64.powi(scale.into()),
        _ => return None,
    };
    number.is_finite().then_some(number)
}

/// The indices of the columns in `expressions`, each once and in order.
pub(crate) fn distinct_columns<'a>(expressions: impl IntoIterator<Item = &'a Expr>) -> Vec<usize> {
    let mut columns: Vec<_> = expressions.into_iter().flat_map(columns_of).collect();
    columns.sort_unstable();
    columns.dedup();
    columns
}
