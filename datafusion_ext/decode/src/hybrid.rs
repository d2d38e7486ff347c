//! Parquet's hybrid of run lengths and bit-packing, which holds dictionary indexes and null flags.
//!
//! The bytes are a series of runs. Each starts with a varint: an even one is twice the length of a
//! run of one value, and an odd one is twice the number of groups of eight packed values, plus one.

use std::ops::Range;

use bytes::Bytes;

use super::{Result, damaged};

/// Picking values one by one beats unpacking them all when fewer than one in this many is wanted.
const SPARSE: usize = 6;

/// Calls the form of a function for a constant width. It gives zero for rare widths, which have none.
macro_rules! by_width {
    ($width:expr, $function:ident $arguments:tt) => {
        by_width!($width, $function $arguments, 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20)
    };
    ($width:expr, $function:ident $arguments:tt, $($constant:literal)*) => {
        match $width {
            $($constant => $function::<$constant> $arguments,)*
            _ => 0,
        }
    };
}

#[derive(Clone, Copy)]
enum Stretch {
    Repeated(u32),
    /// The values start at this byte.
    Packed(usize),
}

/// A reader that moves forward only, but may read the current run again.
pub(super) struct Hybrid {
    bytes: Bytes,
    width: usize,
    /// Where the header of the next run is.
    next: usize,
    run: Stretch,
    /// The numbers of the values in `run`.
    span: Range<usize>,
}

impl Hybrid {
    pub fn new(bytes: Bytes, width: u8) -> Result<Self> {
        if width > 32 {
            return Err(damaged("dictionary indexes are wider than 32 bits"));
        }
        Ok(Self { bytes, width: width.into(), next: 0, run: Stretch::Repeated(0), span: 0..0 })
    }

    /// Reads plain bits as one packed run.
    pub fn of_bits(bytes: Bytes) -> Self {
        Self {
            width: 1,
            next: bytes.len(),
            run: Stretch::Packed(0),
            span: 0..8 * bytes.len(),
            bytes,
        }
    }

    /// The run that holds value `position`, and the numbers of all its values.
    #[inline(always)]
    fn run_at(&mut self, position: usize) -> Result<(Stretch, Range<usize>)> {
        debug_assert!(position >= self.span.start);
        while position >= self.span.end {
            self.advance().ok_or_else(|| damaged("a page has fewer values than it says"))?;
        }
        Ok((self.run, self.span.clone()))
    }

    fn advance(&mut self) -> Option<()> {
        let bytes = &self.bytes[..];
        let header = read_varint(bytes, &mut self.next)?;
        let count = (header >> 1) as usize;
        let left = bytes.len() - self.next;
        let (run, len, size) = if header & 1 == 0 {
            let size = self.width.div_ceil(8);
            let value = (size <= left).then(|| word_at(bytes, self.next) & mask(8 * size))?;
            (Stretch::Repeated(value as u32), count, size)
        } else if count * self.width <= left {
            (Stretch::Packed(self.next), 8 * count, count * self.width)
        } else {
            // Some writers leave out the padding of the last group.
            (Stretch::Packed(self.next), 8 * left / self.width, left)
        };
        self.run = run;
        self.next += size;
        self.span = self.span.end..self.span.end + len;
        Some(())
    }

    /// Appends the values of `range`.
    pub fn read(&mut self, range: Range<usize>, values: &mut Vec<u32>) -> Result<()> {
        let known = values.len();
        values.resize(known + range.len(), 0);
        let mut position = range.start;
        let mut rest = &mut values[known..];
        while !rest.is_empty() {
            if position == self.span.end {
                let done = self.read_short_runs(rest);
                position += done;
                rest = &mut rest[done..];
            }
            let (run, span) = self.run_at(position)?;
            let (now, later) = rest.split_at_mut(span.end.min(range.end) - position);
            match run {
                Stretch::Repeated(value) => now.fill(value),
                Stretch::Packed(at) => {
                    unpack(&self.bytes[at..], self.width, position - span.start, now)
                }
            }
            position += now.len();
            rest = later;
        }
        Ok(())
    }

    /// Reads whole runs into `values` while they are short and leave room to spare, and says how
    /// many values that gave. Data with small clusters has a run for every ten values or so.
    fn read_short_runs(&mut self, values: &mut [u32]) -> usize {
        let bytes = &self.bytes[..];
        let next = &mut self.next;
        let done = by_width!(self.width, short_runs(bytes, next, values));
        if done > 0 {
            self.span = self.span.end + done..self.span.end + done;
        }
        done
    }

