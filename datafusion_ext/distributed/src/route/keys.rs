//! Routes rows by the hashes of their keys, where one plain hash exchange will not do.

use std::fmt;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::error::Result;

use super::{Copies, evaluate, hashes};
use crate::Expr;

/// The hash of each row of `keys`, or `None` if it has a null that matches nothing. Such a row may
/// go to any cell.
pub(crate) fn key_hashes(keys: &[ArrayRef], nulls_match: bool) -> Result<Vec<Option<u64>>> {
    let nulls = keys.iter().filter(|_| !nulls_match).map(|key| key.logical_nulls());
    let nulls = nulls.fold(None, |all, one| NullBuffer::union(all.as_ref(), one.as_ref()));
    let can_match = |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    Ok(hashes(keys, 1)?.into_iter().zip(0..).map(|(h, row)| can_match(row).then_some(h)).collect())
}

/// By hash, but for a few keys. The rows of one input with such a key go to the cells in turn, and
/// those of the other are copied to all cells, so each pair still meets in exactly one.
#[derive(Debug, Clone)]
pub(crate) struct HotKeys {
    pub keys: Vec<Expr>,
    pub nulls_match: bool,
    /// The hashes of the keys that this input spreads, and of those that it copies, in order.
    pub spread: Vec<u64>,
    pub copied: Vec<u64>,
}

impl HotKeys {
    pub(super) fn route(
        &self,
        batch: &RecordBatch,
        cells: usize,
        mut turn: usize,
    ) -> Result<Vec<Copies>> {
        let mut copies: Vec<_> = (0..cells).map(|_| Copies::default()).collect();
        let hashes = key_hashes(&evaluate(&self.keys, batch)?, self.nulls_match)?;
        for (row, hash) in hashes.into_iter().enumerate() {
            let first = match hash {
                Some(hash) if self.copied.binary_search(&hash).is_ok() => {
                    (1..cells).for_each(|cell| copies[cell].push(row, cell));
                    0
                }
                Some(hash) if self.spread.binary_search(&hash).is_err() => hash as usize,
                _ => {
                    turn += 1;
                    turn
                }
            };
            copies[0].cells.push(first % cells);
        }
        Ok(copies)
    }
}

impl fmt::Display for HotKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys: Vec<_> = self.keys.iter().map(Expr::to_string).collect();
        let keys = keys.join(", ");
        let spread = self.spread.len();
        let copied = self.copied.len();
        write!(f, "by {keys}, hot keys: {spread} spread, {copied} copied")
    }
}

/// One copy for each alternative of an OR, by the keys of that alternative and whether their nulls
/// match. Every alternative has cells of its own: cell `c` belongs to number `c % alternatives`.
#[derive(Debug, Clone)]
pub(crate) struct KeysInTurn(pub Vec<(Vec<Expr>, bool)>);

impl KeysInTurn {
    pub(super) fn route(
        &self,
        batch: &RecordBatch,
        cells: usize,
        first_row: usize,
    ) -> Result<Vec<Copies>> {
        let alternatives = self.0.len();
        let copy = |(number, (keys, nulls_match)): (usize, &(Vec<Expr>, bool))| {
            let cell = |(hash, row): (Option<u64>, usize)| {
                hash.map_or(row, |hash| hash as usize) % (cells / alternatives) * alternatives
                    + number
            };
            let hashes = key_hashes(&evaluate(keys, batch)?, *nulls_match)?;
            Ok(Copies::of_all(hashes.into_iter().zip(first_row..).map(cell).collect()))
        };
        self.0.iter().enumerate().map(copy).collect()
    }
}

impl fmt::Display for KeysInTurn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |(keys, _): &(Vec<Expr>, bool)| {
            keys.iter().map(Expr::to_string).collect::<Vec<_>>().join(", ")
        };
        write!(f, "by {}", self.0.iter().map(list).collect::<Vec<_>>().join(" and by "))
    }
}
