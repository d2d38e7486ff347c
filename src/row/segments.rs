//! Rows that stay in the batches that they came in, numbered through all of those.
//!
//! A large table is probed by key and row number alone. Its other columns are copied once, for the
//! rows that were found, and that copy is what the output returns.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, UInt64Array};
use arrow::compute::interleave;
use arrow::error::ArrowError;

use super::rows::Rows;
use crate::error::Result;
use crate::kernel::segmented::{Place, Segmented};

/// The log of the rows that share one entry of the directory.
const STRIDE_BITS: u32 = 10;

pub(crate) struct Segments {
    parts: Vec<Rows>,
    /// The number of the first row of each part, and then the number of rows.
    starts: Vec<u32>,
    /// The part that holds the first row of each stride.
    directory: Vec<u32>,
    /// Absent for the types that Arrow has to copy.
    columns: Vec<Option<Segmented>>,
    row_bytes: usize,
}

impl Segments {
    /// One or more `parts` with the same types, none of them empty, which take about `bytes`. Their
    /// columns may be [coded](crate::kernel::coded).
    pub fn new(mut parts: Vec<Rows>, bytes: usize) -> Result<Self> {
        if let [only] = &mut parts[..] {
            *only = only.decoded()?;
        }
        let mut starts = vec![0];
        let mut directory = Vec::new();
        let mut end = 0;
        for (number, part) in parts.iter().enumerate() {
            end += part.len();
            starts.push(end as u32);
            directory.resize(end.div_ceil(1 << STRIDE_BITS), number as u32);
        }
        let column = |index: usize| {
            Segmented::new(&parts.iter().map(|part| &part.columns()[index]).collect::<Vec<_>>())
        };
        let columns = (0..parts[0].columns().len()).map(column).collect::<Result<_, _>>()?;
        Ok(Self { parts, starts, directory, columns, row_bytes: bytes / end })
    }

    pub fn len(&self) -> usize {
        self.starts[self.parts.len()] as usize
    }

    /// About how many bytes [`Self::pick`] copies for a row, if it copies.
    pub fn row_bytes(&self) -> Option<usize> {
        (self.parts.len() > 1).then_some(self.row_bytes)
    }

    /// At least one row from number `first` on, and at most `most`. Their columns may be coded.
    pub fn slice(&self, first: usize, most: usize) -> Rows {
        let (part, row) = self.locate(first as u32);
        let part = &self.parts[part as usize];
        let row = row as usize;
        part.slice(row..part.len().min(row + most))
    }

    #[inline]
    fn locate(&self, row: u32) -> Place {
        let mut part = self.directory[(row >> STRIDE_BITS) as usize];
        while row >= self.starts[part as usize + 1] {
            part += 1;
        }
        (part, row - self.starts[part as usize])
    }

    /// Returns rows that include those numbered in `found`. If they are a copy, `found` is
    /// renumbered to fit it, and the original numbers are returned too. `norm_keys` may know the
    /// normalised keys of some rows more cheaply.
    pub fn pick(
        &self,
        found: &mut Vec<u32>,
        norm_keys: impl Fn(&[u32]) -> Option<Vec<u64>>,
    ) -> Result<(Cow<'_, Rows>, Option<Vec<u32>>)> {
        if let [only] = &self.parts[..] {
            return Ok((Cow::Borrowed(only), None));
        }
        let most_bytes = 4 * self.row_bytes * found.len();
        let is_bounded = |(column, array): (&Option<Segmented>, &ArrayRef)| {
            column.is_some() || !array.data_type().is_nested()
        };
        if self.columns.iter().zip(self.parts[0].columns()).all(is_bounded)
            && let Some(rows) = self.copy(found, norm_keys(found), most_bytes)?
        {
            let numbers = std::mem::replace(found, (0..rows.len() as u32).collect());
            return Ok((Cow::Owned(rows), Some(numbers)));
        }
        // A large value that is found many times is copied once.
        let mut numbers = found.clone();
        numbers.sort_unstable();
        numbers.dedup();
        found.iter_mut().for_each(|row| *row = numbers.partition_point(|n| n < row) as u32);
        let too_large = || ArrowError::OffsetOverflowError(self.row_bytes * numbers.len());
        let rows = self.copy(&numbers, None, usize::MAX)?.ok_or_else(too_large)?;
        Ok((Cow::Owned(rows), Some(numbers)))
    }

    /// The rows at `numbers`, unless one of their columns would exceed `most_bytes`.
    fn copy(
        &self,
        numbers: &[u32],
        norm_keys: Option<Vec<u64>>,
        most_bytes: usize,
    ) -> Result<Option<Rows>> {
        let places: Vec<_> = numbers.iter().map(|&row| self.locate(row)).collect();
        let mut columns =
            Vec::from_iter(norm_keys.map(|keys| Arc::new(UInt64Array::from(keys)) as ArrayRef));
        for (index, column) in self.columns.iter().enumerate().skip(columns.len()) {
            columns.push(match column.as_ref().map(|column| column.gather(&places, most_bytes)) {
                Some(Some(copy)) => copy,
                Some(None) => return Ok(None),
                None => {
                    let arrays = self.parts.iter().map(|part| part.columns()[index].as_ref());
                    let places = places.iter().map(|&(part, row)| (part as usize, row as usize));
                    interleave(&arrays.collect::<Vec<_>>(), &places.collect::<Vec<_>>())?
                }
            });
        }
        Ok(Some(Rows::annotated(columns, self.parts[0].annotations())))
    }
}