    /// Appends the values at `positions`, which never fall.
    pub fn pick(&mut self, positions: &[u32], values: &mut Vec<u32>) -> Result<()> {
        let (Some(&first), Some(&last)) = (positions.first(), positions.last()) else {
            return Ok(());
        };
        if positions.len() * SPARSE > (last - first) as usize {
            let mut all = Vec::new();
            self.read(first as usize..last as usize + 1, &mut all)?;
            values.extend(positions.iter().map(|position| all[(position - first) as usize]));
            return Ok(());
        }
        for &position in positions {
            values.push(match self.run_at(position as usize)? {
                (Stretch::Repeated(value), _) => value,
                (Stretch::Packed(at), span) => {
                    packed_value(&self.bytes[at..], self.width, position as usize - span.start)
                }
            });
        }
        Ok(())
    }
}

/// The varint at `next`, which moves past it.
#[inline(always)]
pub(super) fn read_varint(bytes: &[u8], next: &mut usize) -> Option<u64> {
    let mut header = 0;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.get(*next)?;
        header |= u64::from(byte & 0x7F) << shift;
        *next += 1;
        if byte < 0x80 {
            return Some(header);
        }
    }
    None
}

#[inline]
pub(super) fn mask(bits: usize) -> u64 {
    (1 << bits) - 1
}

/// The eight bytes from `at` on, with zeros for those past the end.
#[inline(always)]
pub(super) fn word_at(bytes: &[u8], at: usize) -> u64 {
    let rest = bytes.get(at..).unwrap_or_default();
    match rest.first_chunk() {
        Some(word) => u64::from_le_bytes(*word),
        None => rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

#[inline(always)]
fn packed_value(bytes: &[u8], width: usize, number: usize) -> u32 {
    let bit = number * width;
    (word_at(bytes, bit / 8) >> (bit % 8) & mask(width)) as u32
}

/// Fills `values` with those from number `first` on.
fn unpack(bytes: &[u8], width: usize, first: usize, values: &mut [u32]) {
    let before_group = (first.next_multiple_of(8) - first).min(values.len());
    let from = first.div_ceil(8) * width;
    let groups = values[before_group..].as_chunks_mut().0;
    let from = bytes.get(from..).unwrap_or_default();
    let done = 8 * by_width!(width, unpack_groups(from, groups));
    for number in (0..before_group).chain(before_group + done..values.len()) {
        values[number] = packed_value(bytes, width, first + number);
    }
}

/// Unpacks groups while a whole word can be loaded for each value, and says how many. With a
/// constant width every load and shift has a constant offset.
#[inline(always)]
fn unpack_groups<const WIDTH: usize>(bytes: &[u8], groups: &mut [[u32; 8]]) -> usize {
    for (done, group) in groups.iter_mut().enumerate() {
        let Some(window) = bytes.get(done * WIDTH..done * WIDTH + WIDTH + 8) else { return done };
        for (number, value) in group.iter_mut().enumerate() {
            *value = packed_value(window, WIDTH, number);
        }
    }
    groups.len()
}

/// Reads the runs from byte `next` on that have a header of one byte, and gives the count of their
/// values. It writes past the end of a run rather than test for it, and so needs room for the longest.
fn short_runs<const WIDTH: usize>(bytes: &[u8], next: &mut usize, values: &mut [u32]) -> usize {
    let mut at = *next;
    let mut done = 0;
    while let Some(&[header, a, b, c]) = bytes.get(at..).and_then(<[u8]>::first_chunk)
        && header < 0x80
    {
        let count = usize::from(header >> 1);
        let room = &mut values[done..];
        if header & 1 == 0 {
            let Some(room) = room.get_mut(..65) else { break };
            let value = u32::from_le_bytes([a, b, c, 0]) & mask(8 * WIDTH.div_ceil(8)) as u32;
            room[..24].fill(value);
            if count > 24 {
                room[24..64].fill(value);
            }
            at = at + 1 + WIDTH.div_ceil(8);
            done += count;
        } else {
            let packed = bytes.get(at + 1..at + 1 + count * WIDTH + 8);
            let Some(packed) = packed.filter(|_| room.len() > 8 * count) else { break };
            unpack_groups::<WIDTH>(packed, &mut room.as_chunks_mut().0[..count]);
            at = at + 1 + count * WIDTH;
            done += 8 * count;
        }
    }
    *next = at;
    done
}
