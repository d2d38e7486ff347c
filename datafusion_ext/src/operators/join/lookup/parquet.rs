//! A Parquet table as an [`OrderedIndex`]. The bounds of its pages say which to read: whole rows
//! for a lookup, and only the key column for the next keys.

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, new_empty_array};
use datafusion::arrow::compute::{cast, concat, filter, sort_limit};
use datafusion::arrow::datatypes::DataType;
use datafusion::error::{DataFusionError, Result};
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use earlyjoin::OrderedIndex;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};

use super::index::ZoneIndex;
use crate::host::stream::to_core;
use crate::operators::join::keys::KeyedInput;
use crate::scan::parquet::{RowRange, naming_errors};

/// The most keys to return at once. Only a table that is not sorted has more on offer.
const MOST_KEYS: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct ParquetIndex {
    pub zones: Arc<ZoneIndex>,
    pub keyed: KeyedInput,
    /// The column of the key, in the batches that `keyed` makes.
    pub column: usize,
}

impl OrderedIndex for ParquetIndex {
    fn key_column(&self) -> usize {
        self.column
    }

    fn lookup(&self, keys: ArrayRef) -> BoxStream<'static, earlyjoin::Result<RecordBatch>> {
        let Self { zones, keyed, .. } = self.clone();
        let batches = async move {
            let ranges = zones.look_up(&keys).await?;
            Ok::<_, DataFusionError>(match ranges.is_empty() {
                true => futures::stream::empty().boxed(),
                false => keyed.adapt(zones.table.read(ranges)?),
            })
        };
        batches.try_flatten_stream().map_err(to_core).boxed()
    }

    fn keys_from(
        &self,
        start: Bound<ArrayRef>,
        wanted: usize,
    ) -> BoxFuture<'static, earlyjoin::Result<ArrayRef>> {
        self.clone().next_keys(start, wanted).map_err(to_core).boxed()
    }
}

impl ParquetIndex {
    fn key_type(&self) -> &DataType {
        self.keyed.schema.field(self.column).data_type()
    }

    async fn next_keys(self, start: Bound<ArrayRef>, wanted: usize) -> Result<ArrayRef> {
        let encode = |key| self.zones.encode(key).map(|rows| rows.row(0).data().to_vec());
        let mut start = match &start {
            Bound::Included(key) => Bound::Included(encode(key)?),
            Bound::Excluded(key) => Bound::Excluded(encode(key)?),
            Bound::Unbounded => Bound::Unbounded,
        };
        loop {
            let (mut ranges, end) =
                self.zones.next_zones(start.as_ref().map(Vec::as_slice), wanted);
            let span =
                (start.as_ref().map(Vec::as_slice), end.map_or(Bound::Unbounded, Bound::Excluded));
            ranges.sort_by_key(|range| (range.file, range.row_group, range.rows.start));
            let groups = ranges.chunk_by(|a, b| (a.file, a.row_group) == (b.file, b.row_group));
            let groups: Vec<_> = groups.map(<[RowRange]>::to_vec).collect();
            let mut found = vec![new_empty_array(self.key_type())];
            let mut count = 0;
            for ranges in groups {
                let mut columns = self.read_keys(ranges).await?;
                while let Some(keys) = columns.try_next().await? {
                    let keys = cast(&keys, self.key_type())?;
                    let encoded = self.zones.encode(&keys)?;
                    let inside = (0..keys.len()).map(|row| {
                        keys.is_valid(row)
                            && RangeBounds::<[u8]>::contains(&span, encoded.row(row).data())
                    });
                    let inside = BooleanArray::from(Vec::from_iter(inside));
                    count += inside.true_count();
                    found.push(filter(&keys, &inside)?);
                    if count > 2 * MOST_KEYS {
                        found = vec![least_keys(&found)?];
                        count = MOST_KEYS;
                    }
                }
            }
            match end {
                Some(end) if count == 0 => start = Bound::Included(end.to_vec()),
                _ => return least_keys(&found),
            }
        }
    }

    /// The keys of `ranges`, which ascend in one row group.
    async fn read_keys(
        &self,
        ranges: Vec<RowRange>,
    ) -> Result<BoxStream<'static, Result<ArrayRef>>> {
        let RowRange { file, row_group, .. } = ranges[0];
        let open = &self.zones.table.files[file];
        let column = self.column;
        let Some(leaf) = self.zones.columns[file] else {
            // The file lacks the column or has another type, and only the scan knows what to do.
            let batches = self.keyed.adapt(self.zones.table.read(ranges)?);
            return Ok(batches.map_ok(move |batch| Arc::clone(batch.column(column))).boxed());
        };
        let rows = open.metadata.row_group(row_group).num_rows() as usize;
        let reader = ParquetRecordBatchStreamBuilder::new(open.reader.clone()).await?;
        let projection = ProjectionMask::leaves(reader.parquet_schema(), [leaf]);
        let ranges = ranges.into_iter().map(|range| range.rows);
        let reader = reader
            .with_projection(projection)
            .with_row_groups(vec![row_group])
            .with_row_selection(RowSelection::from_consecutive_ranges(ranges, rows))
            .with_batch_size(8192);
        let keys = reader.build()?.map(|batch| Ok(Arc::clone(batch?.column(0))));
        Ok(naming_errors(keys, open.reader.path.clone()))
    }
}

/// The keys of `columns`, or the least [`MOST_KEYS`] of them.
fn least_keys(columns: &[ArrayRef]) -> Result<ArrayRef> {
    let keys = concat(&Vec::from_iter(columns.iter().map(AsRef::as_ref)))?;
    Ok(if keys.len() > MOST_KEYS { sort_limit(&keys, None, Some(MOST_KEYS))? } else { keys })
}
