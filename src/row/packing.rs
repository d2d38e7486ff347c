//! Keeps stored rows small, by [narrowing](crate::kernel::narrow) their wide integer columns.
//!
//! Packed rows are only stored. [`Packing::concat`] restores them in the copy that loads them.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::DataType;

use super::rows::Rows;
use crate::error::Result;
use crate::kernel::concat::{concat_nulls, concat_ranges};
use crate::kernel::narrow::{narrow, widen};

/// Which columns of some rows are narrow. By default none is.
#[derive(Clone, Default)]
pub(crate) struct Packing {
    /// The position and the original type of each, in ascending order.
    pub columns: Arc<[(usize, DataType)]>,
    bases: Box<[i64]>,
    saved_per_row: usize,
}

impl Packing {
    /// `rows` with those of the `allowed` columns narrow whose values permit it.
    pub fn pack(rows: &Rows, allowed: impl Fn(usize) -> bool) -> (Rows, Self) {
        let (mut all, mut columns, mut bases) = (rows.columns().to_vec(), Vec::new(), Vec::new());
        for (index, column) in all.iter_mut().enumerate().filter(|(index, _)| allowed(*index)) {
            if let Some((offsets, base)) = narrow(column) {
                columns.push((index, column.data_type().clone()));
                bases.push(base);
                *column = offsets;
            }
        }
        let widths = columns.iter().filter_map(|(_, data_type)| data_type.primitive_width());
        let saved_per_row = widths.map(|width| width - 4).sum();
        let packing = Self { columns: columns.into(), bases: bases.into(), saved_per_row };
        (Rows::annotated(all, rows.annotations()), packing)
    }

    /// How many more bytes a row takes once it is restored.
    pub fn saved_per_row(&self) -> usize {
        self.saved_per_row
    }

    /// The place of `column` among the narrow ones.
    pub fn position(&self, column: usize) -> Option<usize> {
        self.columns.binary_search_by_key(&column, |(index, _)| *index).ok()
    }

    /// One or more ranges of packed rows, end to end and restored.
    pub fn concat(parts: &[(&Rows, &Self, Range<usize>)]) -> Result<Rows> {
        let column = |index: usize| {
            let ranges: Vec<_> = parts
                .iter()
                .map(|(rows, _, range)| (&rows.columns()[index], range.clone()))
                .collect();
            let mut packings = parts.iter().map(|(_, packing, _)| packing);
            let Some(data_type) = packings.find_map(|p| Some(&p.columns[p.position(index)?].1))
            else {
                return concat_ranges(&ranges);
            };
            let nulls = concat_nulls(&ranges, ranges.iter().map(|(_, range)| range.len()).sum());
            let bases = parts.iter().map(|(_, p, _)| p.position(index).map(|at| p.bases[at]));
            let parts = ranges.into_iter().zip(bases);
            let parts: Vec<_> =
                parts.map(|((column, range), base)| (column, range, base)).collect();
            widen(&parts, data_type, nulls)
        };
        let first = parts[0].0;
        debug_assert!(parts.iter().all(|(rows, ..)| rows.annotations() == first.annotations()));
        let columns = (0..first.columns().len()).map(column).collect::<Result<_, _>>()?;
        Ok(Rows::annotated(columns, first.annotations()))
    }
}
