//! A growing set of rows in memory, numbered in order of arrival.

use std::borrow::Cow;

use super::rows::Rows;
use crate::error::Result;

/// Whether to merge a part with the `smaller` one after it.
///
/// Merging only parts of a like size keeps their number logarithmic, and copies each row a
/// logarithmic number of times. No merged part exceeds `most_bytes`, so that the copy fits into a
/// worker's workspace.
pub(crate) fn should_merge(larger: &Rows, smaller: &Rows, most_bytes: usize) -> bool {
    larger.len() <= 2 * smaller.len() && larger.bytes() + smaller.bytes() <= most_bytes
}

#[derive(Default)]
pub(crate) struct Parts {
    parts: Vec<Rows>,
    /// The number of the first row of each part.
    starts: Vec<u32>,
    rows: usize,
    bytes: usize,
    widest_row: usize,
}

impl Parts {
    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn all(&self) -> &[Rows] {
        &self.parts
    }

    pub fn into_all(self) -> Vec<Rows> {
        self.parts
    }

    /// Appends `rows`, and [merges](should_merge) the last parts.
    pub fn push(&mut self, rows: Rows, morsel_bytes: usize) -> Result<()> {
        self.starts.push(self.rows as u32);
        self.rows += rows.len();
        self.bytes += rows.bytes();
        self.parts.push(rows);
        while let [.., a, b] = &self.parts[..]
            && should_merge(a, b, morsel_bytes)
        {
            let merged = Rows::concat(&[a.clone(), b.clone()])?;
            self.bytes = self.bytes + merged.bytes() - a.bytes() - b.bytes();
            self.parts.truncate(self.parts.len() - 2);
            self.parts.push(merged);
            self.starts.pop();
        }
        let width = |part: &Rows| part.range_bytes(0..part.len()) / part.len().max(1);
        self.widest_row = self.parts.iter().map(width).max().unwrap_or(0);
        Ok(())
    }

    /// The part that holds `row`, and its number within that part.
    #[inline]
    pub fn locate(&self, row: u32) -> (usize, usize) {
        let part = self.starts.partition_point(|&start| start <= row) - 1;
        (part, (row - self.starts[part]) as usize)
    }

    /// About how many bytes [`Self::pick`] copies for a row.
    pub fn widest_row(&self) -> usize {
        self.widest_row
    }

    /// Returns rows that include those numbered in `found`. If they are a copy, `found` is
    /// renumbered to fit it, and the original numbers are returned too.
    pub fn pick(&self, found: &mut Vec<u32>) -> Result<(Cow<'_, Rows>, Option<Vec<u32>>)> {
        if let [only] = &self.parts[..] {
            return Ok((Cow::Borrowed(only), None));
        }
        let mut numbers = found.clone();
        if self.parts[0].has_fixed_width() {
            *found = (0..numbers.len() as u32).collect();
        } else {
            // A large value that is found many times is copied once.
            numbers.sort_unstable();
            numbers.dedup();
            found
                .iter_mut()
                .for_each(|row| *row = numbers.partition_point(|number| number < row) as u32);
        }
        let places: Vec<_> = numbers.iter().map(|&row| self.locate(row)).collect();
        let rows = Rows::interleave(&self.parts, &places)?;
        Ok((Cow::Owned(rows), Some(numbers)))
    }
}
