//! How the rows of an input are keyed, ordered and held in memory.

mod annotation;
mod check;
mod dictionary;
mod key_filter;
mod layout;
mod order;
mod packing;
mod parts;
mod pending;
mod rows;
mod segments;

pub(crate) use annotation::{Annotation, Annotations};
pub(crate) use check::{check_batch, check_keys};
pub(crate) use dictionary::{DictionaryOrder, OrderedColumns};
pub use key_filter::{KeyFilter, KeyFilterBuilder};
pub(crate) use layout::Layout;
pub(crate) use order::{KeyRange, Order, SortKey};
pub(crate) use packing::Packing;
pub(crate) use parts::{Parts, should_merge};
pub(crate) use pending::Pending;
pub(crate) use rows::Rows;
pub(crate) use segments::Segments;
