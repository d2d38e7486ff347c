//! Writes blocks of rows to spill files, and reads single blocks back.
//!
//! A spill file is one Arrow IPC stream without its end marker: a schema, and then one record batch
//! for each block. The file has no index. A [`Block`] in memory says where its message is:
//!
//! ```text
//! on disk     0        200              4,296            9,400
//!             | schema | batch of 250   | batch of 310   | ...
//!                      ^                ^
//! in memory            Block            Block
//!                      offset   200     offset   4,296
//!                      bytes    4,096   bytes    5,104
//!                      rows     250     rows     310
//!                      checksum         checksum
//!
//! one batch   | 0xFFFFFFFF | length of the header | header | column buffers, aligned to 16 |
//! ```
//!
//! # Invariants
//!
//! - All blocks of a file have the same columns, because a file is written for one input and one
//!   set of annotations. They are also [packed](Packing) alike, and a block whose
//!   values do not allow that starts another file.
//! - The columns have [stored types](crate::kernel::stored). There are no dictionary messages, so
//!   a block is decoded from its own bytes alone.
//! - A block is checked against its CRC-32 before it is decoded. A damaged or shortened file is
//!   therefore an error, and never gives fewer rows or other ones.
//! - A file lives as long as any of its blocks. It is never read by another query, so the format
//!   needs no version.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::{Buffer, MutableBuffer};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::MetadataVersion;
use arrow::ipc::reader::FileDecoder;
use parking_lot::Mutex;

use super::block_ref::BlockRef;
use super::encoder::Encoder;
use super::files::{SpillFile, SpillStore};
use crate::error::{Error, Result};
use crate::kernel::stored::{contains, stored_type};
use crate::metrics::Metrics;
use crate::row::{Annotations, Packing, Rows};
use crate::side::Side;

/// How many files of one kind of rows can be written at once. A writer takes the first lane that is
/// free, so few workers make few files.
const LANES: usize = 16;
/// A file is closed to writes at this size, or at a quarter of all live files if that is more, so
/// that the space of finished rows returns while the number of files stays logarithmic.
const FILE_BYTES: u64 = 256 << 20;
/// So few rows do not show which columns can stay narrow.
const FEW_ROWS: usize = 16;

/// The spill files of one join.
pub(crate) struct Disk {
    shared: Arc<SpillAccount>,
    lanes: Mutex<Vec<(RowKind, Arc<Lanes>)>>,
    /// A file is full at so many bytes, or at one part in so many of all live files if that is more.
    rotation: (u64, u64),
}

/// Rows of one kind have the same columns, and so can share a file.
#[derive(Clone, Copy, PartialEq, Eq)]
struct RowKind {
    side: Side,
    annotations: Annotations,
}

/// What all files of a [`Disk`] share.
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

/// The file that one writer at a time appends to.
struct Lane {
    file: Weak<IpcFile>,
    encoder: Box<Encoder>,
}

