//! Picks the type in which operands are compared, and casts them to it.

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, cast, lit};

use super::Scope;
use crate::compat::zones::UTC;
use crate::expr::logical::any_part;

pub(super) struct Operand<'a> {
    expr: &'a mut Expr,
    data_type: DataType,
    scope: &'a Scope<'a>,
}

impl Operand<'_> {
    fn cast(&mut self, data_type: &DataType) {
        if self.data_type != *data_type {
            *self.expr = cast(std::mem::take(self.expr), data_type.clone());
            self.data_type = data_type.clone();
        }
    }

    fn is_constant(&self) -> bool {
        !any_part(self.expr, |part| {
            matches!(
                part,
                Expr::Column(_) | Expr::OuterReferenceColumn(..) | Expr::ScalarSubquery(_)
            )
        })
    }

    /// The value of a literal such as `DATE '9999-12-31'`, in `data_type`.
    fn literal_as(&self, data_type: &DataType) -> Option<ScalarValue> {
        let mut expr = &*self.expr;
        while let Expr::Cast(outer) = expr {
            expr = &outer.expr;
        }
        expr.as_literal()?.cast_to(data_type).ok()
    }
}

pub(super) fn typed<'a>(
    operands: impl IntoIterator<Item = (&'a mut Expr, &'a Scope<'a>)>,
) -> Vec<Operand<'a>> {
    let operand = |(expr, scope): (&'a mut Expr, &'a Scope<'a>)| Operand {
        data_type: scope.type_of(expr),
        expr,
        scope,
    };
    operands.into_iter().map(operand).collect()
}

/// Casts operands that are compared with each other, and says whether any needed it.
pub(super) fn align<'a>(operands: Vec<(&'a mut Expr, &'a Scope<'a>)>) -> bool {
    let mut operands = typed(operands);
    align_numbers(&mut operands) | align_times(&mut operands, true)
}

fn align_numbers(operands: &mut [Operand]) -> bool {
    if !operands.iter().any(|operand| operand.data_type.is_decimal()) {
        return false;
    }
    let floats = operands
        .iter()
        .filter(|operand| operand.data_type.is_floating() && !operand.scope.is_exact(operand.expr));
    let widest = floats.map(|operand| &operand.data_type).max_by_key(|t| t.primitive_width());
    let Some(common) = widest.cloned().or_else(|| decimal_past_38_digits(operands)) else {
        return false;
    };
    let decimals = operands.iter_mut().filter(|operand| operand.data_type.is_decimal());
    decimals.for_each(|operand| operand.cast(&common));
    true
}

/// The type for columns of decimals whose digits before and after the point are more than 38 together.
fn decimal_past_38_digits(operands: &[Operand]) -> Option<DataType> {
    let mut before = 0;
    let mut after = 0;
    for operand in operands {
        let (Expr::Column(_), &DataType::Decimal128(digits, scale @ 0..)) =
            (&operand.expr, &operand.data_type)
        else {
            return None;
        };
        before = before.max(digits.saturating_sub(scale as u8));
        after = after.max(scale as u8);
    }
    (before + after > 38).then_some(DataType::Decimal256(before + after, after as i8))
}

