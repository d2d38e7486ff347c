//! Rows as a join holds them.
//!
//! ```text
//! | normalised key | the columns that the layout names | annotations, if any |
//! ```
//!
//! The first column is always the [normalised key](crate::kernel::key). The [layout](super::Layout)
//! decides the columns after it, and an algorithm may append [annotations](Annotation).

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, UInt32Array, UInt64Array};
use arrow::compute::interleave;
use arrow::datatypes::UInt64Type;

use super::annotation::{Annotation, Annotations};
use crate::error::Result;
use crate::kernel::coded::decode;
use crate::kernel::concat::concat_ranges;
use crate::kernel::gather::gather;
use crate::kernel::measure::{fixed_width, range_bytes};
use crate::kernel::partition::Partitioning;
use crate::kernel::scatter::scatter;

/// What an array costs beside its values: its header, its buffers' headers and their padding.
const COLUMN_OVERHEAD: usize = 256;

/// Some rows of one input. Cloning shares the columns.
#[derive(Debug, Clone)]
pub struct Rows {
    columns: Arc<[ArrayRef]>,
    len: usize,
    /// The bytes of a row, when all rows are alike.
    width: Option<usize>,
    annotations: Annotations,
}

impl Rows {
    /// The first of `columns` is the `UInt64` column of normalised keys.
    pub fn new(columns: Vec<ArrayRef>) -> Self {
        Self::annotated(columns, Annotations::default())
    }

