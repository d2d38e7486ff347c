//! Batches of any types in a spill file, each of which can be read by itself.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, make_array};
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::arrow::ipc::reader::StreamDecoder;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{exec_datafusion_err, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::SpillMetrics;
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
    columns.iter().map(|column| compact(take(column, rows, None)?)).collect()
}

/// Views and dictionaries share their values with the array that they were taken from.
fn compact(array: ArrayRef) -> Result<ArrayRef> {
    Ok(match array.data_type() {
        DataType::Utf8View => Arc::new(array.as_string_view().gc()),
        DataType::BinaryView => Arc::new(array.as_binary_view().gc()),
        DataType::Dictionary(_, values) if values.is_string() || values.is_primitive() => {
            cast(&compact(cast(&array, values)?)?, array.data_type())?
        }
        DataType::Dictionary(..) => array,
        nested if nested.is_nested() => {
            let data = array.to_data();
            let children = data
                .child_data()
                .iter()
                .map(|child| Ok(compact(make_array(child.clone()))?.to_data()));
            let children = children.collect::<Result<_>>()?;
            make_array(data.into_builder().child_data(children).build()?)
        }
        _ => array,
    })
}