/// Without `as_numbers`, the operands have to stay times.
pub(super) fn align_times(operands: &mut [Operand], as_numbers: bool) -> bool {
    const NANOS: DataType = DataType::Timestamp(TimeUnit::Nanosecond, None);
    const MICROS: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);
    let unit = |operand: &Operand| match operand.data_type {
        DataType::Timestamp(unit, _) => Some(unit),
        DataType::Date32 => Some(TimeUnit::Second),
        DataType::Date64 => Some(TimeUnit::Millisecond),
        _ => None,
    };
    let is_date =
        |operand: &Operand| matches!(operand.data_type, DataType::Date32 | DataType::Date64);
    let is_nanos = |operand: &Operand| unit(operand) == Some(TimeUnit::Nanosecond);
    if !operands.iter().any(|operand| matches!(operand.data_type, DataType::Timestamp(..))) {
        return false;
    }

    // `TIMESTAMP '…'` has nanoseconds whatever it says.
    let mut changed = false;
    let has_coarse = operands.iter().any(|o| unit(o).is_some() && !is_nanos(o));
    for operand in operands.iter_mut().filter(|operand| is_nanos(operand)) {
        let (written, zone) = match (&*operand.expr, &operand.data_type) {
            (Expr::Cast(zoned), DataType::Timestamp(_, Some(zone))) if &**zone == UTC => {
                (zoned.expr.as_ref(), Some(UTC.into()))
            }
            (written, &NANOS) => (written, None),
            _ => continue,
        };
        let Expr::Cast(written) = written else { continue };
        let Some(micros @ ScalarValue::TimestampMicrosecond(ticks, _)) =
            &written.expr.as_literal().and_then(|text| text.cast_to(&MICROS).ok())
        else {
            continue;
        };
        let fits = operand.literal_as(&NANOS);
        if fits.is_none_or(|nanos| has_coarse && micros.cast_to(&NANOS).is_ok_and(|m| m == nanos)) {
            let value = ScalarValue::TimestampMicrosecond(*ticks, zone);
            operand.data_type = value.data_type();
            *operand.expr = lit(value);
            changed = true;
        }
    }

    let mut times: Vec<_> = operands.iter_mut().filter(|operand| unit(operand).is_some()).collect();
    let has_date = times.iter().any(|operand| is_date(operand));
    let Some(finest) = times.iter().filter_map(|operand| unit(operand)).max() else {
        return changed;
    };
    if finest != TimeUnit::Nanosecond {
        // Beside a date, DataFusion takes a timestamp with a zone as UTC.
        if has_date {
            times.iter_mut().for_each(|operand| operand.cast(&DataType::Timestamp(finest, None)));
        }
        return changed | has_date;
    }
    let may_overflow = |operand: &Operand| match operand.is_constant() {
        true => operand.literal_as(&MICROS).is_some_and(|value| value.cast_to(&NANOS).is_err()),
        false => true,
    };
    let zones =
        times.iter().map(|operand| matches!(operand.data_type, DataType::Timestamp(_, Some(_))));
    let same_clock =
        has_date || zones.clone().all(|zoned| zoned) || zones.clone().all(|zoned| !zoned);
    // Against a constant, the optimizer takes the cast off a timestamp, and pruning needs that.
    let is_unwrapped = !has_date && times.iter().all(|o| !is_nanos(o) || o.is_constant());
    let count = times.len();
    if !as_numbers
        || !same_clock
        || is_unwrapped
        || !times.iter().any(|operand| !is_nanos(operand) && may_overflow(operand))
        || count < operands.len()
    {
        return changed;
    }
    // No timestamp has both the range and the precision, so they are compared as numbers.
    for operand in operands {
        let nanos = match (&operand.data_type, unit(operand)) {
            (DataType::Date32, _) => 86_400_000_000_000,
            (_, Some(TimeUnit::Second)) => 1_000_000_000,
            (_, Some(TimeUnit::Millisecond)) => 1_000_000,
            (_, Some(TimeUnit::Microsecond)) => 1_000,
            _ => 1,
        };
        operand.cast(&DataType::Int64);
        operand.cast(&DataType::Decimal128(19, 0));
        *operand.expr =
            std::mem::take(operand.expr) * lit(ScalarValue::Decimal128(Some(nanos), 14, 0));
    }
    true
}

/// If [`align_times`] has made the number `expr` of a time, that time and the nanoseconds of its unit.
pub(crate) fn as_nanoseconds(expr: &Expr) -> Option<(&Expr, i64)> {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply, right }) = expr else {
        return None;
    };
    let &ScalarValue::Decimal128(Some(nanos), 14, 0) = right.as_literal()? else { return None };
    let Expr::Cast(decimal) = left.as_ref() else { return None };
    let Expr::Cast(ticks) = decimal.expr.as_ref() else { return None };
    Some((&ticks.expr, nanos as i64))
}
