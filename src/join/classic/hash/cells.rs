//! Divides the keys of a bucket further, into *cells*, for statistics and for flushes of less than
//! a half.
//!
//! A cell is a range of normalised keys, so it shows where values crowd as well as which are
//! frequent. All ranges are equally wide, and their numbers wrap around, so that keys which drift
//! out of the first span still spread over the cells.

pub(super) const CELLS: usize = 128;

/// One bit for each cell.
pub(super) type CellSet = u128;

/// How many keys are looked at to find the span.
const SAMPLE: usize = 1024;

#[derive(Clone, Copy)]
pub(super) struct Cells {
    /// A range has this many low bits.
    shift: u32,
}

impl Cells {
    /// Cells that cover at least twice the span of `keys`, leaving out the outermost.
    pub fn spanning(keys: &[&[u64]]) -> Self {
        let stride = keys.iter().map(|keys| keys.len()).sum::<usize>() / SAMPLE + 1;
        let keys = keys.iter().flat_map(|keys| keys.iter());
        let mut sample: Vec<i64> = keys.step_by(stride).map(|&key| key as i64).collect();
        sample.sort_unstable();
        let inner = &sample[sample.len() / 50..sample.len() - sample.len() / 50];
        let span = inner.last().zip(inner.first()).map_or(0, |(last, first)| last.abs_diff(*first));
        let bits = (u64::BITS - span.leading_zeros() + 1).min(u64::BITS);
        Self { shift: bits.saturating_sub(CELLS.ilog2()) }
    }

    #[inline]
    pub fn of(self, norm_key: u64) -> usize {
        (norm_key >> self.shift) as usize % CELLS
    }
}
