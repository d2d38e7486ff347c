//! Batches of any types in the spill files of a join, for operators that are no joins.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt64Array};
use arrow::datatypes::DataType;

use super::disk::{Block, Disk};
use super::files::SpillStore;
use crate::error::Result;
use crate::kernel::stored::{convert, stored_type};
use crate::metrics::Metrics;
use crate::row::Rows;
use crate::side::Side;

/// A file is closed at this size, so that the space of batches that are done with returns.
const FILE_BYTES: usize = 64 << 20;

/// Writes batches that all have the same types.
pub struct BatchSpill(Disk);

/// One batch on disk. A file is deleted with the last of its batches.
#[derive(Clone)]
pub struct SpilledBatch {
    block: Block,
    types: Arc<[DataType]>,
}

impl BatchSpill {
    /// It makes its first file when it has a batch for it.
    pub fn new(store: Arc<dyn SpillStore>) -> Self {
        Self(Disk::new(store, Metrics::default()).with_file_bytes(FILE_BYTES))
    }

    /// Writes `columns`, which have this many `rows`, and nothing else that they keep alive.
    pub fn write(&self, columns: &[ArrayRef], rows: usize) -> Result<SpilledBatch> {
        // Stored rows start with their keys, which these do not have.
        let mut stored: Vec<ArrayRef> = vec![Arc::new(UInt64Array::from(vec![0; rows]))];
        for column in columns {
            stored.push(convert(column, &stored_type(column.data_type()))?);
        }
        let types = columns.iter().map(|column| column.data_type().clone()).collect();
        Ok(SpilledBatch { block: self.0.write(Side::Left, &Rows::new(stored))?, types })
    }
}

impl SpilledBatch {
    /// How many rows it has.
    pub fn rows(&self) -> usize {
        self.block.len()
    }

    /// The bytes that it takes on disk.
    pub fn stored_bytes(&self) -> usize {
        self.block.stored_bytes()
    }

    /// Its columns, in the types that they were written in.
    pub fn read(&self) -> Result<Vec<ArrayRef>> {
        let rows = self.block.read()?;
        let columns = rows.columns()[1..].iter().zip(self.types.iter());
        columns.map(|(column, data_type)| Ok(convert(column, data_type)?)).collect()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Float64Array;
    use arrow::compute::cast;

    use super::*;
    use crate::spill::Folder;

    #[test]
    fn encodings_come_back_even_with_more_rows_than_their_keys_can_count() {
        let spill = BatchSpill::new(Arc::new(Folder(std::env::temp_dir())));
        let floats = (0..300).map(|row| (row % 7 > 0).then_some(f64::from(row % 5)));
        let floats: ArrayRef = Arc::new(Float64Array::from_iter(floats));
        let coded = DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Float64));
        let columns = [coded, DataType::Utf8View].map(|to| cast(&floats, &to).unwrap());
        assert_eq!(spill.write(&columns, 300).unwrap().read().unwrap(), columns);
        let no_columns = BatchSpill::new(Arc::new(Folder(std::env::temp_dir())));
        assert_eq!(no_columns.write(&[], 9).unwrap().rows(), 9);
    }
}
