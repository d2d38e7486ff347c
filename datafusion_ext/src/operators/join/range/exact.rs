//! Comparisons of integers and times, which extents decide without the filter.
//!
//! Such values map to words one to one, and `a < b` is `a <= b - 1`. So two extents overlap
//! exactly when the comparisons hold, provided that computing their ends cannot fail.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int64Type, Schema, TimeUnit, UInt64Type};
use datafusion::common::ScalarValue;
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, Literal};
use earlyjoin::condition::Extent;

use crate::Expr;
use crate::expr::types::cast_is_lossless;

const NANOS_A_DAY: i64 = 86_400_000_000_000;

/// One operand of a comparison: a value that cannot fail, moved by a number of its units. A
/// timestamp that would overflow stays at the end of its type.
#[derive(Debug, Clone)]
pub(super) struct Operand {
    pub value: Expr,
    shift: i64,
}

impl PartialEq for Operand {
    fn eq(&self, other: &Self) -> bool {
        self.value.eq(&other.value) && self.shift == other.shift
    }
}

impl Operand {
    /// `None` unless `expr` is an integer or a time that can be computed for any row.
    pub fn of(expr: &Expr, schema: &Schema) -> Option<Self> {
        use DataType::*;
        let data_type = expr.data_type(schema).ok()?;
        let (value, shift) = shifted_timestamp(expr, &data_type).unwrap_or((expr, 0));
        let is_word = data_type.is_integer() || matches!(data_type, Date32 | Timestamp(..));
        (is_word && cannot_fail(value, schema)).then(|| Self { value: Arc::clone(value), shift })
    }

    /// The operand as a value and a constant that is added to it.
    fn offset(&self) -> (&Expr, i128) {
        let constant = |expr: &Expr| {
            let value = expr.downcast_ref::<Literal>()?.value().cast_to(&DataType::Int64).ok()?;
            i64::try_from(value).ok().map(i128::from)
        };
        let sum = self.value.downcast_ref::<BinaryExpr>().and_then(|sum| {
            match (sum.op(), constant(sum.left()), constant(sum.right())) {
                (Operator::Plus, _, Some(constant)) => Some((sum.left(), constant)),
                (Operator::Plus, Some(constant), _) => Some((sum.right(), constant)),
                (Operator::Minus, _, Some(constant)) => Some((sum.left(), -constant)),
                _ => None,
            }
        });
        sum.unwrap_or((&self.value, self.shift.into()))
    }

    /// Words that order as the values do, each moved by `step`. One that cannot move is null.
    fn words(&self, batch: &RecordBatch, step: i64) -> Result<ArrayRef> {
        let values = self.value.evaluate(batch)?.into_array(batch.num_rows())?;
        let mut nulls = values.nulls().cloned();
        let mut words: Vec<u64> = match values.as_primitive_opt::<UInt64Type>() {
            Some(values) => values.values().to_vec(),
            None => {
                let word = |value: &i64| (value.saturating_add(self.shift) ^ i64::MIN) as u64;
                let values = cast(&values, &DataType::Int64)?;
                values.as_primitive::<Int64Type>().values().iter().map(word).collect()
            }
        };
        if step != 0 {
            let end = if step < 0 { 0 } else { u64::MAX };
            if words.contains(&end) {
                let moves = BooleanBuffer::collect_bool(words.len(), |row| words[row] != end);
                nulls = NullBuffer::union(nulls.as_ref(), Some(&moves.into()));
            }
            words.iter_mut().for_each(|word| *word = word.wrapping_add_signed(step));
        }
        Ok(Arc::new(UInt64Array::new(words.into(), nulls)))
    }
}

