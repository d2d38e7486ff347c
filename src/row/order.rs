//! The order of sorted runs: by group, and within a group by where each row's extent starts.
//!
//! Rows can match only within a group. The group is the normalised key, unless the result must be
//! in key order and normalised keys do not sort that way. Then it is the key's *sort bytes*, in
//! Arrow's row format.

use std::cmp::Ordering;
use std::ops::Range;

use super::rows::Rows;
use crate::error::Result;
use crate::kernel::sort::sort_by_words;
use crate::kernel::strings::{Packed, prefix};

const SIGN: u64 = 1 << 63;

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
        if (1..rows.len()).all(|row| keys.at(row - 1) <= keys.at(row)) {
            return None;
        }
        Some(match (keys.bytes, keys.extent) {
            (Some(bytes), _) => {
                let prefixes: Vec<_> =
                    (0..rows.len()).map(|row| prefix(bytes.value(row))).collect();
                sort_by_words(&prefixes, 0, Some(|a, b| bytes.value(a).cmp(bytes.value(b))))
            }
            (None, None) => sort_by_words(keys.norm_keys, SIGN, None::<NoTie>),
            (None, Some((lows, _)))
                if keys.norm_keys.iter().all(|&norm_key| norm_key == keys.norm_keys[0]) =>
            {
                sort_by_words(lows, 0, None::<NoTie>)
            }
            (None, Some((lows, _))) => sort_by_words(
                keys.norm_keys,
                SIGN,
                Some(|a: usize, b: usize| lows[a].cmp(&lows[b])),
            ),
        })
    }

    /// A sorted copy in stored types.
    pub fn sort(&self, rows: &Rows) -> Result<Rows> {
        self.permutation(rows).map_or_else(|| rows.compact(), |order| rows.gather(order))
    }

    /// Stored rows as one sorted set, which may share their buffers.
    pub fn merge(&self, parts: &[Rows]) -> Result<Rows> {
        let rows = Rows::concat(parts)?;
        self.permutation(&rows).map_or(Ok(rows.clone()), |order| rows.gather(order))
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

    pub fn key(&self, row: usize) -> SortKey {
        let (norm_key, bytes, low) = self.at(row);
        SortKey { norm_key, bytes: bytes.unwrap_or_default().to_vec(), low }
    }

    pub fn compare(&self, row: usize, key: &SortKey) -> Ordering {
        let (norm_key, bytes, low) = self.at(row);
        (norm_key, bytes.unwrap_or_default(), low).cmp(&(
            key.norm_key,
            key.bytes.as_slice(),
            key.low,
        ))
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
