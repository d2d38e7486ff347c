//! The ways to run a join: by pushing batches into it, or by giving it streams.

mod inputs;
mod join;
mod push;
mod stream;
mod worker;

pub use join::{Join, JoinBuilder};
pub use push::{PushJoin, Step};
pub use stream::JoinStream;
