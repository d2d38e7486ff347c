//! The values of a time column as 64-bit words that order as they do, and distances between them.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, AsArray};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, Decimal128Type, Field, Int64Type, TimeUnit};

use crate::condition::Extent;
use crate::error::{Error, Result};
use crate::kernel::stored::{convert, stored_type};

const SIGN: u64 = 1 << 63;
/// More than the distance between any two words.
pub(crate) const FAR: i128 = 1 << 66;
const DAY: i128 = 86_400_000_000_000;
/// The units of a duration in text, in nanoseconds.
const UNITS: [(&str, i128); 7] = [
    ("d", DAY),
    ("h", DAY / 24),
    ("m", 60_000_000_000),
    ("s", 1_000_000_000),
    ("ms", 1_000_000),
    ("us", 1_000),
    ("ns", 1),
];

/// A distance in time: a duration for dates, times and timestamps, and a number for numbers.
///
/// ```
/// use std::time::Duration;
/// use earlyjoin::Span;
///
/// assert_eq!("1.5s".parse::<Span>()?, Span::from(Duration::from_millis(1500)));
/// assert_eq!("-20".parse::<Span>()?, -Span::from(20));
/// # Ok::<(), earlyjoin::Error>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Span(Amount);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Amount {
    Nanos(i128),
    Integer(i128),
    Float(f64),
    Ticks(i128),
}

impl Span {
    /// No distance, for a column of any type.
    pub const ZERO: Self = Self(Amount::Integer(0));

    /// So many of the units that the column stores, such as microseconds.
    pub fn ticks(ticks: i64) -> Self {
        Self(Amount::Ticks(ticks.into()))
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(Amount::Nanos(duration.as_nanos() as i128))
    }
}

impl From<i64> for Span {
    fn from(number: i64) -> Self {
        Self(Amount::Integer(number.into()))
    }
}

impl From<i32> for Span {
    fn from(number: i32) -> Self {
        Self(Amount::Integer(number.into()))
    }
}

impl From<f64> for Span {
    fn from(number: f64) -> Self {
        Self(Amount::Float(number))
    }
}

impl std::ops::Neg for Span {
    type Output = Self;

    fn neg(self) -> Self {
        Self(match self.0 {
            Amount::Nanos(nanos) => Amount::Nanos(-nanos),
            Amount::Integer(number) => Amount::Integer(-number),
            Amount::Float(number) => Amount::Float(-number),
            Amount::Ticks(ticks) => Amount::Ticks(-ticks),
        })
    }
}

/// Reads a number, or a number and one of the units `ns`, `us`, `ms`, `s`, `m`, `h` and `d`.
impl FromStr for Span {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let number = text.trim().trim_end_matches(char::is_alphabetic);
        let (number, unit) = (number.trim_end(), &text.trim()[number.len()..]);
        let nanos = UNITS.iter().find(|(name, _)| *name == unit).map(|&(_, nanos)| nanos);
        let float = number.parse::<f64>().ok().filter(|float| float.abs() < FAR as f64);
        Ok(Self(match (number.parse::<i64>().ok(), float, nanos) {
            (Some(whole), _, Some(nanos)) => Amount::Nanos(i128::from(whole) * nanos),
            (_, Some(float), Some(nanos)) => Amount::Nanos((float * nanos as f64).round() as i128),
            (Some(whole), ..) if unit.is_empty() => Amount::Integer(whole.into()),
            (_, Some(float), _) if unit.is_empty() => Amount::Float(float),
            _ => {
                return Err(Error::Invalid(format!(
                    "'{text}' is neither a number nor a duration such as 200ms, 5s, 10m, 2h or 1d"
                )));
            }
        }))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Amount::Nanos(nanos) => {
                let fits = UNITS.iter().find(|(_, unit)| nanos != 0 && nanos % unit == 0);
                let (name, unit) = fits.unwrap_or(&UNITS[3]);
                write!(f, "{}{name}", nanos / unit)
            }
            Amount::Integer(number) => write!(f, "{number}"),
            Amount::Float(number) => write!(f, "{number}"),
            Amount::Ticks(ticks) => write!(f, "{ticks} ticks"),
        }
    }
}

/// What the step from one word to the next stands for.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Tick {
    Nanos(i128),
    /// One unit of the last of so many decimal places.
    Places(i8),
    Float,
}

/// A time column of one input.
#[derive(Debug, Clone)]
pub(crate) struct Axis {
    pub column: usize,
    pub name: String,
    pub data_type: DataType,
    tick: Tick,
}

