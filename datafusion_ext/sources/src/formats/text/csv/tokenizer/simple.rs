//! Cuts the usual kind of record into cells, 64 bytes at a time and without a branch for each cell.
//!
//! A record is *simple* if it is on one line, and each of its quotes is the first or the last byte
//! of a cell that has just those two. Then a byte is inside quotes if an odd number of them come
//! before it. Any other record is left to the [`Tokenizer`](super::Tokenizer).

use super::{Dialect, Span};
use crate::formats::cells::mask::{BLOCK, mask, running_parity};
use crate::formats::options::QuoteEscape;

pub(super) struct Simple {
    delimiter: u8,
    has_escapes: bool,
    /// Whether the last record had quotes, so that the next is likely to have them too.
    expects_quotes: bool,
}

fn is_line_end(byte: u8) -> bool {
    (byte == b'\n') | (byte == b'\r')
}

/// The bits up to the lowest of `bits` and with it, or all if it has none.
fn up_to_first(bits: u64) -> u64 {
    bits ^ bits.wrapping_sub(1)
}

/// Adds a cell for each of `ends`, the bits of the block at `base`. The first begins at `start`,
/// which is moved past the last.
#[inline(always)]
fn push_cells(mut ends: u64, base: usize, start: &mut u32, spans: &mut Vec<Span>) {
    if ends == 0 {
        return;
    }
    let length = spans.len() + ends.count_ones() as usize;
    let mut next = *start;
    *start = base as u32 + ends.ilog2() + 1;
    // Writing a few too many costs less than a loop whose length cannot be foreseen.
    while ends != 0 {
        spans.extend([(); 4].map(|()| {
            let span = Span(next, base as u32 + ends.trailing_zeros());
            next = span.1 + 1;
            ends = ends & ends.wrapping_sub(1);
            span
        }));
    }
    spans.truncate(length);
}

impl Simple {
    pub fn new(dialect: Dialect) -> Option<Self> {
        let Dialect { delimiter, escape, .. } = dialect;
        let has_escapes = escape == Some(QuoteEscape::Backslash);
        (delimiter != b'"' && !is_line_end(delimiter)).then_some(Self {
            delimiter,
            has_escapes,
            expects_quotes: false,
        })
    }

    /// Adds the cells of the record at `start` to `spans`, and gives the place of its line end. It
    /// adds nothing if the record is not simple, or is too near the end of `bytes`.
    #[inline(always)]
    pub fn split(&mut self, bytes: &[u8], start: usize, spans: &mut Vec<Span>) -> Option<usize> {
        let first = spans.len();
        if !self.expects_quotes {
            if let Some(end) = self.without_quotes(bytes, start, spans) {
                return Some(end);
            }
            spans.truncate(first);
        }
        let Some(end) = self.with_quotes(bytes, start, spans) else {
            spans.truncate(first);
            return None;
        };
        self.expects_quotes = false;
        for Span(start, end) in &mut spans[first..] {
            let is_quoted = bytes[*start as usize] == b'"';
            (*start, *end) = (*start + u32::from(is_quoted), *end - u32::from(is_quoted));
            self.expects_quotes |= is_quoted;
        }
        Some(end)
    }

    #[inline(always)]
    fn without_quotes(
        &self,
        bytes: &[u8],
        mut base: usize,
        spans: &mut Vec<Span>,
    ) -> Option<usize> {
        let mut start = base as u32;
        loop {
            let block = bytes.get(base..)?.first_chunk::<BLOCK>()?;
            let stops = mask(block, |byte| is_line_end(byte) | (byte == b'"'));
            let ends = (mask(block, |byte| byte == self.delimiter) | stops) & up_to_first(stops);
            push_cells(ends, base, &mut start, spans);
            if stops != 0 {
                let stop = stops.trailing_zeros() as usize;
                return (block[stop] != b'"').then_some(base + stop);
            }
            base += BLOCK;
        }
    }

    /// The cells keep their quotes.
    #[inline(always)]
    fn with_quotes(&self, bytes: &[u8], mut base: usize, spans: &mut Vec<Span>) -> Option<usize> {
        let mut start = base as u32;
        // Of the byte before the block: whether it is inside quotes, ends a cell, or closes one.
        let mut was_inside = 0_u64;
        let mut was_end = 1;
        let mut was_closing = 0;
        loop {
            let block = bytes.get(base..)?.first_chunk::<BLOCK>()?;
            let quotes = mask(block, |byte| byte == b'"');
            let line_ends = mask(block, is_line_end);
            let inside = running_parity(quotes) ^ was_inside.wrapping_neg();
            let ends = (mask(block, |byte| byte == self.delimiter) | line_ends) & !inside;
            let opening = quotes & inside;
            let closing = quotes & !inside;
            let mut odd = (line_ends & inside)
                | (opening & !(ends << 1 | was_end))
                | ((closing << 1 | was_closing) & !ends);
            if self.has_escapes {
                odd |= mask(block, |byte| byte == b'\\') & inside;
            }
            if odd & up_to_first(line_ends) != 0 {
                return None;
            }
            push_cells(ends & up_to_first(line_ends), base, &mut start, spans);
            if line_ends != 0 {
                return Some(base + line_ends.trailing_zeros() as usize);
            }
            was_inside = inside >> 63;
            was_end = ends >> 63;
            was_closing = closing >> 63;
            base += BLOCK;
        }
    }
}
