//! Chooses the row groups and pages of a remote file that are worth fetching.
//!
//! The scan's predicate and the ranges of join keys are compared with the statistics. Where a column
//! must have one of a few values, each of those is also looked for in the bounds and Bloom filters.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::common::{ScalarValue, exec_err};
use datafusion::datasource::physical_plan::parquet::{
    PagePruningAccessPlanFilter, ParquetAccessPlan, RowGroupAccess,
};
use datafusion::datasource::physical_plan::{FileSource, ParquetFileMetrics};
use datafusion::error::Result;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::basic::Type;
use datafusion::parquet::bloom_filter::Sbbf;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use datafusion::physical_expr::utils::{Guarantee, LiteralGuarantee};

use super::file::RemoteFile;
use super::ranges;
use crate::Expr;
use crate::expr::types::{cast_is_lossless, orders_as_it_matches};
use crate::scan::filtered::file::in_range;
use crate::scan::key_filter::KeyTest;
use crate::scan::key_filter::publish::sorted_list;

/// Pages are picked out only if that leaves less than this share of the bytes.
const PAGES_PAY: f64 = 0.85;
/// A Bloom filter is fetched for at most this many values. More would meet a false positive.
const BLOOM_VALUES: usize = 256;
/// And only if the bytes that it may save are this many times its own.
const BLOOM_PAYS: u64 = 8;

/// What to fetch of a row group.
pub(super) struct Choice {
    /// Absent if all rows are.
    pub rows: Option<RowSelection>,
    pub requests: Vec<Range<u64>>,
}

/// A column of the file, and the only values in it that a row can pass with.
struct ValueList<'a> {
    column: StatisticsConverter<'a>,
    leaf: usize,
    /// In ascending order, without nulls.
    values: Arc<[ScalarValue]>,
}

impl ValueList<'_> {
    /// For each pair of bounds, whether one of the values may lie between them.
    fn overlaps(&self, least: &ArrayRef, greatest: &ArrayRef) -> Vec<bool> {
        let overlaps = |index| {
            let Some(first) = self.values.first() else { return Some(false) };
            let bound = |bounds| {
                let stored = ScalarValue::try_from_array(bounds, index).ok()?;
                stored.cast_to(&first.data_type()).ok().filter(|bound| !bound.is_null())
            };
            let (least, greatest) = bound(least).zip(bound(greatest)).filter(|(a, b)| a <= b)?;
            let next = self.values.partition_point(|value| *value < least);
            Some(self.values.get(next).is_some_and(|value| *value <= greatest))
        };
        (0..least.len()).map(|index| overlaps(index).unwrap_or(true)).collect()
    }

    fn may_be_in(&self, filter: &Sbbf, stored: Type) -> bool {
        use ScalarValue::{Date32, Int32, Int64};
        let data_type = self.column.arrow_field().data_type();
        self.values.iter().any(|value| match (value.cast_to(data_type), stored) {
            (Ok(Int32(Some(value)) | Date32(Some(value))), Type::INT32) => filter.check(&value),
            (Ok(Int64(Some(value))), Type::INT64) => filter.check(&value),
            (Ok(value), Type::BYTE_ARRAY) => {
                value.try_as_str().flatten().is_none_or(|text| filter.check(text))
            }
            _ => true,
        })
    }
}

impl RemoteFile {
    /// The row groups in the file's range that its statistics do not rule out now.
    pub fn row_groups(&self) -> Vec<usize> {
        let all = in_range(&self.listed, &self.footer);
        let count = all.row_group_index_iter().count();
        let left = self.by_statistics(all, self.terms());
        self.metrics.row_groups_pruned_statistics.add_pruned(count - left.len());
        left
    }

    /// Whether the keys of `test`, once they are known, are likely to rule out much of the file.
    pub fn is_clustered_by(&self, test: &KeyTest) -> bool {
        let groups = self.footer.row_groups();
        let Some(list) = self.list(&self.name_of(test), Arc::new([])) else {
            return self.path_value(test).is_some();
        };
        let bound = |values: ArrayRef| ScalarValue::try_from_array(&values, 0).ok();
        let least = |group| bound(list.column.row_group_mins([group]).ok()?);
        let greatest = |group| bound(list.column.row_group_maxes([group]).ok()?);
        let [first, .., last] = groups else { return true };
        first.column(list.leaf).bloom_filter_length().is_some()
            || greatest(first) <= least(last)
            || greatest(last) <= least(first)
    }

