//! Decodes chosen rows of a flat Parquet column, and no others.
//!
//! The `parquet` crate finds and decompresses the pages. Its own Arrow reader decodes every row
//! when the chosen ones are scattered, as they are after a join's key filter, and it cannot show a
//! filter the dictionary. This reader does both, for the plain and dictionary encodings, which are
//! what writers use by default. A file with other encodings or nested columns goes to DataFusion.
//!
//! This is a part of `earlyjoin-datafusion`, and any release may change it. It is a crate of its own
//! so that its loops are optimised for speed, while the planner is optimised for size.

mod chunk;
mod column;
mod header;
mod hybrid;
mod passed;
#[cfg(test)]
mod tests;
mod validity;
mod values;

use std::ops::Range;

use parquet::errors::ParquetError;

pub use self::chunk::{Chunk, FileBytes, LocalFile};
pub use self::column::{ColumnReader, Decoded};
pub use self::header::PageLimit;
pub use self::passed::{look_up, passed_rows};
pub use self::values::ValueType;

type Result<T> = std::result::Result<T, ParquetError>;

/// Some rows, or some values of a page, by number.
#[derive(Clone)]
pub enum Picks<'a> {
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

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

fn damaged(what: &str) -> ParquetError {
    ParquetError::General(format!("the file is damaged: {what}"))
}
