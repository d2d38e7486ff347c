//! The choices that decide speed and never correctness: how many partitions, how large a region,
//! and whether to build one table. Which values stay in memory is decided in [`super::values`].

use super::build::TableShape;
use crate::join::shared::JoinContext;
use crate::kernel::table::{KeyTable, SharedTable};
use crate::side::Both;

/// A region is halved while its smaller input has more rows than a cached table holds.
const REGION_ROWS: u64 = 24 << 10;
/// The largest input whose hashed table, or dense table, beats partitioning whatever its rows are.
const BUILT_HASHED_BYTES: usize = 48 << 20;
const BUILT_DENSE_BYTES: usize = 192 << 20;
/// A larger table misses the cache once for each column of a match, while partitioning copies every
/// byte of both inputs several times. So the table wins if a row of each takes this much together,
/// or if there are this many times more rows to probe it.
const WIDE_PAIR_BYTES: usize = 192;
const MANY_PROBES: usize = 8;
/// The rows of a table are copied end to end if they take no more than this.
const CONTIGUOUS_BYTES: usize = 4 << 20;

/// The log of the number of partitions: enough for the cache, but few enough that a flush writes
/// blocks of a useful size.
pub(super) fn partition_bits(context: &JoinContext) -> u32 {
    let smaller = context.expected_rows.iter().flatten().min();
    let rows_each = if context.plan.layout.is_exact() { 48 << 10 } else { 24 << 10 };
    let for_cache =
        smaller.map_or(256, |rows| (rows / rows_each).clamp(64, 1024).next_power_of_two() as usize);
    for_cache.min(context.budget.limit() >> 16).max(4).ilog2()
}

pub(super) fn should_split(rows: Both<u64>) -> bool {
    let [left, right] = rows.0;
    left.min(right) > REGION_ROWS || left + right > 8 * REGION_ROWS
}

/// Into how many shares to cut a round over `rows` and `bytes` in memory, so that each fits the
/// cache and the workspace.
pub(super) fn shares(context: &JoinContext, rows: usize, bytes: usize) -> usize {
    (rows / REGION_ROWS as usize / 2).max(bytes / context.morsel_bytes).next_power_of_two()
}

/// How large an input is, or is expected to become.
#[derive(Clone, Copy)]
pub(super) struct InputSize {
    pub rows: usize,
    pub row_bytes: usize,
}

/// The table for the input `built`, and the memory of its index. There is none if partitioning both
/// inputs is faster.
pub(super) fn table_for(
    context: &JoinContext,
    built: InputSize,
    norm_keys: (i64, i64),
    probing: InputSize,
) -> Option<(TableShape, usize)> {
    let rows = built.rows;
    let bytes = built.rows.saturating_mul(built.row_bytes);
    if rows == 0 || rows > SharedTable::MOST_ROWS {
        return None;
    }
    let dense =
        KeyTable::dense_bytes_for(rows, norm_keys).filter(|_| context.plan.layout.is_exact());
    let index = dense.unwrap_or_else(|| KeyTable::bytes_for(rows));
    let is_small = match dense {
        Some(_) => bytes <= BUILT_DENSE_BYTES,
        None => bytes + index <= BUILT_HASHED_BYTES,
    };
    // A filter would have all columns copied for each candidate, if they were not contiguous.
    let has_filters = context.plan.has_filters();
    let saves_copies = built.row_bytes + probing.row_bytes >= WIDE_PAIR_BYTES
        || probing.rows / MANY_PROBES >= rows;
    let is_contiguous = has_filters || bytes <= CONTIGUOUS_BYTES.min(context.morsel_bytes);
    let shape = TableShape { rows, bytes, dense: dense.map(|_| norm_keys), is_contiguous };
    (is_small || (saves_copies && !has_filters)).then_some((shape, index))
}
