//! The order of sorted runs: by group, and within a group by where each row's extent starts.
//!
//! Rows can match only within a group. The group is the normalised key, unless the result must be
//! in key order and normalised keys do not sort that way. Then it is the key's *sort bytes*, in
//! Arrow's row format.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, UInt32Array, UInt64Array};

use super::rows::Rows;
use crate::error::Result;
use crate::kernel::concat::concat_ranges;
use crate::kernel::gather::gather;
use crate::kernel::sort::{sort_by_word_pairs, sort_by_words};
use crate::kernel::strings::{Packed, prefix};

const SIGN: u64 = 1 << 63;

/// The normalised keys of a join without keys, which all its sorted rows share.
static ZEROS: LazyLock<UInt64Array> = LazyLock::new(|| vec![0; 1 << 17].into());

fn are_zeros(words: &[u64]) -> bool {
    words.first() == Some(&0)
        && (ZEROS.values().as_ptr_range().contains(&words.as_ptr())
            || words.iter().fold(0, |any, word| any | word) == 0)
}

/// Which columns of the rows give their order.
#[derive(Debug, Clone, Copy, Default)]
pub struct Order {
    /// The column of sort bytes, if there is one.
    pub bytes: Option<usize>,
    /// The first column of the extents: a low and a high column for each of `dimensions`.
    pub extents: usize,
    pub dimensions: usize,
}

/// A place in the order.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SortKey {
    norm_key: i64,
    bytes: Vec<u8>,
    pub low: u64,
}

impl SortKey {
    pub fn same_group(&self, other: &Self) -> bool {
        self.norm_key == other.norm_key && self.bytes == other.bytes
    }
}

/// The order columns of some rows.
pub struct SortKeys<'a> {
    pub norm_keys: &'a [u64],
    pub bytes: Option<Packed<'a>>,
    /// The lows and highs of the first dimension.
    pub extent: Option<(&'a [u64], &'a [u64])>,
}

impl Order {
    pub fn keys<'a>(&self, rows: &'a Rows) -> SortKeys<'a> {
        SortKeys {
            norm_keys: rows.norm_keys(),
            bytes: self.bytes.and_then(|column| Packed::of(&rows.columns()[column])),
            extent: (self.dimensions > 0).then(|| self.extent(rows, 0)),
        }
    }

    pub fn extent<'a>(&self, rows: &'a Rows, dimension: usize) -> (&'a [u64], &'a [u64]) {
        (rows.words(self.extents + 2 * dimension), rows.words(self.extents + 2 * dimension + 1))
    }

    /// The row numbers in order, or `None` if the rows are sorted already.
    pub fn permutation(&self, rows: &Rows) -> Option<Vec<u32>> {
        type NoTie = fn(usize, usize) -> Ordering;
        let keys = self.keys(rows);
        if keys.are_sorted() {
            return None;
        }
        Some(match (keys.bytes, keys.extent) {
            (Some(bytes), _) => {
                let prefixes: Vec<_> =
                    (0..rows.len()).map(|row| prefix(bytes.value(row))).collect();
                sort_by_words(&prefixes, 0, Some(|a, b| bytes.value(a).cmp(bytes.value(b))))
            }
            (None, None) => sort_by_words(keys.norm_keys, SIGN, None::<NoTie>),
            (None, Some((lows, _))) if are_zeros(keys.norm_keys) => {
                sort_by_words(lows, 0, None::<NoTie>)
            }
            (None, Some((lows, _))) => sort_by_word_pairs(keys.norm_keys, SIGN, lows),
        })
    }

    /// A sorted copy in stored types.
    pub fn sort(&self, rows: &Rows) -> Result<Rows> {
        self.gather(
            rows,
            self.permutation(rows).unwrap_or_else(|| (0..rows.len() as u32).collect()),
        )
    }

    /// A sorted copy of one or more `parts`, in stored types.
    pub fn sort_parts(&self, parts: Vec<Rows>) -> Result<Rows> {
        if parts.len() == 1 || !parts.iter().all(Rows::has_fixed_width) {
            let rows = Rows::concat(&parts)?;
            drop(parts);
            return self.sort(&rows);
        }
        let rows = self.concat(&Vec::from_iter(parts.iter().map(|rows| (rows, 0..rows.len()))))?;
        drop(parts);
        self.sorted(rows)
    }

    /// Stored rows as one sorted set, which may share their buffers.
    pub fn merge(&self, parts: &[Rows]) -> Result<Rows> {
        self.sorted(Rows::concat(parts)?)
    }

    /// `rows` themselves if they are in order, and otherwise a sorted copy.
    pub fn sorted(&self, rows: Rows) -> Result<Rows> {
        match self.permutation(&rows) {
            Some(order) => self.gather(&rows, order),
            None => Ok(rows),
        }
    }

    /// One or more ranges of stored rows, end to end.
    pub fn concat(&self, parts: &[(&Rows, Range<usize>)]) -> Result<Rows> {
        self.copy(parts, parts.iter().map(|(_, range)| range.len()).sum(), |index| {
            let parts = parts.iter().map(|(rows, range)| (&rows.columns()[index], range.clone()));
            Ok(concat_ranges(&parts.collect::<Vec<_>>())?)
        })
    }

    fn gather(&self, rows: &Rows, order: Vec<u32>) -> Result<Rows> {
        let order = UInt32Array::from(order);
        let column = |index: usize| Ok(gather(&rows.columns()[index], &order)?);
        self.copy(&[(rows, 0..rows.len())], order.len(), column)
    }

    /// Makes `len` rows from `parts`, each column by `column`. Two kinds of column need no copy:
    /// the keys of a join that has none, and the highs of points, which are their lows.
    fn copy(
        &self,
        parts: &[(&Rows, Range<usize>)],
        len: usize,
        column: impl Fn(usize) -> Result<ArrayRef>,
    ) -> Result<Rows> {
        let first = parts[0].0;
        let mut columns = Vec::<ArrayRef>::new();
        let is_high = |index| (0..self.dimensions).any(|axis| index == self.extents + 2 * axis + 1);
        for index in 0..first.columns().len() {
            let repeats = |rows: &Rows| std::ptr::eq(rows.words(index - 1), rows.words(index));
            let has_no_keys = index == 0
                && self.dimensions > 0
                && parts.iter().all(|(rows, range)| are_zeros(&rows.norm_keys()[range.clone()]));
            columns.push(if has_no_keys && len <= ZEROS.len() {
                Arc::new(ZEROS.slice(0, len))
            } else if is_high(index) && parts.iter().all(|(rows, _)| repeats(rows)) {
                Arc::clone(&columns[index - 1])
            } else {
                column(index)?
            });
        }
        Ok(Rows::annotated(columns, first.annotations()))
    }
}

