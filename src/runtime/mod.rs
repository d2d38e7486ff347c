//! Runs an operator. It cuts batches into morsels, notices stalls, and offers the push API and the
//! stream.

mod inputs;
mod push;
mod stream;
mod worker;

pub use inputs::Event;
pub(crate) use inputs::{BoxError, InputStream, boxed};
pub use push::{PushJoin, Step};
pub use stream::JoinStream;
pub(crate) use stream::spawn;
pub(crate) use worker::Worker;
