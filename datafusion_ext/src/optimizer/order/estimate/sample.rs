//! Reads a few values of a table while the query is planned.
//!
//! Only memory and regular local Parquet files are read, since nothing else is sure to answer at
//! once. A column is read when it is first asked for, and only while the query's allowance lasts.
//! Whatever goes wrong here is left for the scan to report.

use std::cell::{Cell, OnceCell, RefCell};
use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::buffer::ScalarBuffer;
use datafusion::arrow::compute::{cast, concat};
use datafusion::arrow::datatypes::{DataType, Float64Type, SchemaRef};
use datafusion::common::HashMap;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::parquet::arrow::ProjectionMask;
use datafusion::parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder,
};
use earlyjoin_decode::{Chunk, FileBytes, LocalFile};

use super::bounds::Bounds;

/// A table of up to this many rows may be read whole.
const WHOLE_ROWS: f64 = 150_000.0;

/// Otherwise this many blocks of consecutive rows are read, spread evenly over the table.
const BLOCKS: usize = 4;
const BLOCK_ROWS: usize = 2048;

/// The usual size of a Parquet page, which is decompressed whole for any of its rows.
const PAGE_BYTES: usize = 1 << 20;

/// What decoding a value, and a column chunk's entry in a footer, cost beside their bytes.
const VALUE_BYTES: usize = 4;
const FOOTER_ENTRY_BYTES: usize = 500;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Extent {
    Whole,
    Blocks,
}

/// The bytes that the samples of one query may still decode. One takes about a nanosecond.
pub(crate) struct Allowance(pub Cell<usize>);

impl Allowance {
    /// No one read gets more than half, so a wide column does not starve the narrow ones.
    fn spend(&self, bytes: usize) -> Option<()> {
        (bytes <= self.0.get() / 2).then(|| self.0.set(self.0.get() - bytes))
    }
}

pub(crate) enum Storage {
    Memory(Vec<RecordBatch>),
    Parquet { files: Vec<PartitionedFile>, footers: OnceCell<Option<Vec<Footer>>> },
}

pub(crate) struct Footer {
    file: Arc<dyn FileBytes>,
    metadata: ArrowReaderMetadata,
}

/// A failure is remembered too.
type Cache<K, V> = RefCell<HashMap<K, Option<V>>>;

pub(crate) struct Sample {
    storage: Storage,
    schema: SchemaRef,
    rows: f64,
    allowance: Rc<Allowance>,
    values: Cache<(usize, Extent), ArrayRef>,
    numbers: Cache<(usize, Extent), ScalarBuffer<f64>>,
    distinct: Cache<usize, f64>,
}

/// Up to `count` of `items`, evenly spaced.
fn spread<T>(items: &[T], count: usize) -> impl Iterator<Item = &T> {
    let count = count.min(items.len());
    (0..count).map(move |index| &items[(2 * index + 1) * items.len() / (2 * count)])
}

impl Sample {
    pub(crate) fn new(
        storage: Storage,
        schema: SchemaRef,
        rows: f64,
        allowance: Rc<Allowance>,
    ) -> Self {
        let (values, numbers, distinct) = Default::default();
        Self { storage, schema, rows, allowance, values, numbers, distinct }
    }

    /// The values of a column, in the type that the scan gives them. All columns of one extent hold
    /// the same rows.
    pub fn values(&self, column: usize, extent: Extent) -> Option<ArrayRef> {
        let is_tiny = self.rows <= (BLOCKS * BLOCK_ROWS) as f64 && self.has_few_files();
        let extent = if is_tiny { Extent::Whole } else { extent };
        let mut values = self.values.borrow_mut();
        values.entry((column, extent)).or_insert_with(|| self.read(column, extent)).clone()
    }

    fn has_few_files(&self) -> bool {
        !matches!(&self.storage, Storage::Parquet { files, .. } if files.len() > BLOCKS)
    }

    fn read(&self, column: usize, extent: Extent) -> Option<ArrayRef> {
        let field = self.schema.fields().get(column).filter(|f| !f.data_type().is_nested())?;
        if extent == Extent::Whole && (self.rows > WHOLE_ROWS || !self.has_few_files()) {
            return None;
        }
        let parts = match &self.storage {
            Storage::Memory(batches) => self.slice(batches, column, extent)?,
            Storage::Parquet { files, footers } => {
                let open = || spread(files, BLOCKS).map(|file| self.footer(file)).collect();
                let decode =
                    || self.decode(footers.get_or_init(open).as_ref()?, field.name(), extent);
                // The Parquet reader panics on some damaged pages.
                catch_unwind(AssertUnwindSafe(decode)).ok()??
            }
        };
        let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
        cast(&concat(&parts).ok()?, field.data_type()).ok()
    }

    fn slice(
        &self,
        batches: &[RecordBatch],
        column: usize,
        extent: Extent,
    ) -> Option<Vec<ArrayRef>> {
        let parts: Vec<ArrayRef> = match extent {
            Extent::Whole => batches.iter().map(|batch| batch.column(column).clone()).collect(),
            Extent::Blocks => {
                let block = |batch: &RecordBatch, start: usize| {
                    batch.column(column).slice(start, BLOCK_ROWS.min(batch.num_rows() - start))
                };
                let starts = batches.iter().flat_map(|batch| {
                    (0..batch.num_rows()).step_by(BLOCK_ROWS).map(move |start| (batch, start))
                });
                let starts: Vec<_> = starts.collect();
                spread(&starts, BLOCKS).map(|&(batch, start)| block(batch, start)).collect()
            }
        };
        let bytes = |part: &ArrayRef| part.to_data().get_slice_memory_size().ok();
        self.allowance.spend(parts.iter().map(bytes).sum::<Option<usize>>()?)?;
        Some(parts)
    }

