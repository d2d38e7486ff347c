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
    /// In ascending order.
    columns: Arc<[Narrow]>,
    saved_per_row: usize,
}

struct Narrow {
    index: usize,
    original: DataType,
    base: i64,
}

impl Packing {
    /// `rows` with those columns from number `first` on narrow whose values permit it.
    pub fn pack(rows: &Rows, first: usize) -> (Rows, Self) {
        let (mut parts, packing) = Self::pack_all(std::slice::from_ref(rows), first);
        (parts.swap_remove(0), packing)
    }

    /// The same for one or more `parts`, which are all packed alike.
    pub fn pack_all(parts: &[Rows], first: usize) -> (Vec<Rows>, Self) {
        Self::of(parts, (first..parts[0].columns().len()).map(|index| (index, None)))
    }

    /// `rows` packed in the same way, but for the columns whose values do not permit it.
    pub fn repeat(&self, rows: &Rows) -> (Rows, Self) {
        let candidates = self.columns.iter().map(|column| (column.index, Some(column.base)));
        let (mut parts, packing) = Self::of(std::slice::from_ref(rows), candidates);
        (parts.swap_remove(0), packing)
    }

    /// Tries the columns of `candidates`, each with its base if that is given.
    fn of(
        parts: &[Rows],
        candidates: impl Iterator<Item = (usize, Option<i64>)>,
    ) -> (Vec<Rows>, Self) {
        let mut all: Vec<_> = parts.iter().map(|rows| rows.columns().to_vec()).collect();
        let mut columns = Vec::new();
        for (index, mut base) in candidates {
            let narrowed = all.iter().map(|columns| {
                let (offsets, own) = narrow(&columns[index], base)?;
                base = Some(own);
                Some(offsets)
            });
            if let Some((narrowed, base)) = narrowed.collect::<Option<Vec<_>>>().zip(base) {
                columns.push(Narrow { index, original: all[0][index].data_type().clone(), base });
                all.iter_mut().zip(narrowed).for_each(|(part, offsets)| part[index] = offsets);
            }
        }
        let widths = columns.iter().filter_map(|column| column.original.primitive_width());
        let saved_per_row = widths.map(|width| width - 4).sum();
        let packed =
            all.into_iter().map(|columns| Rows::annotated(columns, parts[0].annotations()));
        (packed.collect(), Self { columns: columns.into(), saved_per_row })
    }

    /// How many more bytes a row takes once it is restored.
    pub fn saved_per_row(&self) -> usize {
        self.saved_per_row
    }

    fn column(&self, index: usize) -> Option<&Narrow> {
        Some(&self.columns[self.columns.binary_search_by_key(&index, |one| one.index).ok()?])
    }

    /// One or more ranges of packed rows, end to end and restored.
    pub fn concat(parts: &[(&Rows, &Self, Range<usize>)]) -> Result<Rows> {
        let column = |index: usize| {
            let ranges: Vec<_> = parts
                .iter()
                .map(|(rows, _, range)| (&rows.columns()[index], range.clone()))
                .collect();
            let mut packings = parts.iter().map(|(_, packing, _)| packing);
            let Some(data_type) = packings.find_map(|p| Some(&p.column(index)?.original)) else {
                return concat_ranges(&ranges);
            };
            let nulls = concat_nulls(&ranges, ranges.iter().map(|(_, range)| range.len()).sum());
            let bases = parts.iter().map(|(_, p, _)| p.column(index).map(|column| column.base));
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
