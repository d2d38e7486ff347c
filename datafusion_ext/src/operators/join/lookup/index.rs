//! The index of one column of a Parquet table: the range of values in each page, or in each row
//! group where there is no page index, and the Bloom filters.

use std::collections::HashMap;
use std::ops::{Bound, Range};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, new_null_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Int32Type, Int64Type};
use datafusion::arrow::row::{RowConverter, Rows, SortField};
use datafusion::error::Result;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::basic::Type;
use datafusion::parquet::bloom_filter::Sbbf;
use parking_lot::Mutex;

use crate::expr::types::{cast_is_lossless, value_type};
use crate::scan::parquet::{OpenTable, RowRange};

/// The cache of Bloom filters is emptied when it grows past this size.
const MAX_BLOOM_BYTES: usize = 16 << 20;

/// A page or a row group, with the bounds of its keys in Arrow's row format. Where the file gives
/// no bounds, they lie beyond every key.
struct Zone {
    range: RowRange,
    min: Vec<u8>,
    max: Vec<u8>,
    /// The greatest key of this zone and all before it.
    running_max: Vec<u8>,
}

pub(super) struct ZoneIndex {
    pub table: OpenTable,
    /// In the order of their least keys.
    zones: Vec<Zone>,
    converter: RowConverter,
    /// For each file, the position of the column if the file has it in a type that compares alike.
    pub columns: Vec<Option<usize>>,
    /// The Bloom filters that have been read, by file and row group.
    blooms: Mutex<HashMap<(usize, usize), Arc<Sbbf>>>,
}

impl ZoneIndex {
    pub fn new(table: OpenTable, column: &str, key_type: &DataType) -> Result<Self> {
        let converter = RowConverter::new(vec![SortField::new(key_type.clone())])?;
        let mut zones = Vec::new();
        let mut columns = Vec::new();
        for (file, open) in table.files.iter().enumerate() {
            let metadata = &open.metadata;
            let footer = open.metadata.file_metadata();
            let schema =
                parquet_to_arrow_schema(footer.schema_descr(), footer.key_value_metadata())?;
            let statistics =
                StatisticsConverter::try_new(column, &schema, footer.schema_descr()).ok();
            // The bounds of floats leave NaN out.
            let statistics = statistics.filter(|statistics| {
                cast_is_lossless(statistics.arrow_field().data_type(), key_type)
                    && !value_type(key_type).is_floating()
            });
            columns.push(statistics.as_ref().and_then(StatisticsConverter::parquet_column_index));

            for (row_group, group) in metadata.row_groups().iter().enumerate() {
                let rows = group.num_rows() as usize;
                // The first row of each zone of this row group, and the bounds of its keys.
                let mut starts = vec![0];
                let mut mins = new_null_array(key_type, 1);
                let mut maxes = Arc::clone(&mins);
                if let (Some(statistics), Some(position)) = (&statistics, columns[file]) {
                    mins = statistics.row_group_mins([group])?;
                    maxes = statistics.row_group_maxes([group])?;
                    let indexed = group.column(position).column_index_offset().is_some();
                    if indexed
                        && let Some((values, pages)) =
                            metadata.column_index().zip(metadata.offset_index())
                    {
                        starts = pages[row_group][position]
                            .page_locations()
                            .iter()
                            .map(|page| page.first_row_index as usize)
                            .collect();
                        mins = statistics.data_page_mins(values, pages, [&row_group])?;
                        maxes = statistics.data_page_maxes(values, pages, [&row_group])?;
                    }
                }
                let mins = cast(&mins, key_type)?;
                let maxes = cast(&maxes, key_type)?;
                let [min, max] = [&mins, &maxes]
                    .map(|ends| converter.convert_columns(std::slice::from_ref(ends)));
                let (min, max) = (min?, max?);
                for (page, &start) in starts.iter().enumerate() {
                    let known = page < mins.len() && mins.is_valid(page) && maxes.is_valid(page);
                    zones.push(Zone {
                        range: RowRange {
                            file,
                            row_group,
                            rows: start..starts.get(page + 1).copied().unwrap_or(rows),
                        },
                        min: if known { min.row(page).data().to_vec() } else { Vec::new() },
                        max: if known { max.row(page).data().to_vec() } else { vec![u8::MAX] },
                        running_max: Vec::new(),
                    });
                }
            }
        }
        zones.retain(|zone| !zone.range.rows.is_empty());
        zones.sort_by(|a, b| a.min.cmp(&b.min));
        let mut running_max = Vec::new();
        for zone in &mut zones {
            running_max = running_max.max(zone.max.clone());
            zone.running_max = running_max.clone();
        }
        Ok(Self { table, zones, converter, columns, blooms: Mutex::default() })
    }

    /// The first zone that has a key at or after `key`.
    fn seek(&self, key: &[u8]) -> usize {
        self.zones.partition_point(|zone| zone.running_max.as_slice() < key)
    }

    /// `keys` in the form of the zones' bounds.
    pub fn encode(&self, keys: &ArrayRef) -> Result<Rows> {
        Ok(self.converter.convert_columns(std::slice::from_ref(keys))?)
    }

