//! Builds columns from chosen rows of the two inputs, in runs bounded by rows and bytes.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, BooleanArray, UInt32Array, new_null_array};
use arrow::buffer::{BooleanBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::DataType;
use arrow::error::ArrowError;
use std::sync::Arc;

use crate::error::Result;
use crate::kernel::gather::gather;
use crate::kernel::layout::Layout;
use crate::kernel::measure::{add_bytes, fixed_width};
use crate::kernel::rows::Rows;
use crate::kernel::stored::{convert, retype};
use crate::spec::{Both, Side, Source, Spec};

/// How large a batch may be. A single row may exceed `bytes`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bounds {
    pub rows: usize,
    pub bytes: usize,
}

/// Rows waiting to become columns: for each side that takes part, its rows and which of them.
pub(super) struct Selection {
    sides: Both<Option<(Rows, ScalarBuffer<u32>)>>,
    /// The value of the mark column.
    matched: bool,
    /// The part not built yet.
    rest: Range<usize>,
}

impl Selection {
    pub fn pairs(rows: Both<&Rows>, chosen: Both<Vec<u32>>) -> Self {
        let rest = 0..chosen.len();
        let [left, right] = chosen.0;
        let side = |side: Side, chosen: Vec<u32>| Some((rows[side].clone(), chosen.into()));
        Self {
            sides: Both([side(Side::Left, left), side(Side::Right, right)]),
            matched: true,
            rest,
        }
    }

    pub fn alone(side: Side, rows: &Rows, chosen: Vec<u32>, matched: bool) -> Self {
        let rest = 0..chosen.len();
        Self { sides: Both::with(side, Some((rows.clone(), chosen.into())), None), matched, rest }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }
}

/// A list of columns to build: the output's, or those that the residual filter reads.
#[derive(Debug)]
pub(super) struct Shape {
    /// `Source::Input` holds a position in the stored rows here.
    columns: Vec<(Source, DataType)>,
}

impl Shape {
    /// Makes `layout` keep what `sources` need.
    pub fn new(spec: &Spec, layout: &mut Layout, sources: &[Source]) -> Result<Self> {
        let column = |source: &Source| match *source {
            Source::Mark => Ok((Source::Mark, DataType::Boolean)),
            Source::Input(side, index) => {
                let data_type = spec.field(side, index)?.data_type().clone();
                Ok((Source::Input(side, layout.keep(side, index)), data_type))
            }
        };
        Ok(Self { columns: sources.iter().map(column).collect::<Result<_>>()? })
    }

    /// Builds the next run of `selection`, which is not empty, and says how many rows it has.
    pub fn next(
        &self,
        selection: &mut Selection,
        bounds: Bounds,
    ) -> Result<(Vec<ArrayRef>, usize)> {
        let mut len = self.fitting_rows(selection, bounds);
        loop {
            match self.build(selection, len) {
                // A narrow dictionary key or run end holds only so many values.
                Err(
                    ArrowError::DictionaryKeyOverflowError | ArrowError::RunEndIndexOverflowError,
                ) if len > 1 => len /= 2,
                built => {
                    selection.rest.start += len;
                    return Ok((built?, len));
                }
            }
        }
    }

    fn fitting_rows(&self, selection: &Selection, bounds: Bounds) -> usize {
        let width = |data_type: &DataType| match data_type {
            DataType::Utf8View | DataType::BinaryView => 16,
            other => fixed_width(other).unwrap_or(4),
        };
        let fixed: usize = self.columns.iter().map(|(_, data_type)| width(data_type)).sum();
        let len = selection.rest.len().min(bounds.rows).min(bounds.bytes / fixed.max(1)).max(1);

        let mut sizes = Vec::new();
        for (source, _) in self.columns.iter().filter(|(_, t)| fixed_width(t).is_none()) {
            let Source::Input(side, index) = *source else { continue };
            let Some((rows, chosen)) = &selection.sides[side] else { continue };
            let chosen = &chosen[selection.rest.start..][..len];
            let ranges: Vec<_> = chosen.iter().map(|&row| row as usize..row as usize + 1).collect();
            sizes.resize(len, fixed);
            add_bytes(&rows.columns()[index], &ranges, &mut sizes);
        }
        let mut total = 0;
        let over = sizes.iter().position(|size| {
            total += size;
            total > bounds.bytes
        });
        over.map_or(len, |fitting| fitting.max(1))
    }

    fn build(&self, selection: &Selection, len: usize) -> Result<Vec<ArrayRef>, ArrowError> {
        let picks = Both::from_fn(|side| {
            let (rows, chosen) = selection.sides[side].as_ref()?;
            let chosen = chosen.slice(selection.rest.start, len);
            let whole = len == rows.len() && chosen.iter().zip(0..).all(|(&row, i)| row == i);
            Some((rows, (!whole).then(|| UInt32Array::new(chosen, None))))
        });
        let column = |(source, data_type): &(Source, DataType)| {
            let Source::Input(side, index) = *source else {
                let marks = BooleanBuffer::collect_bool(len, |_| selection.matched);
                return Ok(Arc::new(BooleanArray::new(marks, None)) as ArrayRef);
            };
            let Some((rows, chosen)) = &picks[side] else {
                return Ok(new_null_array(data_type, len));
            };
            let column = &rows.columns()[index];
            let column = match chosen {
                None => Arc::clone(column),
                Some(chosen) if column.data_type() == data_type => take(column, chosen, None)?,
                Some(chosen) => gather(column, chosen)?,
            };
            match column.data_type() {
                DataType::UInt64 if data_type.is_primitive() => retype(&column, data_type),
                _ => convert(&column, data_type),
            }
        };
        self.columns.iter().map(column).collect()
    }
}
