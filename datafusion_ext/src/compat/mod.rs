//! Workarounds for the bugs of DataFusion 55, with one module for each.
//!
//! The test `stock` has a query for each module that stock DataFusion gets wrong. Once it gets that
//! right, delete the module and its lines in the table of rules. None of them does anything under
//! `algorithm = 'stock'`.

pub(crate) mod aggregates;
pub(crate) mod circular_equalities;
pub(crate) mod comparisons;
pub(crate) mod computed_keys;
pub(crate) mod distinct_sums;
pub(crate) mod false_keys;
pub(crate) mod filter_guard;
pub(crate) mod filtered_totals;
pub(crate) mod implicit_groups;
pub(crate) mod null_safe;
pub(crate) mod null_structs;
pub(crate) mod outer_types;
pub(crate) mod parquet_statistics;
pub(crate) mod property_mask;
pub(crate) mod sort_keys;
pub(crate) mod spanning_keys;
pub(crate) mod subquery_order;
pub(crate) mod unmerged;
pub(crate) mod volatile;
pub(crate) mod zones;
