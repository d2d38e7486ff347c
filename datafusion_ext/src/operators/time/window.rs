//! Finds the terms of a join's filter that bound the distance between two time columns.
//!
//! Each operand of a comparison is read as a sum of the two columns and constants, in nanoseconds
//! for times and in billionths for numbers. A term that the window decides exactly is taken out of
//! the filter. One that it does not, such as a month, gets a wider window and stays.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{JoinSide, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use datafusion::physical_expr::{ScalarFunctionExpr, conjunction_opt, split_conjunction};
use datafusion::physical_plan::joins::utils::JoinFilter;

use crate::Expr;
use crate::expr::types::cast_is_lossless;
use crate::operators::join::spec::JoinSpec;

const ONE: i128 = 1_000_000_000;
pub(super) const DAY: i128 = 86_400 * ONE;

/// The right time less the left one lies from `lower` to `upper`, in the units of their type.
pub(crate) struct Window {
    pub times: [Expr; 2],
    pub lower: i64,
    pub upper: i64,
    /// What the filter must still test.
    pub rest: Option<JoinFilter>,
}

/// The window that `filter` sets for these `columns` of the two inputs, if it has both ends.
pub(crate) fn recognise(
    join: &JoinSpec,
    filter: &JoinFilter,
    columns: [usize; 2],
) -> Option<Window> {
    let fields = [0, 1].map(|side| join.inputs[side].schema().field(columns[side]).clone());
    let common = comparison_coercion(fields[0].data_type(), fields[1].data_type())?;
    let time = |side: usize| -> Option<Expr> {
        let column = Arc::new(Column::new(fields[side].name(), columns[side]));
        match fields[side].data_type() {
            own if *own == common => Some(column),
            own if keeps_value(own, &common) => {
                Some(Arc::new(CastExpr::new(column, common.clone(), None)))
            }
            _ => None,
        }
    };
    let times = [time(0)?, time(1)?];
    let tick = tick(&common)?;

    let reader = Reader { filter, columns, common: &common };
    let mut ends = [None::<i128>; 2];
    let mut rest = Vec::new();
    for term in split_conjunction(filter.expression()) {
        let bounds = reader.bounds(term).unwrap_or_default();
        if bounds.is_empty() || bounds.iter().any(|(sum, _)| sum.slack > 0) {
            rest.push(Arc::clone(term));
        }
        // With `d` for the right time less the left one, the sum is `±d + constant`.
        for (sum, is_strict) in bounds {
            let most = (sum.slack - sum.constant - i128::from(is_strict)).div_euclid(tick);
            let end = &mut ends[usize::from(sum.factors[1] > 0)];
            *end = Some(end.map_or(most, |known| known.min(most)));
        }
    }
    let (lower, upper) = (i64::try_from(-ends[0]?).ok()?, i64::try_from(ends[1]?).ok()?);
    let with =
        |rest| JoinFilter::new(rest, filter.column_indices().to_vec(), Arc::clone(filter.schema()));
    (lower <= upper).then(|| Window { times, lower, upper, rest: conjunction_opt(rest).map(with) })
}

/// The step from one value of a type to the next.
fn tick(data_type: &DataType) -> Option<i128> {
    use DataType::*;
    match data_type {
        Timestamp(unit, _) | Duration(unit) => Some(match unit {
            TimeUnit::Second => ONE,
            TimeUnit::Millisecond => 1_000_000,
            TimeUnit::Microsecond => 1_000,
            TimeUnit::Nanosecond => 1,
        }),
        Date32 => Some(DAY),
        Decimal32(_, places @ 0..=9)
        | Decimal64(_, places @ 0..=9)
        | Decimal128(_, places @ 0..=9) => Some(ONE / 10_i128.pow(*places as u32)),
        other => other.is_integer().then_some(ONE),
    }
}

/// Whether a cast gives the same number or moment, for every value that it does not refuse.
pub(super) fn keeps_value(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    let is_finer = tick(from).zip(tick(to)).is_some_and(|(from, to)| to <= from);
    match (from, to) {
        (Timestamp(_, a), Timestamp(_, b)) => is_finer && a.is_some() == b.is_some(),
        (Date32, Timestamp(_, None)) | (Duration(_), Interval(_)) => true,
        (Duration(_), Duration(_)) => is_finer,
        _ => cast_is_lossless(from, to) || (from.is_numeric() && to.is_decimal() && is_finer),
    }
}

/// The months, days and nanoseconds of an interval or a duration.
pub(super) fn duration(value: &ScalarValue) -> Option<(i32, i32, i128)> {
    use ScalarValue::*;
    Some(match value {
        IntervalYearMonth(months) => ((*months)?, 0, 0),
        IntervalDayTime(Some(value)) => (0, value.days, i128::from(value.milliseconds) * 1_000_000),
        IntervalMonthDayNano(Some(value)) => (value.months, value.days, value.nanoseconds.into()),
        DurationSecond(count)
        | DurationMillisecond(count)
        | DurationMicrosecond(count)
        | DurationNanosecond(count) => (0, 0, i128::from((*count)?) * tick(&value.data_type())?),
        _ => return None,
    })
}

/// `factors[0] * left + factors[1] * right + constant`, give or take `slack`.
#[derive(Clone, Copy, Default)]
struct Sum {
    factors: [i32; 2],
    constant: i128,
    slack: i128,
}

impl Sum {
    fn plus(self, sign: i32, other: Self) -> Self {
        Self {
            factors: [0, 1].map(|side| self.factors[side] + sign * other.factors[side]),
            constant: self.constant + i128::from(sign) * other.constant,
            slack: self.slack + other.slack,
        }
    }
}

