//! The choices that decide speed and never correctness: how many partitions, how large a region,
//! and whether to build one table. Which values stay in memory is decided in [`super::values`].

use crate::join::shared::JoinContext;
use crate::kernel::table::Table;
use crate::side::Both;

/// A region is halved while its smaller input has more rows than a cached table holds.
const REGION_ROWS: u64 = 24 << 10;
/// The largest input whose hashed table, or dense table, still beats partitioning.
const BUILT_HASHED_BYTES: u64 = 48 << 20;
const BUILT_DENSE_BYTES: u64 = 192 << 20;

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

/// The memory to build one table of an input, and whether that table is dense. It is `None` if the
/// input is so large that partitioning is faster.
pub(super) fn table_memory(
    exact: bool,
    rows: u64,
    bytes: u64,
    norm_keys: (i64, i64),
) -> Option<(usize, bool)> {
    match Table::dense_bytes_for(rows as usize, norm_keys).filter(|_| exact) {
        Some(table) => (bytes <= BUILT_DENSE_BYTES).then_some((bytes as usize + table, true)),
        None => {
            let total = bytes + Table::bytes_for(rows as usize) as u64;
            (total <= BUILT_HASHED_BYTES).then_some((total as usize, false))
        }
    }
}
