//! What the cells of a column could be. A type is chosen only if it keeps every value.

use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_timestamp_nanos};
use datafusion::arrow::datatypes::{DataType, Date32Type, TimeUnit};

/// A float keeps every integer of up to this many digits.
const FLOAT_DIGITS: usize = 15;

/// A number as it is written with one decimal mark.
#[derive(Clone, Copy, Default)]
pub(super) struct Numbers {
    fraction: bool,
    /// Whether thousands are set apart.
    pub grouped: bool,
    /// An exponent without a sign or a fraction, as in `12E3`, which may as well be a code.
    bare_exponent: bool,
    too_long_for_float: bool,
    too_long_for_integer: bool,
}

fn all_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// What groups thousands beside the decimal `mark`: the other mark, or a space that does not break.
pub(super) fn grouping(mark: u8) -> [char; 3] {
    [if mark == b'.' { ',' } else { '.' }, '\u{a0}', '\u{202f}']
}

impl Numbers {
    /// `None` if `cell` is no number, or would not stay itself as one: `007` and `+49` are text.
    fn read(cell: &str, mark: u8) -> Option<Self> {
        let unsigned = cell.strip_prefix('-').unwrap_or(cell);
        if all_digits(unsigned) {
            let (too_long_for_float, too_long_for_integer) = (
                unsigned.len() > FLOAT_DIGITS,
                unsigned.len() > 18 && cell.parse::<i64>().is_err(),
            );
            return (unsigned.len() == 1 || !unsigned.starts_with('0')).then_some(Self {
                too_long_for_float,
                too_long_for_integer,
                ..Self::default()
            });
        }
        let (mantissa, exponent) = unsigned
            .split_once(['e', 'E'])
            .map_or((unsigned, None), |(mantissa, exponent)| (mantissa, Some(exponent)));
        let (whole, fraction) = mantissa
            .split_once(mark as char)
            .map_or((mantissa, None), |(whole, fraction)| (whole, Some(fraction)));
        let mut groups = whole.split(grouping(mark));
        let (first, grouped) = (groups.next()?, whole.contains(grouping(mark)));
        let well_formed = (all_digits(first) || (whole.is_empty() && fraction.is_some()))
            && (whole == "0" || !first.starts_with('0'))
            && (!grouped
                || (first.len() <= 3 && groups.all(|group| group.len() == 3 && all_digits(group))))
            && fraction.is_none_or(all_digits)
            && exponent.is_none_or(|exponent| {
                all_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent))
                    && exponent.len() <= 4
            });
        let bare_exponent = fraction.is_none() && exponent.is_some_and(all_digits);
        let long = whole.bytes().filter(u8::is_ascii_digit).count() > FLOAT_DIGITS;
        well_formed.then_some(Self {
            fraction: !bare_exponent && (fraction.is_some() || exponent.is_some()),
            grouped,
            bare_exponent,
            too_long_for_float: long,
            too_long_for_integer: long,
        })
    }

    fn and(self, other: Self) -> Self {
        Self {
            fraction: self.fraction | other.fraction,
            grouped: self.grouped | other.grouped,
            bare_exponent: self.bare_exponent | other.bare_exponent,
            too_long_for_float: self.too_long_for_float | other.too_long_for_float,
            too_long_for_integer: self.too_long_for_integer | other.too_long_for_integer,
        }
    }

    pub fn has_fraction(self) -> bool {
        self.fraction
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self { fraction: true, too_long_for_float: false, .. } => DataType::Float64,
            Self { fraction: false, bare_exponent: false, too_long_for_integer: false, .. } => {
                DataType::Int64
            }
            _ => DataType::Utf8,
        }
    }
}

pub(super) fn is_number(cell: &str) -> bool {
    b".,".iter().any(|&mark| Numbers::read(cell.trim(), mark).is_some())
}

/// The type of a Boolean, or of a date or time in ISO 8601.
fn other_type(cell: &str) -> Option<DataType> {
    if cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false") {
        return Some(DataType::Boolean);
    }
    let [_, _, _, _, b'-', _, _, b'-', _, _, time @ ..] = cell.as_bytes() else { return None };
    if time.is_empty() {
        return Date32Type::parse(cell).map(|_| DataType::Date32);
    }
    let zoned = time.iter().any(|byte| b"Zz+-".contains(byte));
    string_to_timestamp_nanos(cell)
        .ok()
        .map(|_| DataType::Timestamp(TimeUnit::Nanosecond, zoned.then(|| "+00:00".into())))
}

/// What all cells of a column so far allow.
#[derive(Clone, Default)]
pub(super) struct Column {
    pub filled: bool,
    pub with_point: Option<Numbers>,
    pub with_comma: Option<Numbers>,
    pub other: Option<DataType>,
    /// The first number with a mark in it, and its line.
    pub example: Option<(String, u64)>,
}

impl Column {
    pub fn see(&mut self, cell: &str, line: u64) {
        let cell = cell.trim();
        if cell.is_empty() {
            return;
        }
        if !std::mem::replace(&mut self.filled, true) {
            (self.with_point, self.with_comma, self.other) =
                (Some(Numbers::default()), Some(Numbers::default()), other_type(cell));
        }
        self.with_point =
            self.with_point.and_then(|so_far| Some(so_far.and(Numbers::read(cell, b'.')?)));
        self.with_comma =
            self.with_comma.and_then(|so_far| Some(so_far.and(Numbers::read(cell, b',')?)));
        self.other.take_if(|so_far| other_type(cell).as_ref() != Some(so_far));
        if self.example.is_none() && self.with_comma.is_some() && cell.contains(['.', ',']) {
            self.example = Some((cell.into(), line));
        }
    }
}
