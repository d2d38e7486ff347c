//! Batches of any types in a spill file, each of which can be read by itself.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::arrow::ipc::reader::StreamDecoder;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{exec_datafusion_err, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::SpillMetrics;
use earlyjoin::internals::compact;
use earlyjoin::{SpillFile, SpillStore};

use super::spill::ManagedDisk;
use super::stream::make_batch;

/// One batch, as an Arrow IPC stream. The file is deleted with its last block.
pub(crate) struct Block {
    file: Arc<dyn SpillFile>,
    offset: u64,
    bytes: usize,
    checksum: u32,
}

impl Block {
    /// The columns have no names.
    pub fn read(&self) -> Result<RecordBatch> {
        let mut bytes = vec![0; self.bytes];
        let unreadable = |cause: &dyn std::fmt::Display| {
            exec_datafusion_err!("cannot read a spill file: {cause}")
        };
        self.file.read_at(self.offset, &mut bytes).map_err(|cause| unreadable(&cause))?;
        if crc32fast::hash(&bytes) != self.checksum {
            return Err(unreadable(&"it has been damaged"));
        }
        let batch = StreamDecoder::new().decode(&mut Buffer::from_vec(bytes))?;
        batch.ok_or_else(|| internal_datafusion_err!("a spilled block has no batch"))
    }
}

pub(crate) struct BlockFile {
    file: Arc<dyn SpillFile>,
    store: Arc<ManagedDisk>,
    written: u64,
    metrics: SpillMetrics,
}

impl BlockFile {
    pub fn create(context: &TaskContext, metrics: SpillMetrics) -> Result<Self> {
        let store = ManagedDisk::of(context);
        let file = store.create().map_err(|cause| unwritable(&store, &cause))?.into();
        metrics.spill_file_count.add(1);
        Ok(Self { file, store, written: 0, metrics })
    }

    /// How many bytes have been written.
    pub fn bytes(&self) -> u64 {
        self.written
    }

    /// `columns` should come from [`copy_rows`], or all that they keep alive is written too.
    pub fn append(&mut self, columns: &[ArrayRef], rows: usize) -> Result<Block> {
        let fields = columns.iter().map(|column| Field::new("", column.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let mut writer = StreamWriter::try_new(Vec::new(), &schema)?;
        writer.write(&make_batch(&schema, columns.to_vec(), rows)?)?;
        let bytes = writer.into_inner()?;
        self.file.append(&bytes).map_err(|cause| unwritable(&self.store, &cause))?;
        self.metrics.spilled_rows.add(rows);
        self.metrics.spilled_bytes.add(bytes.len());
        let (file, offset) = (Arc::clone(&self.file), self.written);
        self.written += bytes.len() as u64;
        Ok(Block { file, offset, bytes: bytes.len(), checksum: crc32fast::hash(&bytes) })
    }
}

fn unwritable(store: &ManagedDisk, cause: &std::io::Error) -> DataFusionError {
    DataFusionError::ResourcesExhausted(format!(
        "memory is full, and rows cannot be spilled to {}: {cause}",
        store.place()
    ))
}

/// Copies of some rows that keep no other row's bytes alive.
pub(crate) fn copy_rows(columns: &[ArrayRef], rows: &UInt32Array) -> Result<Vec<ArrayRef>> {
    let copy = |column: &ArrayRef| {
        let field = Field::new("", column.data_type().clone(), true);
        Ok(compact(&take(column, rows, None)?, &field)?)
    };
    columns.iter().map(copy).collect()
}
