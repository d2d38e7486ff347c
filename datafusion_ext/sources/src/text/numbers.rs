//! Numbers as people write them. A cell is a number only if it stays itself as one.

use datafusion::arrow::datatypes::DataType;

use super::mask::mask;

/// A float keeps every integer of up to this many digits.
const FLOAT_DIGITS: usize = 15;

/// The typographic minus sign, as web pages and some locales have it.
pub(super) const MINUS: char = '\u{2212}';

/// The text of one value.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub text: &'a str,
    /// The bytes from the start of `text` to the end of its buffer, which are tested 32 at a time.
    following: &'a [u8],
}

/// The shapes of most numbers: `-12` and `-12.5`, with at most 15 digits before the point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Plain {
    Integer,
    Decimal,
}

impl<'a> Cell<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, following: text.as_bytes() }
    }

    #[inline(always)]
    pub(super) fn within(buffer: &'a str, start: usize, end: usize) -> Self {
        Self { text: &buffer[start..end], following: &buffer.as_bytes()[start..] }
    }

    /// A shortcut past [`Numbers::read`], which may accept what this does not.
    #[inline(always)]
    pub(super) fn plain(self) -> Option<Plain> {
        let (window, length) = (self.following.first_chunk::<32>()?, self.text.len());
        if !(1..32).contains(&length) {
            return None;
        }
        let sign = usize::from(window[0] == b'-');
        let others =
            mask(window, |byte| !byte.is_ascii_digit()) & ((1 << length) - 1) & !(sign as u64);
        let whole_end = (others | 1 << length).trailing_zeros() as usize;
        let digits = whole_end - sign;
        if !(1..=FLOAT_DIGITS).contains(&digits) || ((digits > 1) & (window[sign] == b'0')) {
            return None;
        }
        match others {
            0 => Some(Plain::Integer),
            _ => (others.is_power_of_two() && window[whole_end] == b'.' && whole_end + 1 < length)
                .then_some(Plain::Decimal),
        }
    }
}

pub(super) fn is_non_finite(text: &str) -> bool {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    matches!(unsigned, "NaN" | "nan" | "NAN" | "inf" | "Inf" | "INF" | "Infinity" | "infinity")
}

/// A number as it is written with one decimal mark.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Numbers {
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

pub(super) fn is_number(cell: &str) -> bool {
    b".,".iter().any(|&mark| Numbers::read(cell.trim(), mark).is_some())
}

/// Whether it is an integer that no 64-bit type keeps.
pub(super) fn is_too_long(cell: &str) -> bool {
    all_digits(cell.trim_start_matches('-')) && cell.parse::<i64>().is_err()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortcut_agrees_with_the_full_rule() {
        let (mut texts, mut shortcuts) = (vec![String::new()], 0);
        for _ in 0..5 {
            texts = texts
                .iter()
                .flat_map(|text| "-07.,e".chars().map(move |c| format!("{text}{c}")))
                .collect();
            for text in texts.iter().flat_map(|text| [text.clone(), format!("1234567890123{text}")])
            {
                let buffer = format!("{text}{}", "9".repeat(32));
                let Some(plain) = Cell::within(&buffer, 0, text.len()).plain() else { continue };
                let expected =
                    if plain == Plain::Integer { DataType::Int64 } else { DataType::Float64 };
                let numbers = Numbers::read(&text, b'.');
                assert_eq!(
                    numbers.map(|n| (n.data_type(), n.fits_float())),
                    Some((expected, true)),
                    "{text}"
                );
                shortcuts += 1;
            }
        }
        assert!(shortcuts > 100);
    }
}