struct Reader<'a> {
    filter: &'a JoinFilter,
    columns: [usize; 2],
    common: &'a DataType,
}

impl Reader<'_> {
    /// `term` as sums that are at most zero, each with whether it is below zero.
    fn bounds(&self, term: &Expr) -> Option<Vec<(Sum, bool)>> {
        let comparison = term.downcast_ref::<BinaryExpr>()?;
        let (small, large) = match comparison.op() {
            Operator::Lt | Operator::LtEq => (comparison.left(), comparison.right()),
            Operator::Gt | Operator::GtEq => (comparison.right(), comparison.left()),
            _ => return None,
        };
        let is_strict = matches!(comparison.op(), Operator::Lt | Operator::Gt);
        let smalls = match small.downcast_ref::<ScalarFunctionExpr>() {
            Some(call) if call.name() == "abs" => {
                let inner = self.sum(call.args().first()?)?;
                vec![inner, Sum::default().plus(-1, inner)]
            }
            _ => vec![self.sum(small)?],
        };
        let large = self.sum(large)?;
        let bound = |small: Sum| {
            let sum = small.plus(-1, large);
            matches!(sum.factors, [1, -1] | [-1, 1]).then_some((sum, is_strict))
        };
        smalls.into_iter().map(bound).collect()
    }

    fn sum(&self, expr: &Expr) -> Option<Sum> {
        let type_of = |expr: &Expr| expr.data_type(self.filter.schema()).ok();
        if let Some(time) = self.as_nanoseconds(expr) {
            return self.sum(time);
        }
        if let Some(column) = expr.downcast_ref::<Column>() {
            let origin = &self.filter.column_indices()[column.index()];
            let side = usize::from(origin.side == JoinSide::Right);
            let factors = [0, 1].map(|own| i32::from(own == side));
            return (origin.index == self.columns[side])
                .then_some(Sum { factors, ..Sum::default() });
        }
        if let Some(cast) = expr.downcast_ref::<CastExpr>() {
            let keeps = keeps_value(&type_of(cast.expr())?, cast.cast_type());
            return self.sum(cast.expr()).filter(|_| keeps);
        }
        if let Some(literal) = expr.downcast_ref::<Literal>() {
            return self.constant(literal.value());
        }
        let arithmetic = expr.downcast_ref::<BinaryExpr>()?;
        let result = type_of(expr)?;
        // These wrap around for ordinary values.
        if result.is_unsigned_integer() || matches!(result, DataType::Int8 | DataType::Int16) {
            return None;
        }
        let sign = match arithmetic.op() {
            Operator::Plus => 1,
            Operator::Minus => -1,
            _ => return None,
        };
        let (a, b) = (self.sum(arithmetic.left())?, self.sum(arithmetic.right())?);
        let mut sum = a.plus(sign, b);
        // The result is rounded if a constant is finer than its type.
        if let Some(tick) =
            tick(&result).filter(|tick| a.constant % tick != 0 || b.constant % tick != 0)
        {
            sum.slack += tick;
        }
        Some(sum)
    }

    /// The time of which `expr` is the nanoseconds, as a decimal. Times of different units are
    /// compared in that form.
    fn as_nanoseconds<'a>(&self, expr: &'a Expr) -> Option<&'a Expr> {
        let (mut count, factor) = match expr.downcast_ref::<BinaryExpr>() {
            Some(product) => {
                match (product.op(), product.right().downcast_ref::<Literal>()?.value()) {
                    (Operator::Multiply, &ScalarValue::Decimal128(factor, _, 0)) => {
                        (product.left(), factor?)
                    }
                    _ => return None,
                }
            }
            None => (expr, 1),
        };
        let is_wide = |cast: &&CastExpr| matches!(cast.cast_type(), DataType::Decimal128(19.., 0));
        count.downcast_ref().filter(is_wide)?;
        while let Some(cast) = count.downcast_ref().filter(is_wide) {
            count = cast.expr();
        }
        let ticks =
            count.downcast_ref::<CastExpr>().filter(|c| *c.cast_type() == DataType::Int64)?;
        let own = ticks.expr().data_type(self.filter.schema()).ok()?;
        let is_moment = matches!(own, DataType::Timestamp(..) | DataType::Date32);
        (is_moment && tick(&own) == Some(factor)).then_some(ticks.expr())
    }

    fn constant(&self, value: &ScalarValue) -> Option<Sum> {
        let (constant, slack) = if let Some((months, days, nanos)) = duration(value) {
            let months = i128::from(months);
            let days = i128::from(days);
            // In a zone, a day is not always 24 hours long.
            let is_zoned = matches!(self.common, DataType::Timestamp(_, Some(zone))
                if !matches!(zone.as_ref(), "UTC" | "+00:00"));
            let shift = if is_zoned && (months, days) != (0, 0) { DAY } else { 0 };
            ((30 * months + days) * DAY + nanos, 3 * months.abs() * DAY + shift)
        } else {
            let own = value.data_type();
            let billionths = DataType::Decimal128(30, 9);
            let ScalarValue::Decimal128(Some(number), ..) = value.cast_to(&billionths).ok()? else {
                return None;
            };
            match self.common {
                DataType::Date32 if own.is_integer() => (number * 86_400, 0),
                common if common.is_numeric() && keeps_value(&own, &billionths) => (number, 0),
                _ => return None,
            }
        };
        Some(Sum { factors: [0, 0], constant, slack })
    }
}
