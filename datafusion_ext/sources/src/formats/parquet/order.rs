//! The order of a Parquet file. Its `sorting_columns` hold within one row group each, so they count
//! for the file only as far as the statistics show that the row groups follow one another.

use std::cmp::Ordering;
use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::file::metadata::{ParquetMetaData, RowGroupMetaData, SortingColumn};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};

struct Key<'a> {
    /// Its position in the schema, and among the leaves of the file.
    column: usize,
    leaf: usize,
    options: SortOptions,
    statistics: StatisticsConverter<'a>,
}

/// The longest order that all rows of the file are known to be in. It has the columns of `schema`.
pub(super) fn proven_order(footer: &ParquetMetaData, schema: &Schema) -> Option<LexOrdering> {
    let groups: Vec<_> = footer.row_groups().iter().filter(|group| group.num_rows() > 0).collect();
    let declared = groups.first()?.sorting_columns()?.iter().enumerate();
    let shared = declared.take_while(|&(rank, key)| {
        groups
            .iter()
            .all(|group| group.sorting_columns().and_then(|own| own.get(rank)) == Some(key))
    });
    let mut keys: Vec<_> = shared.map_while(|(_, key)| Key::of(key, footer, schema)).collect();
    for pair in groups.windows(2) {
        // The first key on which the two do not tie decides, for all later keys too.
        let mut verdicts = keys.iter().map(|key| key.compare(pair[0], pair[1])).enumerate();
        let decisive = verdicts.find(|(_, verdict)| *verdict != Some(Ordering::Equal));
        if let Some((rank, None | Some(Ordering::Greater))) = decisive {
            keys.truncate(rank);
        }
    }
    LexOrdering::new(keys.iter().map(|key| {
        let column = Column::new(schema.field(key.column).name(), key.column);
        PhysicalSortExpr::new(Arc::new(column), key.options)
    }))
}

impl<'a> Key<'a> {
    /// There is none for a field of a nested column.
    fn of(key: &SortingColumn, footer: &'a ParquetMetaData, schema: &'a Schema) -> Option<Self> {
        let leaves = footer.file_metadata().schema_descr();
        let leaf = usize::try_from(key.column_idx).ok()?;
        let [name] = leaves.columns().get(leaf)?.path().parts() else { return None };
        let statistics = StatisticsConverter::try_new(name, schema, leaves).ok()?;
        let options = SortOptions { descending: key.descending, nulls_first: key.nulls_first };
        let column = schema.index_of(name).ok()?;
        (statistics.parquet_column_index() == Some(leaf)).then_some(Self {
            column,
            leaf,
            options,
            statistics,
        })
    }

    /// How the last value that `before` may have sorts against the first that `after` may have.
    fn compare(&self, before: &RowGroupMetaData, after: &RowGroupMetaData) -> Option<Ordering> {
        // Bounds leave out NaN, and nulls.
        let faces_nulls = if self.options.nulls_first { after } else { before };
        let nulls = faces_nulls.column(self.leaf).statistics()?.null_count_opt()?;
        if nulls > 0 || self.statistics.arrow_field().data_type().is_floating() {
            return None;
        }
        let (low, high) = if self.options.descending { (after, before) } else { (before, after) };
        let bounds =
            [self.statistics.row_group_maxes([low]), self.statistics.row_group_mins([high])];
        let [end, start] = bounds.map(|values| {
            ScalarValue::try_from_array(&values.ok()?, 0).ok().filter(|bound| !bound.is_null())
        });
        end?.partial_cmp(&start?)
    }
}
