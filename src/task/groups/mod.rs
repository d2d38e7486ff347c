//! What set operations, grouping and estimates share: rows turned into keys with states, and a
//! table that merges the states of equal keys.

mod plan;
mod table;

pub(crate) use plan::GroupPlan;
pub(crate) use table::GroupTable;
