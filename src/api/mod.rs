//! What users build: joins, set operations, groupings and estimators.

mod asof;
mod disjunction;
mod estimator;
mod event_time;
mod grouping;
mod index_join;
mod join;
mod launch;
mod multi_join;
mod set_operation;
mod settings;

pub use asof::*;
pub use disjunction::*;
pub use estimator::{Estimator, EstimatorBuilder};
pub use event_time::*;
pub use grouping::{Grouping, GroupingBuilder};
pub use index_join::*;
pub use join::{Join, JoinBuilder};
pub use multi_join::{MultiJoin, MultiJoinBuilder};
pub use set_operation::{SetOperation, SetOperationBuilder};
