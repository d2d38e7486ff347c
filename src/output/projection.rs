//! Builds output columns from chosen rows of the inputs, in batches that are limited in rows and in
//! bytes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, RecordBatch, RecordBatchOptions,
    UInt32Array,
};
use arrow::buffer::{BooleanBuffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::error::ArrowError;

use crate::error::Result;
use crate::kernel::compact::compact_batch;
use crate::kernel::gather::{gather, gather_views};
use crate::kernel::measure::{add_bytes, fixed_width, string_bytes};
use crate::kernel::stored::{convert, nulls, retype};
use crate::row::{DictionaryOrder, Rows};
use crate::side::{Both, Side};
use crate::spec::{Residual, Source};

/// How large a batch may be. A single row may exceed `bytes`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct BatchLimits {
    pub rows: usize,
    pub bytes: usize,
}

impl BatchLimits {
    /// How many candidates to gather at once, if each costs `bytes` beside its row numbers. Small
    /// output batches are no reason to gather few.
    pub fn candidates(self, bytes: usize) -> usize {
        self.rows.max(1024).min(self.bytes / (16 + bytes)).max(1)
    }

    /// The most bytes of a dictionary that batches share with an input, or with each other.
    pub fn dictionary_bytes(self) -> usize {
        self.bytes / 16
    }
}

/// Some rows, and the numbers of those that are chosen.
pub(crate) type Chosen = (Rows, ScalarBuffer<u32>);

/// Rows waiting to become columns, for each input that takes part.
pub(crate) struct Selection {
    inputs: Vec<Option<Chosen>>,
    /// The value of the mark column.
    matched: bool,
    /// The part not built yet.
    rest: Range<usize>,
}

impl Selection {
    /// Every input that takes part has as many rows chosen.
    pub fn new(inputs: Vec<Option<Chosen>>) -> Self {
        let len = inputs.iter().flatten().next().map_or(0, |(_, chosen)| chosen.len());
        Self { inputs, matched: true, rest: 0..len }
    }

    pub fn pairs(rows: Both<&Rows>, chosen: Both<Vec<u32>>) -> Self {
        let sides = rows.0.into_iter().zip(chosen.0);
        Self::new(sides.map(|(rows, chosen)| Some((rows.clone(), chosen.into()))).collect())
    }

    pub fn alone(side: Side, rows: &Rows, chosen: Vec<u32>, matched: bool) -> Self {
        let sides = Both::with(side, Some((rows.clone(), chosen.into())), None);
        Self { matched, ..Self::new(sides.0.into()) }
    }

    pub fn len(&self) -> usize {
        self.rest.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }
}

/// A list of columns to build: the output's, or those that the residual filter reads.
#[derive(Debug)]
pub(crate) struct Projection {
    /// `Source::Input` holds a position in the stored rows here.
    columns: Vec<(Source, DataType)>,
    /// For the first columns, the order that their dictionaries must have, if any.
    orders: Vec<Option<Arc<DictionaryOrder>>>,
}

impl Projection {
    pub fn new(
        columns: Vec<(Source, DataType)>,
        orders: Vec<Option<Arc<DictionaryOrder>>>,
    ) -> Self {
        Self { columns, orders }
    }

