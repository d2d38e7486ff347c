//! The ways to run an operator: by pushing batches into it, or by giving it streams.

mod estimator;
mod grouping;
mod inputs;
mod join;
mod multi_join;
mod push;
mod set_operation;
mod settings;
mod stream;
mod worker;

pub use estimator::{Estimator, EstimatorBuilder};
pub use grouping::{Grouping, GroupingBuilder};
pub use join::{Join, JoinBuilder};
pub use multi_join::{MultiJoin, MultiJoinBuilder};
pub use push::{PushJoin, Step};
pub use set_operation::{SetOperation, SetOperationBuilder};
pub use stream::JoinStream;