    /// About `wanted` rows or more that hold all keys from `start` up to the key that is returned
    /// too, which is after `start`. Without that key they hold all the rest.
    pub fn next_zones(&self, start: Bound<&[u8]>, wanted: usize) -> (Vec<RowRange>, Option<&[u8]>) {
        let (Bound::Included(from) | Bound::Excluded(from)) = start else {
            return self.next_zones(Bound::Included(&[]), wanted);
        };
        let is_ahead = |zone: &&Zone| match start {
            Bound::Excluded(_) => zone.max.as_slice() > from,
            _ => zone.max.as_slice() >= from,
        };
        let mut ranges = Vec::new();
        let mut rows = 0;
        let mut first_max = None;
        for zone in self.zones[self.seek(from)..].iter().filter(is_ahead) {
            if zone.min > **first_max.get_or_insert(&zone.max) && rows >= wanted.max(1) {
                return (ranges, Some(&zone.min));
            }
            rows += zone.range.rows.len();
            ranges.push(zone.range.clone());
        }
        (ranges, None)
    }

    /// The rows that may have one of `keys`, which ascend and are not null.
    pub async fn look_up(&self, keys: &ArrayRef) -> Result<Vec<RowRange>> {
        let encoded = self.encode(keys)?;
        let order: Vec<&[u8]> = encoded.iter().map(|key| key.data()).collect();
        let (Some(&first), Some(&last)) = (order.first(), order.last()) else {
            return Ok(Vec::new());
        };

        // For each row group, its zones with the keys in their ranges.
        let mut wanted: HashMap<_, Vec<(usize, Range<usize>)>> = HashMap::new();
        let candidates = self.zones.iter().enumerate().skip(self.seek(first));
        for (number, zone) in candidates.take_while(|(_, zone)| zone.min.as_slice() <= last) {
            let inside = order.partition_point(|&key| key < zone.min.as_slice())
                ..order.partition_point(|&key| key <= zone.max.as_slice());
            if !inside.is_empty() {
                wanted
                    .entry((zone.range.file, zone.range.row_group))
                    .or_default()
                    .push((number, inside));
            }
        }
        let mut ranges = Vec::new();
        for (group, mut zones) in wanted {
            let rows = zones.iter().map(|(number, _)| self.zones[*number].range.rows.len()).sum();
            let start = zones[0].1.start;
            let end = zones.iter().map(|(_, inside)| inside.end).max().unwrap_or(start);
            if let Some(passed) =
                self.pass_bloom_filter(group, rows, &keys.slice(start, end - start)).await?
            {
                zones.retain(|(_, keys)| {
                    passed[keys.start - start..keys.end - start].contains(&true)
                });
            }
            ranges.extend(zones.iter().map(|(number, _)| self.zones[*number].range.clone()));
        }
        Ok(ranges)
    }

    /// Tests `keys` against the Bloom filter of a row group. Returns `None` if there is no usable
    /// filter, or if reading it costs over half as much as reading the `rows` rows that it could
    /// save.
    async fn pass_bloom_filter(
        &self,
        (file, row_group): (usize, usize),
        rows: usize,
        keys: &ArrayRef,
    ) -> Result<Option<Vec<bool>>> {
        let open = &self.table.files[file];
        let group = open.metadata.row_group(row_group);
        let Some(chunk) = self.columns[file].map(|position| group.column(position)) else {
            return Ok(None);
        };
        let Some((start, len)) = chunk.bloom_filter_offset().zip(chunk.bloom_filter_length())
        else {
            return Ok(None);
        };
        // The filter holds the values as the file stores them.
        let stored = match (chunk.column_type(), keys.data_type()) {
            (Type::INT32, key)
                if key.is_signed_integer() && chunk.column_descr().sort_order().is_signed()
                    || *key == DataType::Date32 =>
            {
                DataType::Int32
            }
            (Type::INT64, DataType::Int64) => DataType::Int64,
            (Type::BYTE_ARRAY, key) if key.is_string() => DataType::LargeUtf8,
            _ => return Ok(None),
        };
        let known = self.blooms.lock().get(&(file, row_group)).cloned();
        let saved = group.compressed_size() as f64 * rows as f64 / group.num_rows() as f64;
        let filter = match known {
            Some(filter) => filter,
            None if 2.0 * f64::from(len) > saved => return Ok(None),
            None => {
                let bytes =
                    open.reader.clone().get_bytes(start as u64..start as u64 + len as u64).await?;
                let filter = Arc::new(Sbbf::from_bytes(&bytes)?);
                let mut blooms = self.blooms.lock();
                if blooms.values().map(|one| 32 * one.num_blocks()).sum::<usize>() > MAX_BLOOM_BYTES
                {
                    blooms.clear();
                }
                blooms.insert((file, row_group), Arc::clone(&filter));
                filter
            }
        };
        let keys = cast(keys, &stored)?;
        Ok(Some(match stored {
            DataType::Int32 => keys
                .as_primitive::<Int32Type>()
                .iter()
                .map(|key| key.is_some_and(|key| filter.check(&key)))
                .collect(),
            DataType::Int64 => keys
                .as_primitive::<Int64Type>()
                .values()
                .iter()
                .map(|key| filter.check(key))
                .collect(),
            _ => keys.as_string::<i64>().iter().flatten().map(|key| filter.check(key)).collect(),
        }))
    }
}