/// The timestamp in `timestamp ± interval`, and the interval in its units, if that is fixed.
fn shifted_timestamp<'a>(expr: &'a Expr, data_type: &DataType) -> Option<(&'a Expr, i64)> {
    let DataType::Timestamp(unit, zone) = data_type else { return None };
    let sum = expr.downcast_ref::<BinaryExpr>()?;
    let interval = |expr: &Expr| match expr.downcast_ref::<Literal>()?.value() {
        ScalarValue::IntervalMonthDayNano(interval) => *interval,
        _ => None,
    };
    let (value, interval, sign) = match (sum.op(), interval(sum.left()), interval(sum.right())) {
        (Operator::Plus, None, Some(interval)) => (sum.left(), interval, 1),
        (Operator::Plus, Some(interval), None) => (sum.right(), interval, 1),
        (Operator::Minus, None, Some(interval)) => (sum.left(), interval, -1),
        _ => return None,
    };
    let has_even_days = matches!(zone.as_deref(), None | Some("UTC" | "+00:00"));
    let nanos_each = match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1000,
        TimeUnit::Nanosecond => 1,
    };
    let is_fixed = interval.months == 0
        && (interval.days == 0 || has_even_days)
        && interval.nanoseconds % nanos_each == 0;
    let days = i64::from(interval.days).checked_mul(NANOS_A_DAY / nanos_each)?;
    let shift = days.checked_add(interval.nanoseconds / nanos_each)?.checked_mul(sign)?;
    is_fixed.then_some((value, shift))
}

fn cannot_fail(expr: &Expr, schema: &Schema) -> bool {
    let type_of = |expr: &Expr| expr.data_type(schema).unwrap_or(DataType::Null);
    if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
        // Equality is the only way to ask whether it wraps on overflow, as a new one does.
        let (left, right) = (binary.left(), binary.right());
        matches!(binary.op(), Operator::Plus | Operator::Minus | Operator::Multiply)
            && *binary == BinaryExpr::new(Arc::clone(left), *binary.op(), Arc::clone(right))
            && [left, right]
                .iter()
                .all(|&one| type_of(one).is_integer() && cannot_fail(one, schema))
    } else if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        cast_is_lossless(&type_of(cast.expr()), cast.cast_type())
            && cannot_fail(cast.expr(), schema)
    } else {
        expr.is::<Column>() || expr.is::<Literal>()
    }
}

/// `small <= large`, or `small < large`, between the two inputs.
pub(super) struct Comparison {
    pub small: Operand,
    pub large: Operand,
    pub strict: bool,
}

/// The extent of one input's rows. Each end has the step that makes its comparison not strict.
#[derive(Debug, Clone)]
pub(super) struct Ends {
    low: (Operand, i64),
    /// Without it, the extent has no upper end.
    high: Option<(Operand, i64)>,
}

impl Ends {
    /// The extents of the inputs with the small and the large operand of `only`.
    pub fn of_order(only: Comparison) -> [Self; 2] {
        let point = (only.large, 0);
        [
            Self { low: (only.small, only.strict.into()), high: None },
            Self { low: point.clone(), high: Some(point) },
        ]
    }

    /// The extents of the inputs with the small operands of `first` and of `second`.
    pub fn of_overlap(first: Comparison, second: Comparison) -> [Self; 2] {
        // A point stays one, since it takes less memory: the other input's ends move.
        let [a, b] = [first.strict, second.strict].map(i64::from);
        let steps = if first.small == second.large { [0, 0, b, -a] } else { [a, -b, 0, 0] };
        [
            Self { low: (first.small, steps[0]), high: Some((second.large, steps[1])) },
            Self { low: (second.small, steps[2]), high: Some((first.large, steps[3])) },
        ]
    }

    pub fn is_point(&self) -> bool {
        self.high.as_ref() == Some(&self.low)
    }

    /// The distance between the ends, if they are one value and two constants. An end that wraps
    /// around or stops at the end of its type only makes the extent shorter, or inverts it.
    pub fn width(&self) -> Option<u64> {
        let (low, low_step) = &self.low;
        let (high, high_step) = self.high.as_ref()?;
        let (value, from) = low.offset();
        let (same, to) = high.offset();
        let width = (to - from + i128::from(high_step - low_step)).max(0);
        width.try_into().ok().filter(|_| value == same && from <= to)
    }

    pub fn extent(&self, batch: &RecordBatch) -> Result<Extent, Box<dyn std::error::Error>> {
        let words = |(operand, step): &(Operand, i64)| operand.words(batch, *step);
        Ok(match &self.high {
            None => Extent::at_least(&words(&self.low)?)?,
            Some(high) if self.is_point() => Extent::point(&words(high)?)?,
            Some(high) => Extent::between(&words(&self.low)?, &words(high)?)?,
        })
    }
}
