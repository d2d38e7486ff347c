//! Cells that form a hypercube. A row has one position along some dimensions, and is copied along
//! the others.

use std::fmt;

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;

use super::{Copies, evaluate, hashes};
use crate::Expr;

/// Where a row lies along one dimension.
#[derive(Debug, Clone)]
pub(crate) enum Placement {
    /// At the position that the hash of this key gives.
    Hashed(Expr),
    /// At one position, which changes from row to row.
    RoundRobin,
    /// At every position, so the row is copied.
    Broadcast,
}

#[derive(Debug, Clone)]
pub(crate) struct Dimension {
    pub length: usize,
    pub placement: Placement,
}

#[derive(Debug, Clone)]
pub(crate) struct Hypercube {
    pub dimensions: Vec<Dimension>,
}

impl Hypercube {
    /// `first_row` is where round-robin placement starts.
    pub(super) fn route(&self, batch: &RecordBatch, first_row: usize) -> Result<Vec<Copies>> {
        let mut cells = vec![0; batch.num_rows()];
        let mut copies = vec![0];
        let mut stride = 1;
        for (seed, Dimension { length, placement }) in (1..).zip(&self.dimensions) {
            match placement {
                Placement::Hashed(key) => cells
                    .iter_mut()
                    .zip(hashes(&evaluate([key], batch)?, seed)?)
                    .for_each(|(cell, hash)| *cell += stride * (hash as usize % length)),
                Placement::RoundRobin => cells
                    .iter_mut()
                    .zip(first_row..)
                    .for_each(|(cell, row)| *cell += stride * (row % length)),
                Placement::Broadcast => {
                    copies = (0..*length)
                        .flat_map(|step| copies.iter().map(move |copy| copy + stride * step))
                        .collect()
                }
            }
            stride *= length;
        }
        let copy = |offset| Copies::of_all(cells.iter().map(|cell| cell + offset).collect());
        Ok(copies.into_iter().map(copy).collect())
    }
}

impl fmt::Display for Hypercube {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dimension = |Dimension { length, placement }: &Dimension| match placement {
            Placement::Hashed(key) => format!("{length} by {key}"),
            Placement::RoundRobin => format!("{length} in turn"),
            Placement::Broadcast => format!("{length} copies"),
        };
        f.write_str(&self.dimensions.iter().map(dimension).collect::<Vec<_>>().join(", "))
    }
}