impl<'a> SortKeys<'a> {
    #[inline]
    fn at(&self, row: usize) -> (i64, Option<&'a [u8]>, u64) {
        match self.bytes {
            Some(bytes) => (0, Some(bytes.value(row)), 0),
            None => {
                (self.norm_keys[row] as i64, None, self.extent.map_or(0, |(lows, _)| lows[row]))
            }
        }
    }

    fn are_sorted(&self) -> bool {
        let groups = self.norm_keys.iter().map(|&norm_key| norm_key as i64);
        match (self.bytes, self.extent) {
            (Some(bytes), _) => (0..groups.len()).map(|row| bytes.value(row)).is_sorted(),
            (None, Some((lows, _))) => groups.zip(lows).is_sorted(),
            (None, None) => groups.is_sorted(),
        }
    }

    pub fn key(&self, row: usize) -> SortKey {
        let (norm_key, bytes, low) = self.at(row);
        SortKey { norm_key, bytes: bytes.unwrap_or_default().to_vec(), low }
    }

    pub fn compare(&self, row: usize, key: &SortKey) -> Ordering {
        let (norm_key, bytes, low) = self.at(row);
        match bytes {
            Some(bytes) => bytes.cmp(&key.bytes),
            None => (norm_key, low).cmp(&(key.norm_key, key.low)),
        }
    }

    /// The first of the sorted `rows` whose comparison with `key` fails `before`.
    pub fn search(
        &self,
        rows: Range<usize>,
        key: &SortKey,
        before: impl Fn(Ordering) -> bool,
    ) -> usize {
        let Range { mut start, mut end } = rows;
        while start < end {
            let middle = start.midpoint(end);
            if before(self.compare(middle, key)) { start = middle + 1 } else { end = middle }
        }
        start
    }

    /// The first of the sorted `rows` that is in the group of `key`, or after it.
    pub fn group_start(&self, rows: Range<usize>, key: &SortKey) -> usize {
        self.search(rows, &SortKey { low: 0, ..key.clone() }, Ordering::is_lt)
    }

    #[inline]
    pub fn high(&self, row: usize) -> u64 {
        self.extent.map_or(0, |(_, highs)| highs[row])
    }
}

/// From `start` up to but not including `end`; `None` is open.
#[derive(Clone, Default)]
pub(crate) struct KeyRange {
    pub start: Option<SortKey>,
    pub end: Option<SortKey>,
}
