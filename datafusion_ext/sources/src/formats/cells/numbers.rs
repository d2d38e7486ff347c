//! Numbers as people write them. A cell is a number only if it stays itself as one.

use datafusion::arrow::datatypes::DataType;

/// A float keeps every integer of up to this many digits.
pub(super) const FLOAT_DIGITS: usize = 15;

/// The typographic minus sign, as web pages and some locales have it.
pub(super) const MINUS: char = '\u{2212}';

pub(super) fn is_non_finite(text: &str) -> bool {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    matches!(unsigned, "NaN" | "nan" | "NAN" | "inf" | "Inf" | "INF" | "Infinity" | "infinity")
}

/// A number as it is written with one decimal mark.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Numbers {
    fraction: bool,
    /// Whether thousands are set apart.
    pub grouped: bool,
    /// Whether the sign is [`MINUS`].
    pub has_minus: bool,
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
    pub fn read(cell: &str, mark: u8) -> Option<Self> {
        if let Some(rest) = cell.strip_prefix(MINUS) {
            return Some(Self { has_minus: true, ..Self::read(&format!("-{rest}"), mark)? });
        }
        let unsigned = cell.strip_prefix('-').unwrap_or(cell);
        if all_digits(unsigned) {
            let too_long_for_float = unsigned.len() > FLOAT_DIGITS;
            let too_long_for_integer = unsigned.len() > 18 && cell.parse::<i64>().is_err();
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
        let first = groups.next()?;
        let grouped = whole.contains(grouping(mark));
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
            has_minus: false,
            bare_exponent,
            too_long_for_float: long,
            too_long_for_integer: long,
        })
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            fraction: self.fraction | other.fraction,
            grouped: self.grouped | other.grouped,
            has_minus: self.has_minus | other.has_minus,
            bare_exponent: self.bare_exponent | other.bare_exponent,
            too_long_for_float: self.too_long_for_float | other.too_long_for_float,
            too_long_for_integer: self.too_long_for_integer | other.too_long_for_integer,
        }
    }

    pub fn fits_float(self) -> bool {
        !self.too_long_for_float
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

pub(crate) fn is_number(cell: &str) -> bool {
    b".,".iter().any(|&mark| Numbers::read(cell.trim(), mark).is_some())
}

/// Whether it is an integer that no 64-bit type keeps.
pub(super) fn is_too_long(cell: &str) -> bool {
    all_digits(cell.trim_start_matches('-')) && cell.parse::<i64>().is_err()
}

/// Whether `text` is a number of JSON, and no integer that a float would round.
pub(super) fn is_float(text: &str) -> bool {
    !is_too_long(text) && text.parse().is_ok_and(|number| fits_float(&number))
}

/// Whether a float holds a number of JSON without rounding an integer.
pub(crate) fn fits_float(number: &serde_json::Number) -> bool {
    match number.as_i64() {
        Some(integer) => integer.unsigned_abs() <= 1 << 53,
        None => number.is_f64(),
    }
}
