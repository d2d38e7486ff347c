//! Walkers and builders for plans, each written once.

pub(crate) mod logical;
pub(crate) mod physical;
