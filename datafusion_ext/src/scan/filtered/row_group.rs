//! Reads one row group, a slice at a time. Each test narrows the rows of the slice, and each column
//! is decoded only for the rows that are left when it is first needed.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::buffer::{BooleanBuffer, ScalarBuffer};
use datafusion::common::ScalarValue;
use datafusion::datasource::physical_plan::ParquetFileMetrics;
use datafusion::error::Result;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::metrics::Count;
use earlyjoin_decode::{ColumnReader, Decoded, FileBytes, Picks, ValueType, look_up, passed_rows};

use super::layout::{RowTest, ScanLayout};
use crate::host::stream::make_batch;
use crate::scan::key_filter::schedule::Schedule;

/// Where few rows pass, a slice grows to this many batches, so that the output is not tiny.
const MOST_BATCHES: usize = 8;
/// What a test costs for each row beside reading its columns, in the same unit: stored bytes.
const TEST_COST: f64 = 3.0;

pub(crate) struct OpenFile {
    pub(super) footer: Arc<ParquetMetaData>,
    /// By their position in the table.
    pub(super) columns: HashMap<usize, ColumnOrigin>,
    pub(super) metrics: ParquetFileMetrics,
}

pub(super) enum ColumnOrigin {
    /// The number of a column in the file.
    Leaf(usize, ValueType),
    /// The value that the file's folder gives all its rows.
    Path(ScalarValue),
}

/// What one partition of a scan has learnt about its tests.
pub(super) struct FilterState {
    schedule: Schedule,
    batch_rows: usize,
    slice_rows: usize,
    removed_by_keys: Count,
}

impl FilterState {
    pub fn new(tests: usize, batch_rows: usize, removed_by_keys: Count) -> Self {
        let batch_rows = batch_rows.max(1);
        Self { schedule: Schedule::new(tests), batch_rows, slice_rows: batch_rows, removed_by_keys }
    }
}

pub(super) struct RowGroupScan {
    number: usize,
    bytes: Arc<dyn FileBytes>,
    /// The rows that no slice has covered yet.
    rest: Range<u32>,
    readers: HashMap<usize, ColumnReader>,
    /// For each test, its cost for a row and its verdicts on the dictionary of its column.
    costs: Vec<f64>,
    verdicts: Vec<Option<Verdicts>>,
}

/// Whether each entry of a dictionary passes a test, and whether a null does.
struct Verdicts {
    entries: Vec<u8>,
    null: bool,
}

/// The rows of a slice that have passed so far, and the columns that are decoded for them.
struct Slice {
    range: Range<u32>,
    /// Absent while all have passed.
    passed: Option<ScalarBuffer<u32>>,
    columns: HashMap<usize, Decoded>,
}

impl Slice {
    fn rows(&self) -> Picks<'_> {
        self.passed.as_ref().map_or(Picks::Range(self.range.clone()), |rows| Picks::List(rows))
    }

    fn retain(&mut self, passed: &BooleanBuffer, count: usize) -> Result<()> {
        let (kept, numbers) = passed_rows(&self.rows(), passed, count);
        self.passed = Some(numbers);
        for decoded in self.columns.values_mut() {
            *decoded = decoded.take(&kept)?;
        }
        Ok(())
    }
}

