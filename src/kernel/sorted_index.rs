//! Finds keys in a sorted list, through a directory of equal ranges of keys.
//!
//! Building it is two passes in order, and keys that are looked up in order read it in order, so it
//! is a merge that also tolerates any disorder of the probing keys.

/// The most rows in a range. Keys that crowd more are better hashed.
const LONGEST_RANGE: usize = 24;

/// How keys map to the entries of a directory.
#[derive(Clone, Copy)]
pub struct Ranges {
    least: u64,
    shift: u32,
    count: usize,
}

impl Ranges {
    /// One or two ranges for each of `keys`, if those ascend as signed numbers and none is crowded.
    pub fn of(keys: &[u64]) -> Option<Self> {
        let least = *keys.first()?;
        let greatest = *keys.last()?;
        let span = greatest.wrapping_sub(least);
        let shift = (span / (2 * keys.len() as u64) + 1).next_power_of_two().ilog2();
        let ranges = Self { least, shift, count: (span >> shift) as usize + 1 };
        let pairs = |step: usize| keys.iter().zip(keys.get(step..).unwrap_or_default());
        let ascend = pairs(1).fold(true, |all, (&a, &b)| all & (a as i64 <= b as i64));
        let spread = pairs(LONGEST_RANGE)
            .fold(true, |all, (&a, &b)| all & (ranges.find(a) != ranges.find(b)));
        (ascend && spread && span < u64::MAX).then_some(ranges)
    }

    /// Keys outside all ranges go to one more at the end.
    #[inline]
    fn find(self, key: u64) -> usize {
        (key.wrapping_sub(self.least) >> self.shift).min(self.count as u64) as usize
    }

    /// The memory of an index of `rows` rows.
    pub fn bytes(self, rows: usize) -> usize {
        4 * (self.count + 1) + 8 * (rows + 1)
    }
}

pub struct SortedIndex {
    ranges: Ranges,
    /// The first row in each range, or in a later one.
    firsts: Vec<u32>,
    /// Each key less the least, and then the greatest number, which ends every search.
    offsets: Vec<u64>,
}

impl SortedIndex {
    pub fn new(keys: &[u64], ranges: Ranges) -> Self {
        let mut firsts = vec![keys.len() as u32; ranges.count + 1];
        for (row, &key) in keys.iter().enumerate().rev() {
            firsts[ranges.find(key)] = row as u32;
        }
        let mut next = u32::MAX;
        for first in firsts.iter_mut().rev() {
            next = next.min(*first);
            *first = next;
        }
        let offsets = keys.iter().map(|key| key.wrapping_sub(ranges.least)).chain([u64::MAX]);
        Self { ranges, firsts, offsets: offsets.collect() }
    }

    pub fn bytes(&self) -> usize {
        self.ranges.bytes(self.offsets.len() - 1)
    }

    /// For each of `keys`, the first row that has it, plus one, or zero.
    pub fn lookup(&self, keys: &[u64]) -> Vec<u32> {
        let offsets = &self.offsets[..];
        let rows = self.offsets.len() - 1;
        let link = |&key: &u64| {
            let offset = key.wrapping_sub(self.ranges.least);
            let mut row = self.firsts[self.ranges.find(key)] as usize;
            // Most searches take up to two steps, and a branch could not tell how many.
            row += usize::from(offsets[row] < offset);
            row += usize::from(offsets[row] < offset);
            while offsets[row] < offset {
                row += 1;
            }
            (row as u32 + 1) * u32::from((offsets[row] == offset) & (row < rows))
        };
        keys.iter().map(link).collect()
    }
}
