//! The rules for physical plans: the order of joins, their operators, and what goes around them.

mod alternatives;
pub(crate) mod choose;
pub(crate) mod event_times;
pub(crate) mod fit_memory;
pub(crate) mod fuse;
mod inputs;
pub(crate) mod keep_moving;
pub(crate) mod key_filters;
mod order;
pub(crate) mod ordered_distinct;
pub(crate) mod read_ahead;
pub(crate) mod replace;
pub(crate) mod share;
pub(crate) mod standalone;
