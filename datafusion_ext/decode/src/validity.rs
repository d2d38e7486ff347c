//! Which rows of a page are null. Nulls take no place among a page's values, so the value of a row
//! is found by counting the rows before it that are not null.

use std::hint::select_unpredictable;

use arrow::buffer::{BooleanBuffer, ScalarBuffer};
use multiversion::multiversion;

use super::hybrid::{mask, read_varint, word_at};
use super::{Picks, Result, damaged};

/// The most bits that are copied at once: a word that is shifted by up to seven still holds them.
const STRIDE: usize = 56;

pub(super) struct Validity {
    /// A bit for each row, set if it has a value.
    words: ScalarBuffer<u64>,
    /// How many values come before each word.
    before: Vec<u32>,
    pub values: u32,
}

impl Validity {
    /// Decodes the definition levels of `rows` rows. There is no `Validity` if none is null.
    pub fn decode(levels: &[u8], rows: usize) -> Result<Option<Self>> {
        let too_few = || damaged("a page has fewer null flags than rows");
        let mut words = vec![0_u64; rows / 64 + 2];
        let mut row = 0;
        let mut next = 0;
        // The bits of the word that holds `row`, which stay in a register from run to run.
        let mut word = 0;
        while row < rows {
            let header = read_varint(levels, &mut next).ok_or_else(too_few)?;
            // Scattered nulls make both kinds of run short, so they share one path without branches.
            let count = (header >> 1) as usize;
            let is_packed = header & 1 == 1;
            let len = (count << (3 * (header & 1))).min(rows - row);
            let mut at = next;
            let end = row + len;
            next += select_unpredictable(is_packed, count, 1);
            if at + select_unpredictable(is_packed, len.div_ceil(8), 1) > levels.len() {
                return Err(too_few());
            }
            loop {
                let stored = word_at(levels, at);
                let len = STRIDE.min(end - row);
                let bits = select_unpredictable(is_packed, stored, (stored & 1).wrapping_neg());
                let wide = u128::from(bits & mask(len)) << (row % 64);
                word |= wide as u64;
                words[row / 64] = word;
                word = select_unpredictable(row % 64 + len >= 64, (wide >> 64) as u64, word);
                row += len;
                at += select_unpredictable(is_packed, STRIDE / 8, 0);
                if row == end {
                    break;
                }
            }
        }
        words[rows / 64] = word;
        let mut values = 0;
        let count = |word: &u64| {
            let after = values + word.count_ones();
            std::mem::replace(&mut values, after)
        };
        let before = words.iter().map(count).collect();
        Ok((values as usize != rows).then(|| Self { words: words.into(), before, values }))
    }

    /// How many values come before `row`.
    pub fn rank(&self, row: u32) -> u32 {
        let word = row as usize / 64;
        let bit = row as usize % 64;
        self.before[word] + (self.words[word] & mask(bit)).count_ones()
    }

    /// Whether each of `rows` has a value.
    pub fn flags(&self, rows: &Picks<'_>) -> BooleanBuffer {
        match rows {
            Picks::Range(rows) => {
                BooleanBuffer::new(self.words.inner().clone(), rows.start as usize, rows.len())
            }
            Picks::List(rows) => BooleanBuffer::collect_bool(rows.len(), |i| {
                self.words[rows[i] as usize / 64] >> (rows[i] % 64) & 1 == 1
            }),
        }
    }

    /// The position of each row's value. A null row gets that of a neighbour, so that every
    /// position can be read. The page has at least one value.
    pub fn positions(&self, rows: &Picks<'_>) -> Vec<u32> {
        let mut positions: Vec<u32> = match rows {
            Picks::Range(rows) => rows.clone().collect(),
            Picks::List(rows) => rows.to_vec(),
        };
        rank_all(&self.words, &self.before, self.values - 1, &mut positions);
        positions
    }
}

#[multiversion(targets("x86_64+avx2+bmi2+popcnt"))]
fn rank_all(words: &[u64], before: &[u32], last: u32, rows: &mut [u32]) {
    for row in rows {
        let word = *row as usize / 64;
        let bit = *row % 64;
        *row = (before[word] + (words[word] & ((1 << bit) - 1)).count_ones()).min(last);
    }
}

/// For each set of eight flags, how many are set before each.
static RANKS: [[u8; 8]; 256] = {
    let mut ranks = [[0; 8]; 256];
    let mut i = 0;
    while i < 8 * 256 {
        ranks[i / 8][i % 8] = ((i / 8) & ((1 << (i % 8)) - 1)).count_ones() as u8;
        i += 1;
    }
    ranks
};

/// One value for each of `flags`: the next of `values` where it is set, and any of them or zero elsewhere.
pub(super) fn spread(mut values: Vec<u32>, flags: &BooleanBuffer) -> Vec<u32> {
    values.resize(values.len() + 8, 0);
    let mut spread = vec![0; flags.len().next_multiple_of(8)];
    let mut used = 0;
    let bytes = flags.bit_chunks().iter_padded().flat_map(u64::to_le_bytes);
    for (group, byte) in spread.as_chunks_mut::<8>().0.iter_mut().zip(bytes) {
        let window = &values[used..used + 8];
        let ranks = &RANKS[usize::from(byte)];
        for (value, &rank) in group.iter_mut().zip(ranks) {
            *value = window[usize::from(rank % 8)];
        }
        used += usize::from(ranks[7] + (byte >> 7));
    }
    spread.truncate(flags.len());
    spread
}
