//! Walkers and tests for expressions, each written once.

pub(crate) mod logical;
pub(crate) mod physical;
pub(crate) mod types;