    /// Whether a row of `group` may pass, by what is known now.
    pub fn may_match(&self, group: usize) -> bool {
        let tests = &self.fetcher.partition.source.tests;
        let rejects_path = |test: &KeyTest| {
            let passed = test.evaluate(&self.path_value(test)?.to_array().ok()?)?;
            Some(!passed.value(0))
        };
        let terms = self.terms();
        let row_group = [self.footer.row_group(group)];
        let overlaps = |list: &ValueList| {
            let least = list.column.row_group_mins(row_group).ok()?;
            Some(list.overlaps(&least, &list.column.row_group_maxes(row_group).ok()?)[0])
        };
        !tests.iter().any(|test| rejects_path(test).unwrap_or(false))
            && self.lists(terms.as_ref()).iter().all(|list| overlaps(list).unwrap_or(true))
            && !self.by_statistics(self.only(group), terms).is_empty()
    }

    /// Whether the Bloom filters of `group` that are worth fetching let a row pass.
    pub async fn passes_bloom_filters(&self, group: usize) -> Result<bool> {
        let options = self.fetcher.partition.source.parquet.table_parquet_options();
        let chunks = self.footer.row_group(group).columns();
        if !options.global.bloom_filter_on_read
            || chunks.iter().all(|chunk| chunk.bloom_filter_length().is_none())
        {
            return Ok(true);
        }
        let saved = ranges::bytes(&self.chunks(group)?);
        for list in self.lists(self.terms().as_ref()) {
            let chunk = &chunks[list.leaf];
            let Some(range) =
                self.checked(chunk.bloom_filter_offset(), chunk.bloom_filter_length())
            else {
                continue;
            };
            let pays = list.values.len() <= BLOOM_VALUES
                && (range.end - range.start) * BLOOM_PAYS <= saved
                && self.may_match(group);
            if pays
                && let Ok(filter) = Sbbf::from_bytes(&self.fetch(range).await?)
                && filter.num_blocks() > 0
                && !list.may_be_in(&filter, chunk.column_type())
            {
                self.metrics.row_groups_pruned_bloom_filter.add_pruned(1);
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// What to fetch of `group`, unless none of its rows can pass.
    pub fn choose(&self, group: usize) -> Result<Option<Choice>> {
        let rows = self.may_match(group).then(|| self.rows(group));
        let Some(rows) = rows.filter(|rows| rows.as_ref().is_none_or(RowSelection::selects_any))
        else {
            self.metrics.row_groups_pruned_statistics.add_pruned(1);
            return Ok(None);
        };
        self.metrics.row_groups_pruned_statistics.add_matched(1);
        let whole = ranges::requests(self.chunks(group)?);
        let pages = rows.as_ref().and_then(|rows| self.pages(group, rows)).map(ranges::requests);
        let pays = |pages: &Vec<Range<u64>>| {
            (ranges::bytes(pages) as f64) < PAGES_PAY * ranges::bytes(&whole) as f64
        };
        Ok(Some(match pages.filter(pays) {
            Some(requests) => Choice { rows, requests },
            None => Choice { rows: None, requests: whole },
        }))
    }

    /// The plan that reads all of `group`, and no other.
    pub fn only(&self, group: usize) -> ParquetAccessPlan {
        let mut access = ParquetAccessPlan::new_none(self.footer.num_row_groups());
        access.scan(group);
        access
    }

    fn terms(&self) -> Option<Expr> {
        self.fetcher.partition.stored_terms(&self.schema)
    }

    fn by_statistics(&self, access: ParquetAccessPlan, terms: Option<Expr>) -> Vec<usize> {
        self.fetcher.partition.prune(access, &self.footer, &self.schema, terms, &uncounted())
    }

    fn name_of(&self, test: &KeyTest) -> String {
        self.fetcher.partition.source.column(test.column).name().to_owned()
    }

    /// The value of the column of `test`, if the file's folder gives it.
    fn path_value(&self, test: &KeyTest) -> Option<&ScalarValue> {
        let table = self.fetcher.partition.source.table_schema();
        let part = test.column.checked_sub(table.file_schema().fields().len())?;
        let data_type = table.table_schema().field(test.column).data_type();
        self.listed.partition_values.get(part).filter(|value| &value.data_type() == data_type)
    }

    fn lists(&self, terms: Option<&Expr>) -> Vec<ValueList<'_>> {
        let source = &self.fetcher.partition.source;
        if !source.parquet.table_parquet_options().global.pruning {
            return Vec::new();
        }
        let of_keys = |test: &KeyTest| self.list(&self.name_of(test), test.list()?);
        let of_literals = |known: LiteralGuarantee| {
            let is_plain = !known.literals.iter().any(ScalarValue::is_null);
            let values = sorted_list(known.literals.into_iter().collect())?;
            self.list(known.column.name(), values)
                .filter(|_| is_plain && known.guarantee == Guarantee::In)
        };
        let literals = terms.into_iter().flat_map(LiteralGuarantee::analyze);
        source.tests.iter().filter_map(of_keys).chain(literals.filter_map(of_literals)).collect()
    }

    /// There is none unless the file has the column `name` just as the table does.
    fn list(&self, name: &str, values: Arc<[ScalarValue]>) -> Option<ValueList<'_>> {
        let table = self.fetcher.partition.source.table_schema().file_schema();
        let data_type = table.field_with_name(name).ok()?.data_type();
        let leaves = self.footer.file_metadata().schema_descr();
        let column = StatisticsConverter::try_new(name, &self.schema, leaves).ok()?;
        let fits = column.arrow_field().data_type() == data_type
            && orders_as_it_matches(data_type)
            && values.first().is_none_or(|value| cast_is_lossless(data_type, &value.data_type()));
        Some(ValueList { leaf: column.parquet_column_index().filter(|_| fits)?, column, values })
    }

    /// The rows of `group` in the pages that the page index does not rule out, if it is of use.
    fn rows(&self, group: usize) -> Option<RowSelection> {
        let options = self.fetcher.partition.source.parquet.table_parquet_options();
        let bounds = self.footer.column_index().filter(|_| options.global.enable_page_index)?;
        let places = self.footer.offset_index()?;
        let count = usize::try_from(self.footer.row_group(group).num_rows()).ok()?;
        let terms = self.terms();
        let by_list = |list: &ValueList| {
            let pages = places.get(group)?.get(list.leaf)?.page_locations();
            let least = list.column.data_page_mins(bounds, places, [&group]).ok()?;
            let greatest = list.column.data_page_maxes(bounds, places, [&group]).ok()?;
            let starts = pages.iter().map(|page| page.first_row_index as usize);
            let starts: Vec<_> = starts.chain([count]).collect();
            let is_sound = least.len() == pages.len() && starts[0] == 0 && starts.is_sorted();
            let overlaps = is_sound.then(|| list.overlaps(&least, &greatest))?;
            let kept = starts.windows(2).zip(overlaps).filter(|&(_, overlaps)| overlaps);
            Some(RowSelection::from_consecutive_ranges(kept.map(|(at, _)| at[0]..at[1]), count))
        };
        let by_terms = terms.as_ref().and_then(|terms| {
            let filter = PagePruningAccessPlanFilter::new(terms, Arc::clone(&self.schema));
            let leaves = self.footer.file_metadata().schema_descr();
            let access = self.only(group);
            let access = filter.prune_plan_with_page_index(
                access,
                &self.schema,
                leaves,
                &self.footer,
                &self.metrics,
            );
            match access.into_inner().swap_remove(group) {
                RowGroupAccess::Scan => None,
                RowGroupAccess::Skip => {
                    Some(RowSelection::from_consecutive_ranges([].into_iter(), count))
                }
                RowGroupAccess::Selection(rows) => Some(rows),
            }
        });
        let lists = self.lists(terms.as_ref());
        lists.iter().filter_map(by_list).chain(by_terms).reduce(|a, b| a.intersection(&b))
    }

    /// The dictionaries of the wanted columns of `group`, and their pages that hold some of `rows`.
    fn pages(&self, group: usize, rows: &RowSelection) -> Option<Vec<Range<u64>>> {
        let places = self.footer.offset_index()?.get(group)?;
        let mut wanted = Vec::new();
        for &leaf in &self.leaves {
            let chunk = self.chunk(self.footer.row_group(group).column(leaf))?;
            let pages = places.get(leaf)?.page_locations();
            let mut ranges = rows.scan_ranges(pages);
            ranges.push(chunk.start..pages.first()?.offset as u64);
            let is_inside =
                |range: &Range<u64>| chunk.start <= range.start && range.end <= chunk.end;
            ranges.iter().all(is_inside).then(|| wanted.extend(ranges))?;
        }
        Some(wanted)
    }

    fn chunks(&self, group: usize) -> Result<Vec<Range<u64>>> {
        let group = self.footer.row_group(group);
        match self.leaves.iter().map(|&leaf| self.chunk(group.column(leaf))).collect() {
            Some(chunks) => Ok(chunks),
            None => exec_err!("{} is damaged: a column lies outside it", self.listed.path()),
        }
    }

    fn chunk(&self, chunk: &ColumnChunkMetaData) -> Option<Range<u64>> {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
        self.checked(Some(start), Some(chunk.compressed_size()))
    }

    /// The range that a footer gives, if it lies in the file.
    fn checked(&self, start: Option<i64>, length: Option<impl Into<i64>>) -> Option<Range<u64>> {
        let start = u64::try_from(start?).ok()?;
        let end = start.checked_add(u64::try_from(length?.into()).ok()?)?;
        (end <= self.listed.object_meta.size).then_some(start..end)
    }
}

/// Metrics for a pruning that may be repeated, and is counted once elsewhere.
fn uncounted() -> ParquetFileMetrics {
    ParquetFileMetrics::new(0, "", &Default::default())
}