    /// Column `index` as it is stored, the type that it is to have, and its rows in `selection`.
    /// There is none if its input takes no part.
    pub fn stored<'a>(
        &'a self,
        index: usize,
        selection: &'a Selection,
    ) -> Option<(&'a ArrayRef, &'a DataType, &'a [u32])> {
        let (Source::Input(side, position), data_type) = &self.columns[index] else { return None };
        let (rows, chosen) = selection.inputs[*side].as_ref()?;
        Some((&rows.columns()[*position], data_type, &chosen[selection.rest.clone()]))
    }

    /// Which rows of `selection` pass `residual`, whose columns these are.
    pub fn test<I>(
        &self,
        residual: &Residual<I>,
        mut selection: Selection,
        limits: BatchLimits,
    ) -> Result<BooleanBuffer> {
        let mut passed = BooleanBufferBuilder::new(selection.rest.len());
        while !selection.is_empty() {
            let (columns, len) = self.next(&mut selection, limits)?;
            passed.append_buffer(&residual.test(&columns, len)?);
        }
        Ok(passed.finish())
    }

    /// Builds one batch from the first of `ready`. Rows are never held back to fill a batch.
    pub fn next_batch(
        &self,
        ready: &mut VecDeque<Selection>,
        schema: &SchemaRef,
        limits: BatchLimits,
    ) -> Result<Option<RecordBatch>> {
        let Some(selection) = ready.front_mut() else { return Ok(None) };
        let (columns, len) = self.next(selection, limits)?;
        if selection.is_empty() {
            ready.pop_front();
        }
        let options = RecordBatchOptions::new().with_row_count(Some(len));
        let batch = RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?;
        Ok(Some(compact_batch(batch)?))
    }

    /// Builds columns for the next rows of `selection`, which is not empty, and says how many rows
    /// they have.
    fn next(
        &self,
        selection: &mut Selection,
        limits: BatchLimits,
    ) -> Result<(Vec<ArrayRef>, usize)> {
        let mut len = self.fitting_rows(selection, limits);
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

    fn fitting_rows(&self, selection: &Selection, limits: BatchLimits) -> usize {
        let width = |data_type: &DataType| match data_type {
            DataType::Utf8View | DataType::BinaryView => 16,
            other => fixed_width(other).unwrap_or(4),
        };
        let fixed: usize = self.columns.iter().map(|(_, data_type)| width(data_type)).sum();
        let len = selection.rest.len().min(limits.rows).min(limits.bytes / fixed.max(1)).max(1);

        let varying = self.columns.iter().filter(|(_, t)| fixed_width(t).is_none());
        let varying = varying.filter_map(|(source, _)| {
            let Source::Input(side, index) = *source else { return None };
            let (rows, chosen) = selection.inputs[side].as_ref()?;
            // A dictionary that is still there is shared, and only its keys are copied.
            let column =
                Some(&rows.columns()[index]).filter(|c| c.as_any_dictionary_opt().is_none());
            Some((column?, &chosen[selection.rest.start..][..len]))
        });
        // Nearly always all rows fit, and one sum shows that.
        let strings = varying.clone().map(|(column, chosen)| string_bytes(column, chosen));
        if strings.sum::<Option<usize>>().is_some_and(|bytes| bytes + fixed * len <= limits.bytes) {
            return len;
        }
        let mut sizes = vec![fixed; len];
        for (column, chosen) in varying {
            let ranges: Vec<_> = chosen.iter().map(|&row| row as usize..row as usize + 1).collect();
            add_bytes(column, &ranges, &mut sizes);
        }
        let mut total = 0;
        let over = sizes.iter().position(|size| {
            total += size;
            total > limits.bytes
        });
        over.map_or(len, |fitting| fitting.max(1))
    }

    fn build(&self, selection: &Selection, len: usize) -> Result<Vec<ArrayRef>, ArrowError> {
        let picks = selection.inputs.iter().map(|input| {
            let (rows, chosen) = input.as_ref()?;
            let chosen = chosen.slice(selection.rest.start, len);
            let whole = len == rows.len() && chosen.iter().zip(0..).all(|(&row, i)| row == i);
            Some((rows, UInt32Array::new(chosen, None), whole))
        });
        let picks: Vec<_> = picks.collect();
        let column = |(source, data_type): &(Source, DataType)| {
            let Source::Input(side, index) = *source else {
                let marks = BooleanBuffer::collect_bool(len, |_| selection.matched);
                return Ok(Arc::new(BooleanArray::new(marks, None)) as ArrayRef);
            };
            let Some((rows, chosen, whole)) = &picks[side] else {
                return nulls(data_type, len);
            };
            let column = &rows.columns()[index];
            if matches!(data_type, DataType::Utf8View | DataType::BinaryView)
                && let Some(views) = gather_views(column, chosen.values())
            {
                return views;
            }
            let column = match whole {
                true => Arc::clone(column),
                false if column.data_type() == data_type => take(column, chosen, None)?,
                false => gather(column, chosen)?,
            };
            match column.data_type() {
                DataType::UInt64 if data_type.is_primitive() => retype(&column, data_type),
                _ => convert(&column, data_type),
            }
        };
        let mut columns: Vec<_> = self.columns.iter().map(column).collect::<Result<_, _>>()?;
        for (column, order) in columns.iter_mut().zip(&self.orders) {
            if let Some(order) = order {
                *column = order.restore(Arc::clone(column))?;
            }
        }
        Ok(columns)
    }
}
