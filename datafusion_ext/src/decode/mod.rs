//! Decodes chosen rows of a flat Parquet column, and no others.
//!
//! The `parquet` crate finds and decompresses the pages. Its own Arrow reader decodes every row
//! when the chosen ones are scattered, as they are after a join's key filter, and it cannot show a
//! filter the dictionary. This reader does both, for the plain and dictionary encodings, which are
//! what writers use by default. A file with other encodings or nested columns goes to DataFusion.

mod chunk;
mod column;
mod hybrid;
#[cfg(test)]
mod tests;
mod validity;
mod values;

use std::ops::Range;

use datafusion::parquet::errors::ParquetError;

pub(crate) use self::chunk::LocalFile;
pub(crate) use self::column::{ColumnReader, Decoded};
pub(crate) use self::values::ValueType;

type Result<T> = std::result::Result<T, ParquetError>;

/// Some rows, or some values of a page, by number.
#[derive(Clone)]
pub(crate) enum Picks<'a> {
    Range(Range<u32>),
    List(&'a [u32]),
}

impl Picks<'_> {
    pub fn len(&self) -> usize {
        match self {
            Self::Range(range) => range.len(),
            Self::List(list) => list.len(),
        }
    }
}

fn damaged(what: &str) -> ParquetError {
    ParquetError::General(format!("the file is damaged: {what}"))
}
