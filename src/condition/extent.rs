//! Where rows lie along one dimension, as words that order as the values do.
//!
//! The mapping never reverses two values but may merge close ones, so it can only add candidates.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, Float64Type, Int64Type, UInt64Type,
};

use crate::error::{Error, Result};
use crate::kernel::key::Form;
use crate::kernel::stored::{convert, stored_type};
use crate::kernel::strings::{Packed, prefix};

const SIGN: u64 = 1 << 63;

/// A low and a high value for each row of a batch. A row with a null in either matches nothing.
///
/// Values may be numbers, dates, times, timestamps, durations, Booleans, strings or binary. Those
/// that are compared with each other must have one type. Floats follow the IEEE total order, in
/// which NaN is above infinity, except that the two zeros are equal.
#[derive(Debug, Clone)]
pub struct Extent {
    pub(crate) lows: ScalarBuffer<u64>,
    pub(crate) highs: ScalarBuffer<u64>,
    pub(crate) valid: Option<NullBuffer>,
}

impl Extent {
    /// From `lows` to `highs`.
    pub fn between(lows: &ArrayRef, highs: &ArrayRef) -> Result<Self> {
        let lows = Self::point(lows)?;
        let highs = Self::point(highs)?;
        if lows.lows.len() != highs.highs.len() {
            return Err(Error::Invalid("an extent needs as many highs as lows".into()));
        }
        Ok(Self {
            valid: NullBuffer::union(lows.valid.as_ref(), highs.valid.as_ref()),
            lows: lows.lows,
            highs: highs.highs,
        })
    }

    /// Just `values`.
    pub fn point(values: &ArrayRef) -> Result<Self> {
        let words = words(values)?;
        Ok(Self { lows: words.clone(), highs: words, valid: values.logical_nulls() })
    }

    /// From `lows` upwards without end.
    pub fn at_least(lows: &ArrayRef) -> Result<Self> {
        Ok(Self { highs: vec![u64::MAX; lows.len()].into(), ..Self::point(lows)? })
    }

    /// The whole dimension, for each of `rows` rows.
    pub fn everywhere(rows: usize) -> Self {
        Self { lows: vec![0; rows].into(), highs: vec![u64::MAX; rows].into(), valid: None }
    }

    /// The low and the high word of each row that can match.
    #[doc(hidden)]
    pub fn ends(&self) -> impl Iterator<Item = Option<(u64, u64)>> {
        let is_valid = |row| self.valid.as_ref().is_none_or(|valid| valid.is_valid(row));
        (0..self.lows.len())
            .map(move |row| is_valid(row).then(|| (self.lows[row], self.highs[row])))
    }

    /// At least `radius` to either side of `values`, with room for rounding in whatever arithmetic
    /// tests the distance. A value that is not finite, or for which `unsure(row)` is true, lies
    /// everywhere. Both inputs must use this, with radii that add up to the distance.
    pub fn around(values: &ArrayRef, radius: f64, unsure: impl Fn(usize) -> bool) -> Result<Self> {
        let values = cast(values, &DataType::Float64)?;
        let reach = radius * (1.0 + 1e-3) + 1e-150;
        let ends = values.as_primitive::<Float64Type>().values().iter().enumerate().map(
            |(row, &value)| {
                let reach = reach + value.abs() * 1e-15;
                match value.is_finite() && !reach.is_nan() && !unsure(row) {
                    true => (float_word(value - reach), float_word(value + reach)),
                    false => (0, u64::MAX),
                }
            },
        );
        let (lows, highs): (Vec<_>, Vec<_>) = ends.unzip();
        Ok(Self { lows: lows.into(), highs: highs.into(), valid: values.logical_nulls() })
    }
}

fn float_word(value: f64) -> u64 {
    let bits = if value == 0.0 { 0 } else { value.to_bits() };
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

fn words(values: &ArrayRef) -> Result<ScalarBuffer<u64>> {
    use DataType::*;
    let values = convert(values, &stored_type(values.data_type()))?;
    if let Some(strings) = Packed::of(&values) {
        return Ok((0..values.len()).map(|row| prefix(strings.value(row))).collect());
    }
    Ok(match values.data_type() {
        UInt8 | UInt16 | UInt32 | UInt64 | Boolean => {
            cast(&values, &UInt64)?.as_primitive::<UInt64Type>().values().clone()
        }
        Int64 => values
            .as_primitive::<Int64Type>()
            .values()
            .iter()
            .map(|&value| value as u64 ^ SIGN)
            .collect(),
        // Widening may change which NaN a value is, so all NaNs of one sign get one word.
        Float16 | Float32 | Float64 => {
            let word = |&value: &f64| {
                float_word(if value.is_nan() { f64::INFINITY.copysign(value) } else { value })
            };
            cast(&values, &Float64)?
                .as_primitive::<Float64Type>()
                .values()
                .iter()
                .map(word)
                .collect()
        }
        Decimal128(..) => values
            .as_primitive::<Decimal128Type>()
            .values()
            .iter()
            .map(|&value| float_word(value as f64))
            .collect(),
        Decimal256(..) => {
            let word = |value: &arrow::datatypes::i256| match value.to_i128() {
                Some(value) => float_word(value as f64),
                None => {
                    if value.is_negative() {
                        0
                    } else {
                        u64::MAX
                    }
                }
            };
            values.as_primitive::<Decimal256Type>().values().iter().map(word).collect()
        }
        Null | Int8 | Int16 | Int32 | Decimal32(..) | Decimal64(..) | Date32 | Date64
        | Time32(_) | Time64(_) | Timestamp(..) | Duration(_) => {
            let widened = Form::of(values.data_type()).canonical(&values)?;
            widened.as_primitive::<UInt64Type>().values().iter().map(|word| word ^ SIGN).collect()
        }
        other => {
            return Err(Error::Invalid(format!(
                "values of type {other} have no order that a join can sweep"
            )));
        }
    })
}