    fn footer(&self, file: &PartitionedFile) -> Option<Footer> {
        let path = LocalFileSystem::new().path_to_filesystem(file.path()).ok()?;
        // Opening a named pipe would wait for its writer.
        let facts = std::fs::metadata(&path).ok()?;
        if !facts.is_file() || facts.len() != file.object_meta.size {
            return None;
        }
        // A row group seldom has less than a few megabytes.
        let chunks = self.schema.fields().len() * (1 + (facts.len() >> 23) as usize);
        self.allowance.spend(chunks * FOOTER_ENTRY_BYTES)?;
        let file = File::open(&path).ok()?;
        let metadata = ArrowReaderMetadata::load(&file, ArrowReaderOptions::new()).ok()?;
        Some(Footer { file: Arc::new(LocalFile::new(file, facts.len(), |_| {})), metadata })
    }

    fn decode(&self, footers: &[Footer], name: &str, extent: Extent) -> Option<Vec<ArrayRef>> {
        let mut groups = Vec::new();
        for footer in footers {
            let leaves = footer.metadata.parquet_schema().columns();
            let leaf = leaves.iter().position(|leaf| leaf.path().parts() == [name])?;
            let all = footer.metadata.metadata().row_groups().iter().enumerate();
            groups.extend(all.map(|(index, group)| (footer, leaf, index, group)));
        }
        let (count, most_rows) = match extent {
            Extent::Whole => (groups.len(), usize::MAX),
            Extent::Blocks => (BLOCKS, BLOCK_ROWS * BLOCKS / groups.len().clamp(1, BLOCKS)),
        };
        let mut bytes = 0usize;
        for (_, leaf, _, group) in spread(&groups, count) {
            let rows = usize::try_from(group.num_rows()).ok()?;
            let size = usize::try_from(group.column(*leaf).uncompressed_size()).ok()?;
            let pages = if rows > most_rows { size.min(PAGE_BYTES) } else { size };
            bytes = bytes
                .checked_add(pages)?
                .checked_add(rows.min(most_rows).checked_mul(VALUE_BYTES)?)?;
        }
        self.allowance.spend(bytes)?;

        let mut parts = Vec::new();
        for &(footer, leaf, index, group) in spread(&groups, count) {
            let rows = (group.num_rows() as usize).min(most_rows);
            let file = Chunk::new(Arc::clone(&footer.file), group.column(leaf));
            let reader =
                ParquetRecordBatchReaderBuilder::new_with_metadata(file, footer.metadata.clone())
                    .with_projection(ProjectionMask::leaves(
                        footer.metadata.parquet_schema(),
                        [leaf],
                    ))
                    .with_row_groups(vec![index])
                    .with_batch_size(rows.max(1));
            if let Some(batch) = reader.build().ok()?.next() {
                parts.push(batch.ok()?.column(0).clone());
            }
        }
        Some(parts)
    }

    /// Of the selected values within `bounds`, the share that is within `part`.
    pub fn share_within(
        &self,
        column: usize,
        extent: Extent,
        selection: Option<&BooleanArray>,
        bounds: Bounds,
        part: Bounds,
    ) -> Option<f64> {
        let values = self.numbers(column, extent)?;
        let count = |(all, inside): (usize, usize), value: f64| {
            (all + usize::from(bounds.contains(value)), inside + usize::from(part.contains(value)))
        };
        let (all, inside) = match selection.filter(|rows| rows.len() == values.len()) {
            Some(rows) => rows.values().set_indices().map(|row| values[row]).fold((0, 0), count),
            None => values.iter().copied().fold((0, 0), count),
        };
        (all > 0).then(|| (inside as f64).max(0.5) / all as f64)
    }

    /// The values of a column that has bounds. A null is NaN, which is within none.
    fn numbers(&self, column: usize, extent: Extent) -> Option<ScalarBuffer<f64>> {
        let convert = || {
            let mut values = self.values(column, extent)?;
            if values.data_type().is_temporal() {
                values = cast(&values, &DataType::Int64).ok()?;
            }
            let values = cast(&values, &DataType::Float64).ok()?;
            let values = values.as_primitive::<Float64Type>();
            Some(match values.null_count() {
                0 => values.values().clone(),
                _ => values.iter().map(|value| value.unwrap_or(f64::NAN)).collect(),
            })
        };
        self.numbers.borrow_mut().entry((column, extent)).or_insert_with(convert).clone()
    }

    /// An estimate of the distinct values of a column in the whole table.
    pub fn distinct(&self, column: usize) -> Option<f64> {
        let count = || {
            let values = self.values(column, Extent::Blocks).filter(|values| !values.is_empty())?;
            let mut hashes = vec![0; values.len()];
            create_hashes([&values], &RandomState::default(), &mut hashes).ok()?;
            // Equal neighbours were not drawn independently, so a run of them counts as one draw.
            hashes.dedup();
            let draws = hashes.len() as f64;
            hashes.sort_unstable();
            hashes.dedup();
            let sampled = (values.len() as f64 / self.rows).min(1.0);
            Some(distinct_in_population(hashes.len() as f64, draws / sampled, sampled))
        };
        *self.distinct.borrow_mut().entry(column).or_insert_with(count)
    }
}

/// The number of equally frequent values among `population` items for which a share `sampled` of
/// the items is expected to show `seen` values.
fn distinct_in_population(seen: f64, population: f64, sampled: f64) -> f64 {
    let expected = |values: f64| values * (1.0 - (1.0 - sampled).powf(population / values));
    let (mut low, mut high) = (seen, population.max(seen));
    for _ in 0..30 {
        let middle = (low * high).sqrt();
        if expected(middle) < seen { low = middle } else { high = middle }
    }
    high
}
