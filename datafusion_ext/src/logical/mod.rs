//! What becomes of subqueries, CTEs, set operations, samples and ASOF joins in a logical plan.

pub(crate) mod asof;
pub(crate) mod cte;
mod disjoint_uses;
pub(crate) mod null_safe_keys;
pub(crate) mod sample;
pub(crate) mod sets;
pub(crate) mod shared_table;
pub(crate) mod subquery;