    /// Rows whose last columns are `annotations`.
    pub fn annotated(columns: Vec<ArrayRef>, annotations: Annotations) -> Self {
        debug_assert!(columns.iter().all(|column| column.len() == columns[0].len()));
        let width = columns.iter().map(|column| fixed_width(column.data_type())).sum();
        Self { len: columns[0].len(), columns: columns.into(), width, annotations }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn columns(&self) -> &[ArrayRef] {
        &self.columns
    }

    pub fn has_fixed_width(&self) -> bool {
        self.width.is_some()
    }

    pub fn norm_keys(&self) -> &[u64] {
        self.words(0)
    }

    /// The values of a `UInt64` column.
    pub fn words(&self, column: usize) -> &[u64] {
        self.columns[column].as_primitive::<UInt64Type>().values()
    }

    pub fn annotations(&self) -> Annotations {
        self.annotations
    }

    /// The values of an annotation, if the rows have it.
    pub fn annotation(&self, annotation: Annotation) -> Option<&[u64]> {
        self.annotations.position(annotation, self.columns.len()).map(|column| self.words(column))
    }

    /// The values of an annotation that the caller has added.
    pub fn expect_annotation(&self, annotation: Annotation) -> &[u64] {
        self.annotation(annotation).unwrap_or_else(|| panic!("the rows have no {annotation:?}"))
    }

    /// These rows with one more annotation.
    pub fn annotate(&self, annotation: Annotation, values: Vec<u64>) -> Self {
        let values: ArrayRef = Arc::new(UInt64Array::from(values));
        let columns = self.columns.iter().cloned().chain([values]).collect();
        Self::annotated(columns, self.annotations.with(annotation))
    }

    /// These rows without an annotation, whether or not they had it.
    pub fn without(&self, annotation: Annotation) -> Self {
        let Some(position) = self.annotations.position(annotation, self.columns.len()) else {
            return self.clone();
        };
        let columns = [&self.columns[..position], &self.columns[position + 1..]].concat();
        Self::annotated(columns, self.annotations.without(annotation))
    }

    /// Consecutive ranges of at most `bytes` each, or of one row.
    pub fn cut(&self, bytes: usize) -> Vec<Range<usize>> {
        let usual = (bytes * self.len / self.range_bytes(0..self.len).max(1)).max(1);
        let mut ranges = Vec::new();
        let mut start = 0;
        while start < self.len {
            let mut len = usual.min(self.len - start);
            while len > 1 && self.range_bytes(start..start + len) > bytes {
                len -= len.div_ceil(8);
            }
            ranges.push(start..start + len);
            start += len;
        }
        ranges
    }

    /// The rows at `places`, each a part and a row of it.
    pub fn interleave(parts: &[Rows], places: &[(usize, usize)]) -> Result<Self> {
        let column = |index: usize| {
            interleave(
                &parts.iter().map(|part| part.columns[index].as_ref()).collect::<Vec<_>>(),
                places,
            )
        };
        let columns = (0..parts[0].columns.len()).map(column).collect::<Result<_, _>>()?;
        Ok(Self::annotated(columns, parts[0].annotations))
    }

    /// The memory that these rows take when they share no buffer with others.
    pub fn bytes(&self) -> usize {
        self.range_bytes(0..self.len) + self.len / 8 * self.nullable_columns() + self.overhead()
    }

    /// The memory that the columns take beside their buffers.
    pub fn overhead(&self) -> usize {
        COLUMN_OVERHEAD * self.columns.len()
    }

    fn nullable_columns(&self) -> usize {
        self.columns.iter().filter(|column| column.nulls().is_some()).count()
    }

    /// The bytes of the values in `range`.
    pub fn range_bytes(&self, range: Range<usize>) -> usize {
        match self.width {
            Some(width) => width * range.len(),
            None => range_bytes(&self.columns, range),
        }
    }

    /// The memory that these rows keep alive: all of a buffer, even if they use a slice of it.
    pub fn pinned_bytes(&self) -> usize {
        self.columns.iter().map(|column| column.get_buffer_memory_size()).sum()
    }

    pub fn slice(&self, range: Range<usize>) -> Self {
        let columns = self.columns.iter().map(|column| column.slice(range.start, range.len()));
        Self::annotated(columns.collect(), self.annotations)
    }

    /// A copy of the rows at `order`, in stored types.
    pub fn gather(&self, order: Vec<u32>) -> Result<Self> {
        let order = UInt32Array::from(order);
        let columns = self.columns.iter().map(|column| gather(column, &order));
        Ok(Self::annotated(columns.collect::<Result<_, _>>()?, self.annotations))
    }

    /// A copy in stored types that keeps no other buffer alive.
    pub fn compact(&self) -> Result<Self> {
        self.gather((0..self.len as u32).collect())
    }

    /// These rows with the columns that are [coded](crate::kernel::coded) as they were before.
    pub fn decoded(&self) -> Result<Self> {
        let columns = self.columns.iter().map(decode).collect::<Result<_, _>>()?;
        Ok(Self::annotated(columns, self.annotations))
    }

    /// A copy grouped into `2^bits` partitions, and the row at which each starts.
    pub fn partition(&self, seed: u64, bits: u32) -> Result<(Self, Vec<u32>)> {
        Self::partition_all(std::slice::from_ref(self), seed, bits)
    }

    /// The same for one or more `parts` together. The copy is in stored types.
    pub fn partition_all(parts: &[Rows], seed: u64, bits: u32) -> Result<(Self, Vec<u32>)> {
        let split =
            Partitioning::new(&Vec::from_iter(parts.iter().map(Rows::norm_keys)), seed, bits);
        let column = |index: usize| {
            scatter(&Vec::from_iter(parts.iter().map(|p| &p.columns[index])), &split)
        };
        let columns = (0..parts[0].columns.len()).map(column).collect::<Result<_, _>>()?;
        Ok((Self::annotated(columns, parts[0].annotations), split.offsets))
    }

    /// One or more ranges of rows, end to end.
    pub fn concat_ranges(parts: &[(&Rows, Range<usize>)]) -> Result<Self> {
        let column = |index: usize| {
            let parts = parts.iter().map(|(rows, range)| (&rows.columns[index], range.clone()));
            concat_ranges(&parts.collect::<Vec<_>>())
        };
        let first = parts[0].0;
        debug_assert!(parts.iter().all(|(rows, _)| rows.annotations == first.annotations));
        let columns = (0..first.columns.len()).map(column).collect::<Result<_, _>>()?;
        Ok(Self::annotated(columns, first.annotations))
    }

    /// One or more sets of rows, end to end. Those with views may be mixed with stored ones.
    pub fn concat(parts: &[Rows]) -> Result<Self> {
        let types =
            |rows: &Rows| rows.columns.iter().map(|c| c.data_type().clone()).collect::<Vec<_>>();
        let first = types(&parts[0]);
        if parts.iter().any(|rows| !rows.columns.iter().map(|c| c.data_type()).eq(&first)) {
            let stored: Vec<_> = parts.iter().map(Rows::compact).collect::<Result<_>>()?;
            return Self::concat_ranges(&stored.iter().map(|r| (r, 0..r.len)).collect::<Vec<_>>());
        }
        Self::concat_ranges(&parts.iter().map(|rows| (rows, 0..rows.len)).collect::<Vec<_>>())
    }
}