impl Axis {
    pub fn new(column: usize, field: &Field) -> Result<Self> {
        use DataType::*;
        let name = field.name().clone();
        let data_type = stored_type(field.data_type());
        let tick = match &data_type {
            Timestamp(unit, _) | Time32(unit) | Time64(unit) | Duration(unit) => {
                Tick::Nanos(match unit {
                    TimeUnit::Second => 1_000_000_000,
                    TimeUnit::Millisecond => 1_000_000,
                    TimeUnit::Microsecond => 1_000,
                    TimeUnit::Nanosecond => 1,
                })
            }
            Date32 => Tick::Nanos(DAY),
            Date64 => Tick::Nanos(1_000_000),
            Decimal32(_, places) | Decimal64(_, places) | Decimal128(_, places) => {
                Tick::Places(*places)
            }
            Float16 | Float32 | Float64 => Tick::Float,
            other if other.is_integer() || other.is_null() => Tick::Places(0),
            other => {
                return Err(Error::Invalid(format!(
                    "the time '{name}' is {other}; cast it to a timestamp, a date or a number"
                )));
            }
        };
        Ok(Self { column, name, data_type, tick })
    }

    /// Fails unless every step from one word to the next is as long, so that a span can be added.
    pub fn check_is_linear(&self) -> Result<()> {
        if self.tick != Tick::Float {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the time '{}' is a float, which only an ASOF join without event times takes; \
             make it a timestamp, an integer or a decimal",
            self.name
        )))
    }

    /// The word of each of `values`, and which are not null.
    pub fn words(&self, values: &ArrayRef) -> Result<(ScalarBuffer<u64>, Option<NullBuffer>)> {
        let mut values = convert(values, &stored_type(values.data_type()))?;
        if let Some(decimals) = values.as_primitive_opt::<Decimal128Type>() {
            let narrow = decimals.try_unary::<_, Int64Type, _>(i64::try_from).map_err(|_| {
                Error::Invalid(format!("a value of the time '{}' has over 18 digits", self.name))
            })?;
            values = Arc::new(narrow);
        }
        let Extent { lows, valid, .. } = Extent::point(&values)?;
        Ok((lows, valid.filter(|valid| valid.null_count() > 0)))
    }

    /// The word of the value that the column stores as `ticks`.
    pub fn word(&self, ticks: i64) -> i128 {
        i128::from(ticks) + i128::from(if self.data_type.is_unsigned_integer() { 0 } else { SIGN })
    }

    /// A number that orders as the distance between two words does, of which `low` is no greater.
    #[inline]
    pub fn distance(&self, low: u64, high: u64) -> u64 {
        let float = |word: u64| f64::from_bits(if word & SIGN == 0 { !word } else { word ^ SIGN });
        match self.tick {
            Tick::Float if low != high => (float(high) - float(low)).to_bits(),
            _ => high - low,
        }
    }

    /// The greatest [distance](Self::distance) that is at most `span`. `what` names the span.
    pub fn length(&self, span: Span, what: &str) -> Result<i128> {
        let float =
            |number: f64| i128::from(number.abs().to_bits()) * if number < 0.0 { -1 } else { 1 };
        let length = match (span.0, self.tick) {
            (Amount::Float(number), _) if number.is_nan() => {
                return Err(Error::Invalid(format!("the {what} is not a number")));
            }
            (Amount::Integer(number) | Amount::Ticks(number), Tick::Float) => float(number as f64),
            (Amount::Float(number), Tick::Float) => float(number),
            (Amount::Integer(0) | Amount::Nanos(0), _) => 0,
            (Amount::Ticks(ticks), _) | (Amount::Integer(ticks), Tick::Nanos(DAY)) => ticks,
            (Amount::Nanos(nanos), Tick::Nanos(tick)) => nanos.div_euclid(tick),
            (Amount::Integer(number), Tick::Places(places)) => {
                let factor = 10_i128.saturating_pow(places.unsigned_abs().into());
                if places < 0 { number.div_euclid(factor) } else { number.saturating_mul(factor) }
            }
            // The nearest float to 0.29 is below it, and must still give 29 hundredths.
            (Amount::Float(number), Tick::Places(places)) => {
                let ticks = number * 10_f64.powi(places.into());
                (ticks + ticks.abs() * 1e-15).floor() as i128
            }
            (_, tick) => {
                let needed = match tick {
                    Tick::Nanos(_) => "a duration",
                    Tick::Places(_) | Tick::Float => "a number without a unit",
                };
                let Self { name, data_type, .. } = self;
                return Err(Error::Invalid(format!(
                    "the time '{name}' is {data_type}, so the {what} must be {needed}, not {span}"
                )));
            }
        };
        Ok(length.clamp(-FAR, FAR))
    }

    /// Like [`Self::length`], for a span that must not be negative.
    pub fn width(&self, span: Span, what: &str) -> Result<i128> {
        match self.length(span, what)? {
            ..0 => Err(Error::Invalid(format!("the {what} must not be negative, but is {span}"))),
            width => Ok(width),
        }
    }

    /// A length on a linear axis as its user would write it.
    pub fn span(&self, length: i128) -> Span {
        Span(match self.tick {
            Tick::Nanos(tick) => Amount::Nanos(length * tick),
            Tick::Places(0) | Tick::Float => Amount::Integer(length),
            Tick::Places(places) => Amount::Float(length as f64 / 10_f64.powi(places.into())),
        })
    }
}
