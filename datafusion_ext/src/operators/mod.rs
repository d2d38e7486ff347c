//! Our plan nodes. None of them knows the rule that makes it.

pub(crate) mod aggregate;
pub(crate) mod fit_batches;
pub(crate) mod fused_aggregate;
pub(crate) mod join;
pub(crate) mod key_filter;
pub(crate) mod pass_through;
pub(crate) mod properties;
pub(crate) mod sets;
pub(crate) mod shared;
pub(crate) mod stalls;
pub(crate) mod time;
