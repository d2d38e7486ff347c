//! Which rows in memory a search may see.
//!
//! Rows get their numbers before they are inserted, and are published afterwards. Workers can
//! therefore publish out of order, and the published rows have a gap for each that is behind.

use std::ops::Range;

/// The published rows of one input: those before `end` that are in no gap.
#[derive(Debug, Clone, Default)]
pub(super) struct Published {
    end: u32,
    gaps: Vec<Range<u32>>,
}

/// The published rows of each input at one moment.
pub(super) type Snapshot = Vec<Published>;

impl Published {
    /// The first `rows` rows.
    pub fn first(rows: usize) -> Self {
        Self { end: rows as u32, gaps: Vec::new() }
    }

    pub fn len(&self) -> usize {
        self.end as usize - self.gaps.iter().map(Range::len).sum::<usize>()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(&self, row: u32) -> bool {
        row < self.end && !self.gaps.iter().any(|gap| gap.contains(&row))
    }

    /// Adds rows that have not been published.
    pub fn add(&mut self, rows: Range<u32>) {
        debug_assert!(!self.contains(rows.start) && !self.contains(rows.end - 1));
        match self.gaps.iter().position(|gap| gap.contains(&rows.start)) {
            Some(index) => {
                let gap = self.gaps.swap_remove(index);
                self.gaps.extend([gap.start..rows.start, rows.end..gap.end]);
            }
            None => self.gaps.push(std::mem::replace(&mut self.end, rows.end)..rows.start),
        }
        self.gaps.retain(|gap| !gap.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_can_be_published_in_any_order() {
        let (mut published, mut expected) = (Published::first(2), vec![0, 1]);
        for rows in [9..11, 4..6, 11..12, 2..4, 6..9] {
            published.add(rows.clone());
            expected.extend(rows);
            expected.sort_unstable();
            assert_eq!(Vec::from_iter((0..20).filter(|&row| published.contains(row))), expected);
            assert_eq!(published.len(), expected.len());
        }
        assert!(published.gaps.is_empty());
    }
}
