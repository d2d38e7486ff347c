//! Writes rows to spill files as Arrow IPC streams, and reads single blocks back.
//!
//! A file is one stream: a schema, then a record batch for each block. The position and checksum
//! of each block stay in memory, so a damaged or shortened file is an error, never fewer rows. A
//! file lives as long as any of its blocks, and few are open however much is spilled.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use arrow::buffer::{Buffer, MutableBuffer};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::FileDecoder;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use parking_lot::Mutex;

use super::files::{SpillFile, SpillStore};
use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::row::Rows;
use crate::side::{Both, Side};

/// Files of one input that can be written at once. Writers of one file would wait for each other.
const LANES: usize = 4;
/// A file is closed to writes at this size, or at a quarter of all live files if that is more, so
/// that the space of finished rows returns while the number of files stays logarithmic.
const FILE_BYTES: u64 = 256 << 20;

/// The spill files of one join.
pub(crate) struct Disk {
    shared: Arc<SpillAccount>,
    /// An algorithm spills rows of one input in at most two shapes, which differ by one column.
    lanes: Both<[Lanes; 2]>,
}

struct SpillAccount {
    store: Arc<dyn SpillStore>,
    metrics: Metrics,
    live_bytes: AtomicU64,
}

impl SpillAccount {
    fn error(&self, action: &'static str, cause: io::Error) -> Error {
        Error::Spill { action, place: self.store.place(), cause: Arc::new(cause) }
    }
}

type Lanes = [Mutex<Option<Lane>>; LANES];

struct Lane {
    file: Weak<IpcFile>,
    encoder: StreamWriter<Vec<u8>>,
}

struct IpcFile {
    shared: Arc<SpillAccount>,
    file: Box<dyn SpillFile>,
    schema: SchemaRef,
    len: AtomicU64,
}

impl Drop for IpcFile {
    fn drop(&mut self) {
        self.shared.live_bytes.fetch_sub(*self.len.get_mut(), Relaxed);
    }
}

impl Disk {
    pub fn new(store: Arc<dyn SpillStore>, metrics: Metrics) -> Self {
        let shared = Arc::new(SpillAccount { store, metrics, live_bytes: AtomicU64::new(0) });
        Self { shared, lanes: Both::default() }
    }

    /// Writes `rows`, which are in stored types.
    pub fn write(&self, side: Side, rows: &Rows) -> Result<Block> {
        let lanes = &self.lanes[side][rows.columns().len() % 2];
        let mut lane = lanes.iter().find_map(Mutex::try_lock).unwrap_or_else(|| lanes[0].lock());
        let full = FILE_BYTES.max(self.shared.live_bytes.load(Relaxed) / 4);
        let open = lane.take().and_then(|lane| Some((lane.file.upgrade()?, lane.encoder)));
        let (stream, mut encoder) = match open {
            Some(open) if open.0.len.load(Relaxed) < full => open,
            _ => self.create(rows)?,
        };

        // A new stream's buffer starts with the schema message.
        let start = encoder.get_ref().len();
        encoder
            .write(&RecordBatch::try_new(Arc::clone(&stream.schema), rows.columns().to_vec())?)?;
        let bytes = std::mem::take(encoder.get_mut());
        stream.file.append(&bytes).map_err(|cause| self.shared.error("write", cause))?;
        let offset = stream.len.fetch_add(bytes.len() as u64, Relaxed) + start as u64;
        self.shared.live_bytes.fetch_add(bytes.len() as u64, Relaxed);
        self.shared.metrics.note_written(bytes.len());

        *lane = Some(Lane { file: Arc::downgrade(&stream), encoder });
        let message = &bytes[start..];
        Ok(Block {
            stream,
            offset,
            bytes: message.len(),
            rows: rows.len() as u32,
            checksum: crc32fast::hash(message),
        })
    }

    fn create(&self, like: &Rows) -> Result<(Arc<IpcFile>, StreamWriter<Vec<u8>>)> {
        let columns = like.columns().iter().enumerate();
        let fields =
            columns.map(|(i, column)| Field::new(i.to_string(), column.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let options = IpcWriteOptions::try_new(16, false, MetadataVersion::V5)?;
        let encoder = StreamWriter::try_new_with_options(Vec::new(), &schema, options)?;
        let file =
            self.shared.store.create().map_err(|cause| self.shared.error("create", cause))?;
        let shared = Arc::clone(&self.shared);
        Ok((Arc::new(IpcFile { shared, file, schema, len: AtomicU64::new(0) }), encoder))
    }
}

/// Rows on disk.
#[derive(Clone)]
pub(crate) struct Block {
    stream: Arc<IpcFile>,
    offset: u64,
    bytes: usize,
    rows: u32,
    checksum: u32,
}

impl Block {
    pub fn len(&self) -> usize {
        self.rows as usize
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn read(&self) -> Result<Rows> {
        let shared = &self.stream.shared;
        let mut buffer = MutableBuffer::from_len_zeroed(self.bytes);
        let read = self.stream.file.read_at(self.offset, &mut buffer);
        read.map_err(|cause| shared.error("read", cause))?;
        let damaged = || shared.error("read", io::Error::other("its contents are damaged"));
        if crc32fast::hash(&buffer) != self.checksum {
            return Err(damaged());
        }
        shared.metrics.note_read(self.bytes);

        // A message is a marker, the length of its header, the header and the body.
        let header = 8 + i32::from_le_bytes([buffer[4], buffer[5], buffer[6], buffer[7]]);
        let place = arrow::ipc::Block::new(0, header, self.bytes as i64 - i64::from(header));
        let decoder = FileDecoder::new(Arc::clone(&self.stream.schema), MetadataVersion::V5);
        // SAFETY: the checksum shows these to be the bytes that `write` encoded from valid arrays.
        // Validating them again would read every string once more.
        let decoder = unsafe { decoder.with_skip_validation(true) };
        let batch =
            decoder.read_record_batch(&place, &Buffer::from(buffer))?.ok_or_else(damaged)?;
        Ok(Rows::new(batch.columns().to_vec()))
    }
}
