//! The types of values that are written as text, in cells or in the names of folders.

pub(crate) mod cell;
pub(crate) mod census;
pub(crate) mod column;
mod convert;
mod dates;
pub(crate) mod mask;
pub(crate) mod numbers;