impl RowGroupScan {
    pub fn new(
        file: &OpenFile,
        bytes: Arc<dyn FileBytes>,
        layout: &ScanLayout,
        number: usize,
    ) -> Self {
        let group = file.footer.row_group(number);
        let size = |column: &usize| match &file.columns[column] {
            ColumnOrigin::Leaf(leaf, _) => group.column(*leaf).uncompressed_size().max(0) as f64,
            ColumnOrigin::Path(_) => 0.0,
        };
        let cost = |test: &RowTest| {
            TEST_COST
                + test.columns().iter().map(size).sum::<f64>() / group.num_rows().max(1) as f64
        };
        Self {
            number,
            bytes,
            rest: 0..group.num_rows() as u32,
            readers: HashMap::new(),
            costs: layout.tests.iter().map(cost).collect(),
            verdicts: layout.tests.iter().map(|_| None).collect(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.rest.is_empty()
    }

    /// The rows of the next slice that pass, which may be none.
    pub fn next_batch(
        &mut self,
        file: &OpenFile,
        layout: &ScanLayout,
        state: &mut FilterState,
    ) -> Result<RecordBatch> {
        let len = self.rest.len().min(state.slice_rows);
        let range = self.rest.start..self.rest.start + len as u32;
        self.rest.start = range.end;
        let mut slice = Slice { range, passed: None, columns: HashMap::new() };

        let due =
            state.schedule.due(|test| layout.tests[test].is_ready().then(|| self.costs[test]));
        for (step, &number) in due.iter().enumerate() {
            let test = &layout.tests[number];
            let tested = slice.rows().len();
            let passed = self.apply(file, number, test, &mut slice)?;
            let count = passed.as_ref().map_or(tested, BooleanBuffer::count_set_bits);
            state.schedule.note(number, tested, count);
            if let RowTest::Keys(test) = test {
                test.count(tested, count);
                state.removed_by_keys.add(tested - count);
            }
            if let Some(passed) = passed.filter(|_| count < tested) {
                let later = due[step + 1..].iter().flat_map(|&test| layout.tests[test].columns());
                let needed = later.chain(&layout.projection.columns);
                slice.columns.retain(|column, _| needed.clone().any(|other| other == column));
                slice.retain(&passed, count)?;
            }
            if count == 0 {
                break;
            }
        }

        if self.is_done() {
            self.bytes.check_unchanged()?;
        }
        let rows = slice.rows().len();
        file.metrics.pushdown_rows_matched.add(rows);
        file.metrics.pushdown_rows_pruned.add(len - rows);
        // A little less than a full batch is aimed at, since a little more would be cut in two.
        let aim = state.batch_rows * 7 / 8 * len / rows.max(1);
        state.slice_rows = aim.clamp(state.batch_rows, MOST_BATCHES * state.batch_rows);
        if rows == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&layout.output)));
        }
        let columns = self.arrays(file, &layout.projection.columns, &mut slice)?;
        make_batch(&layout.output, layout.projection.evaluate(columns, rows)?, rows)
    }

    /// Which rows of `slice` pass `test`, which is the layout's test `number`.
    fn apply(
        &mut self,
        file: &OpenFile,
        number: usize,
        test: &RowTest,
        slice: &mut Slice,
    ) -> Result<Option<BooleanBuffer>> {
        if let &[column] = test.columns() {
            self.decode(file, column, slice)?;
            if let Decoded::Indexes(indexes, nulls) = &slice.columns[&column] {
                // Testing the dictionary pays if the row group has more rows to test than that.
                let ahead = indexes.len() * (1 + self.rest.len() / slice.range.len());
                let reader = &self.readers[&column];
                if self.verdicts[number].is_none() && reader.dictionary_len() <= ahead {
                    self.verdicts[number] = Verdicts::of(test, reader.dictionary()?);
                }
                if let Some(Verdicts { entries, null }) = &self.verdicts[number] {
                    let passed = look_up(entries, indexes);
                    return Ok(Some(match nulls {
                        None => passed,
                        Some(nulls) if *null => &passed | &!nulls.inner(),
                        Some(nulls) => &passed & nulls.inner(),
                    }));
                }
            }
        }
        Ok(test.evaluate(self.arrays(file, test.columns(), slice)?))
    }

    fn arrays(
        &mut self,
        file: &OpenFile,
        columns: &[usize],
        slice: &mut Slice,
    ) -> Result<Vec<ArrayRef>> {
        let array = |&column: &usize| {
            self.decode(file, column, slice)?;
            Ok(match &slice.columns[&column] {
                Decoded::Array(array) => Arc::clone(array),
                indexes => self.readers[&column].to_array(indexes)?,
            })
        };
        columns.iter().map(array).collect()
    }

    fn decode(&mut self, file: &OpenFile, column: usize, slice: &mut Slice) -> Result<()> {
        if slice.columns.contains_key(&column) {
            return Ok(());
        }
        let decoded = match &file.columns[&column] {
            ColumnOrigin::Path(value) => {
                Decoded::Array(value.to_array_of_size(slice.rows().len())?)
            }
            ColumnOrigin::Leaf(leaf, value_type) => {
                let group = file.footer.row_group(self.number);
                let reader = match self.readers.entry(column) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => {
                        let chunk = group.column(*leaf);
                        let rows = group.num_rows() as u32;
                        new.insert(ColumnReader::new(&self.bytes, chunk, rows, value_type.clone())?)
                    }
                };
                reader.read(&slice.rows())?
            }
        };
        slice.columns.insert(column, decoded);
        Ok(())
    }
}

impl Verdicts {
    fn of(test: &RowTest, dictionary: ArrayRef) -> Option<Self> {
        // A null passes when in doubt, as it does where the column is declared to have none.
        let null = test.evaluate(vec![new_null_array(dictionary.data_type(), 1)]);
        let entries = test.evaluate(vec![dictionary])?.iter().map(u8::from).collect();
        Some(Self { entries, null: null.is_none_or(|passed| passed.value(0)) })
    }
}