struct IpcFile {
    shared: Arc<SpillAccount>,
    file: Box<dyn SpillFile>,
    schema: SchemaRef,
    annotations: Annotations,
    packing: Packing,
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
        Self { shared, lanes: Mutex::default(), rotation: (FILE_BYTES, 4) }
    }

    /// Closes files at this size, while they are few.
    pub fn with_file_bytes(self, bytes: usize) -> Self {
        Self { rotation: (bytes as u64, self.rotation.1), ..self }
    }

    /// Closes files early, for rows that expire while others are written. The share is small because
    /// each open file counts towards it.
    pub fn with_short_files(self, bytes: usize) -> Self {
        Self { rotation: (bytes as u64, 4 * LANES as u64), ..self }
    }

    fn lanes_for(&self, kind: RowKind) -> Arc<Lanes> {
        let mut all = self.lanes.lock();
        let index = all.iter().position(|(known, _)| *known == kind).unwrap_or_else(|| {
            all.push((kind, Arc::default()));
            all.len() - 1
        });
        Arc::clone(&all[index].1)
    }

    /// Writes `rows`, which are in stored types, as one block.
    pub fn write(&self, side: Side, rows: &Rows) -> Result<Block> {
        debug_assert!(rows.columns().iter().all(|c| *c.data_type() == stored_type(c.data_type())));
        // Arrow's writer ignores where a slice of a list starts in the union of its items, and would
        // write other values. A copy starts at zero.
        let has_union = |column: &ArrayRef| {
            contains(column.data_type(), |part| matches!(part, DataType::Union(..)))
        };
        let rows =
            &if rows.columns().iter().any(has_union) { rows.compact()? } else { rows.clone() };
        let lanes = self.lanes_for(RowKind { side, annotations: rows.annotations() });
        let mut lane = lanes.iter().find_map(Mutex::try_lock).unwrap_or_else(|| lanes[0].lock());
        let full = self.rotation.0.max(self.shared.live_bytes.load(Relaxed) / self.rotation.1);
        let open = lane.take().and_then(|lane| Some((lane.file.upgrade()?, lane.encoder)));
        let open = open.filter(|(stream, _)| stream.len.load(Relaxed) < full);
        let (rows, packing) = match &open {
            Some((stream, _)) => stream.packing.repeat(rows),
            None if rows.len() > FEW_ROWS => Packing::pack(rows, 0),
            None => (rows.clone(), Packing::default()),
        };
        let (stream, mut encoder) = match open {
            Some(open) if open.0.packing.saved_per_row() == packing.saved_per_row() => open,
            _ => self.create(&rows, &packing)?,
        };

        let batch = RecordBatch::try_new(Arc::clone(&stream.schema), rows.columns().to_vec())?;
        let encoded = encoder.encode(&batch, rows.bytes())?;
        let bytes = &encoded.bytes;
        let message = &encoded.bytes[encoded.start..];
        let checksum = crc32fast::hash(message);
        let began = Instant::now();
        stream.file.append(bytes).map_err(|cause| self.shared.error("write", cause))?;
        encoder.note_write(bytes.len(), began.elapsed());
        let offset = stream.len.fetch_add(bytes.len() as u64, Relaxed) + encoded.start as u64;
        self.shared.live_bytes.fetch_add(bytes.len() as u64, Relaxed);
        self.shared.metrics.note_written(bytes.len());

        *lane = Some(Lane { file: Arc::downgrade(&stream), encoder });
        Ok(Block {
            stream,
            offset,
            stored_bytes: message.len() as u32,
            bytes: (encoded.plain_bytes + packing.saved_per_row() * rows.len()) as u32,
            rows: rows.len() as u32,
            checksum,
        })
    }

    fn create(&self, like: &Rows, packing: &Packing) -> Result<(Arc<IpcFile>, Box<Encoder>)> {
        let columns = like.columns().iter().enumerate();
        let fields =
            columns.map(|(i, column)| Field::new(i.to_string(), column.data_type().clone(), true));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let encoder = Box::new(Encoder::new(&schema)?);
        let file =
            self.shared.store.create().map_err(|cause| self.shared.error("create", cause))?;
        let shared = Arc::clone(&self.shared);
        let annotations = like.annotations();
        let packing = packing.clone();
        let len = AtomicU64::new(0);
        Ok((Arc::new(IpcFile { shared, file, schema, annotations, packing, len }), encoder))
    }
}

/// Rows on disk.
#[derive(Clone)]
pub(crate) struct Block {
    stream: Arc<IpcFile>,
    offset: u64,
    stored_bytes: u32,
    /// The memory that its rows take once they are read and restored.
    bytes: u32,
    rows: u32,
    checksum: u32,
}

impl Block {
    pub fn len(&self) -> usize {
        self.rows as usize
    }

    pub fn bytes(&self) -> usize {
        self.bytes as usize
    }

    pub fn stored_bytes(&self) -> usize {
        self.stored_bytes as usize
    }

    pub fn packing(&self) -> &Packing {
        &self.stream.packing
    }

    pub fn read(&self) -> Result<Rows> {
        BlockRef::load(&[self.clone().into()])
    }

    pub fn read_packed(&self) -> Result<Rows> {
        let shared = &self.stream.shared;
        let mut buffer = MutableBuffer::from_len_zeroed(self.stored_bytes as usize);
        let read = self.stream.file.read_at(self.offset, &mut buffer);
        read.map_err(|cause| shared.error("read", cause))?;
        let damaged = || shared.error("read", io::Error::other("its contents are damaged"));
        if crc32fast::hash(&buffer) != self.checksum {
            return Err(damaged());
        }
        shared.metrics.note_read(self.stored_bytes as usize);

        // A message is a marker, the length of its header, the header and the body.
        let header = 8 + i32::from_le_bytes([buffer[4], buffer[5], buffer[6], buffer[7]]);
        let place =
            arrow::ipc::Block::new(0, header, i64::from(self.stored_bytes) - i64::from(header));
        let decoder = FileDecoder::new(Arc::clone(&self.stream.schema), MetadataVersion::V5);
        let is_faithful = shared.store.faithful().is_some();
        // SAFETY: a faithful store returns the bytes that `write` encoded from valid arrays, and the
        // checksum shows that no accident has changed them. Validation would read every string again.
        let decoder = unsafe { decoder.with_skip_validation(is_faithful) };
        let batch =
            decoder.read_record_batch(&place, &Buffer::from(buffer))?.ok_or_else(damaged)?;
        debug_assert_eq!(batch.num_rows(), self.len());
        Ok(Rows::annotated(batch.columns().to_vec(), self.stream.annotations))
    }
}
