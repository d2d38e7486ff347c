//! The statistics of a Parquet footer that can be trusted.

use std::sync::Arc;

use datafusion::parquet::basic::{SortOrder, Type};
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

/// `metadata` without the statistics that would mislead: bounds that were taken in the wrong order,
/// and those that do not say whether there are nulls.
pub fn without_signed_bounds(
    metadata: Arc<ParquetMetaData>,
) -> ParquetResult<Arc<ParquetMetaData>> {
    let is_false = |chunk: &ColumnChunkMetaData| {
        let is_bytes = matches!(chunk.column_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY);
        chunk.statistics().is_some_and(|statistics| {
            let is_signed = statistics.is_min_max_deprecated()
                && statistics.min_bytes_opt() != statistics.max_bytes_opt()
                && (is_bytes || chunk.column_descr().sort_order() != SortOrder::SIGNED);
            let may_hide_nulls =
                statistics.null_count_opt().is_none() && chunk.column_descr().max_def_level() > 0;
            is_signed || may_hide_nulls
        })
    };
    if !metadata.row_groups().iter().flat_map(|group| group.columns()).any(is_false) {
        return Ok(metadata);
    }
    let mut builder = Arc::unwrap_or_clone(metadata).into_builder();
    let mut groups = builder.take_row_groups();
    for chunk in groups.iter_mut().flat_map(|group| group.columns_mut()) {
        if is_false(chunk) {
            *chunk = chunk.clone().into_builder().clear_statistics().build()?;
        }
    }
    Ok(Arc::new(builder.set_row_groups(groups).build()))
}
