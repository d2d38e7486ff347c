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
mod relay;
mod set_operation;
mod settings;

pub use asof::{Asof, Direction};
pub use disjunction::{Alternative, OrJoin};
pub use estimator::{Estimator, EstimatorBuilder};
pub use event_time::{Event, EventTime, Span, Window};
pub use grouping::{Grouping, GroupingBuilder};
pub use index_join::OrderedIndex;
pub use join::{Join, JoinBuilder};
pub use multi_join::{MultiJoin, MultiJoinBuilder};
pub use set_operation::{SetOperation, SetOperationBuilder};
