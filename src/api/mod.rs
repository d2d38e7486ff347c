//! What users build: joins, set operations, groupings and estimators.

mod estimator;
mod grouping;
mod join;
mod launch;
mod multi_join;
mod set_operation;
mod settings;

pub use estimator::{Estimator, EstimatorBuilder};
pub use grouping::{Grouping, GroupingBuilder};
pub use join::{Join, JoinBuilder};
pub use multi_join::{MultiJoin, MultiJoinBuilder};
pub use set_operation::{SetOperation, SetOperationBuilder};
