//! The text of one value, and shortcuts for the usual shapes of numbers. A shortcut accepts less
//! than [`Numbers::read`](super::numbers::Numbers::read), and never gives another value.

use super::mask::mask;
use super::numbers::FLOAT_DIGITS;

/// So many bytes are tested or copied at once.
pub(super) const WINDOW: usize = 32;
/// A `u64` keeps every integer of up to this many digits.
const INTEGER_DIGITS: usize = 19;

const POWERS_OF_TEN: [u64; 16] = {
    let mut powers = [1; 16];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = 10 * powers[exponent - 1];
        exponent += 1;
    }
    powers
};

/// A part of a buffer. The shortcuts also look at the bytes that follow it there.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    buffer: &'a str,
    start: usize,
    end: usize,
}

impl<'a> Cell<'a> {
    pub fn new(text: &'a str) -> Self {
        Self::within(text, 0, text.len())
    }

    #[inline(always)]
    pub(crate) fn within(buffer: &'a str, start: usize, end: usize) -> Self {
        Self { buffer, start, end }
    }

    #[inline(always)]
    pub(crate) fn text(self) -> &'a str {
        &self.buffer[self.start..self.end]
    }

    #[inline(always)]
    pub(crate) fn bytes(self) -> &'a [u8] {
        &self.buffer.as_bytes()[self.start..self.end]
    }

    #[inline(always)]
    pub(crate) fn len(self) -> usize {
        self.end - self.start
    }

    #[inline(always)]
    pub(crate) fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// A fixed number of bytes that start with all of the text, if it is short and not empty.
    #[inline(always)]
    pub(crate) fn window(self) -> Option<&'a [u8; WINDOW]> {
        let window = self.buffer.as_bytes().get(self.start..self.start + WINDOW)?.first_chunk();
        window.filter(|_| (1..WINDOW).contains(&self.len()))
    }

    #[inline(always)]
    pub(crate) fn plain(self) -> Option<Plain<'a>> {
        let window = self.window()?;
        let length = self.len();
        let sign = usize::from(window[0] == b'-');
        let others =
            mask(window, |byte| !byte.is_ascii_digit()) & ((1 << length) - 1) & !(sign as u64);
        let whole_end = (others | 1 << length).trailing_zeros() as usize;
        let digits = whole_end - sign;
        if !(1..=INTEGER_DIGITS).contains(&digits) || ((digits > 1) & (window[sign] == b'0')) {
            return None;
        }
        let mark = match others {
            0 => None,
            _ if others & (others - 1) != 0 || whole_end + 1 == length => return None,
            _ => Some(Some(window[whole_end]).filter(|mark| matches!(mark, b'.' | b','))?),
        };
        Some(Plain { window, sign, whole_end, length, mark })
    }
}

/// A number like `-12`, `-12.5` or `-12,5`.
#[derive(Clone, Copy)]
pub(crate) struct Plain<'a> {
    window: &'a [u8; WINDOW],
    /// The length of its sign.
    sign: usize,
    whole_end: usize,
    length: usize,
    /// What stands before its fraction, if it has one.
    pub mark: Option<u8>,
}

impl Plain<'_> {
    /// Whether a float keeps its whole part.
    #[inline(always)]
    pub fn fits_float(self) -> bool {
        self.whole_end - self.sign <= FLOAT_DIGITS
    }

    /// The value of the one to eight digits from `start` to `end`.
    #[inline(always)]
    fn few_digits(self, start: usize, end: usize) -> Option<u64> {
        let word = u64::from_le_bytes(*self.window.get(start..start + 8)?.first_chunk()?);
        let ones = (word << (64 - 8 * (end - start))) & 0x0F0F_0F0F_0F0F_0F0F;
        // Each product puts ten, a hundred or ten thousand times a lane onto the next one.
        let twos = (ones.wrapping_mul(10 << 8 | 1) >> 8) & 0x00FF_00FF_00FF_00FF;
        let fours = (twos.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_FFFF_0000_FFFF;
        Some(fours.wrapping_mul(10_000 << 32 | 1) >> 32)
    }

    #[inline(always)]
    fn digits(self, start: usize, end: usize) -> Option<u64> {
        let mut at = start + (end - start - 1) % 8 + 1;
        let mut value = self.few_digits(start, at)?;
        while at < end {
            value = value * 100_000_000 + self.few_digits(at, at + 8)?;
            at += 8;
        }
        Some(value)
    }

    #[inline(always)]
    pub fn integer(self) -> Option<i64> {
        if self.mark.is_some() {
            return None;
        }
        let magnitude = i64::try_from(self.digits(self.sign, self.whole_end)?).ok()?;
        Some(magnitude * (1 - 2 * self.sign as i64))
    }

    /// `None` if it has many digits. With few, both sides of the division are exact, so that the
    /// quotient is the nearest float.
    #[inline(always)]
    pub fn float(self) -> Option<f64> {
        let decimals = self.length.saturating_sub(self.whole_end + 1);
        if self.whole_end - self.sign + decimals > FLOAT_DIGITS {
            return None;
        }
        let scale = POWERS_OF_TEN[decimals];
        let mut digits = self.digits(self.sign, self.whole_end)? * scale;
        if decimals > 0 {
            digits += self.digits(self.whole_end + 1, self.length)?;
        }
        let magnitude = digits as i64 as f64 / scale as i64 as f64;
        Some(f64::from_bits(magnitude.to_bits() | (self.sign as u64) << 63))
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::DataType;
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::formats::cells::numbers::Numbers;

    #[test]
    fn the_shortcuts_agree_with_the_full_rule_and_the_standard_library() {
        let mut rng = StdRng::seed_from_u64(3);
        let (mut integers, mut floats) = (0, 0);
        for _ in 0..100_000 {
            let mut text = String::new();
            for _ in 0..rng.random_range(1..3) {
                text += ["", "", "-", "-", ".", ".", ",", "e", " ", "é"].choose(&mut rng).unwrap();
                let most = *[3, 10, 22].choose(&mut rng).unwrap();
                text.extend((0..rng.random_range(0..most)).map(|_| rng.random_range('0'..='9')));
            }
            let buffer = text.clone() + &["9", "-", "."].choose(&mut rng).unwrap().repeat(32);
            let Some(plain) = Cell::within(&buffer, 0, text.len()).plain() else { continue };
            let numbers = Numbers::read(&text, plain.mark.unwrap_or(b'.')).expect(&text);
            assert_eq!(numbers.fits_float(), plain.fits_float(), "{text}");
            assert_eq!(numbers.has_fraction(), plain.mark.is_some(), "{text}");
            assert_eq!(plain.integer(), text.parse().ok(), "{text}");
            assert_eq!(plain.integer().is_some(), numbers.data_type() == DataType::Int64, "{text}");
            integers += usize::from(plain.integer().is_some());
            if let Some(float) = plain.float() {
                let expected: f64 = text.replace(',', ".").parse().unwrap();
                assert_eq!(float.to_bits(), expected.to_bits(), "{text}");
                floats += usize::from(plain.mark.is_some());
            }
        }
        assert!(integers > 5000 && floats > 1000, "{integers} {floats}");
    }
}
