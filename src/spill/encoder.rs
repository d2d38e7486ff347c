//! Turns blocks into Arrow IPC messages, and compresses them while the disk is slower than LZ4.
//!
//! A write that only reaches the page cache is several times faster than compression, so most spills
//! are best left plain. Each message says for itself whether it is compressed.

use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow::ipc::{CompressionType, MetadataVersion};

use crate::error::Result;

/// The speed of the disk is judged anew after this many bytes.
const WINDOW_BYTES: usize = 4 << 20;
/// The same for its time: one slow write among many does not make a slow disk.
const WINDOW_TIME: Duration = Duration::from_millis(100);
/// Below this many bytes a second, halving a block saves more time than compressing it takes.
const SLOW_DISK: f64 = 120e6;
/// After a block that compression has not cut by a fifth, this many are left plain.
const PLAIN_AFTER_FAILURE: u32 = 15;

pub(super) struct Encoder {
    plain: StreamWriter<Vec<u8>>,
    compressing: StreamWriter<Vec<u8>>,
    /// The bytes and the time of the writes since the disk was last judged.
    window: (usize, Duration),
    disk_is_slow: bool,
    plain_blocks: u32,
}

pub(super) struct Encoded {
    /// What to append to the file. The schema comes before the first message.
    pub bytes: Vec<u8>,
    /// Where the message starts.
    pub start: usize,
    /// The size of the message without compression.
    pub plain_bytes: usize,
}

impl Encoder {
    pub fn new(schema: &Schema) -> Result<Self> {
        let options = IpcWriteOptions::try_new(16, false, MetadataVersion::V5)?;
        let lz4 = options.clone().try_with_compression(Some(CompressionType::LZ4_FRAME))?;
        let plain = StreamWriter::try_new_with_options(Vec::new(), schema, options)?;
        let mut compressing = StreamWriter::try_new_with_options(Vec::new(), schema, lz4)?;
        *compressing.get_mut() = Vec::new();
        let window = Default::default();
        Ok(Self { plain, compressing, window, disk_is_slow: false, plain_blocks: 0 })
    }

    /// The message of `batch`, which takes about `bytes`.
    pub fn encode(&mut self, batch: &RecordBatch, bytes: usize) -> Result<Encoded> {
        let start = self.plain.get_ref().len();
        self.plain.get_mut().reserve_exact(bytes + batch.num_columns() * batch.num_rows() / 8);
        self.plain.write(batch)?;
        let mut bytes = std::mem::take(self.plain.get_mut());
        let plain_bytes = bytes.len() - start;
        if self.disk_is_slow && self.plain_blocks == 0 {
            self.compressing.write(batch)?;
            let compressed = std::mem::take(self.compressing.get_mut());
            match 5 * compressed.len() < 4 * plain_bytes {
                true => drop(bytes.splice(start.., compressed)),
                false => self.plain_blocks = PLAIN_AFTER_FAILURE,
            }
        } else {
            self.plain_blocks = self.plain_blocks.saturating_sub(1);
        }
        Ok(Encoded { bytes, start, plain_bytes })
    }

    /// Takes the `time` in which the disk accepted `bytes`.
    pub fn note_write(&mut self, bytes: usize, time: Duration) {
        self.window = (self.window.0 + bytes, self.window.1 + time);
        if self.window.0 >= WINDOW_BYTES && self.window.1 >= WINDOW_TIME {
            let (bytes, time) = std::mem::take(&mut self.window);
            self.disk_is_slow = bytes as f64 / time.as_secs_f64() < SLOW_DISK;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, StringArray};
    use arrow::ipc::reader::StreamReader;

    use super::*;

    #[test]
    fn blocks_are_compressed_only_while_the_disk_is_slow_and_form_one_stream() {
        let text = StringArray::from_iter_values((0..2000).map(|n| format!("order number {n}")));
        let batch = RecordBatch::try_from_iter([("text", Arc::new(text) as ArrayRef)]).unwrap();
        let (mut encoder, mut file) = (Encoder::new(&batch.schema()).unwrap(), Vec::new());
        for (megabytes, is_slow) in [(900, false), (50, true), (900, false)] {
            encoder.note_write(megabytes << 20, Duration::from_secs(1));
            let Encoded { bytes, start, plain_bytes } = encoder.encode(&batch, 0).unwrap();
            assert_eq!(bytes.len() - start < plain_bytes, is_slow);
            file.extend(bytes);
        }
        let read = StreamReader::try_new(&file[..], None).unwrap().map(|batch| batch.unwrap());
        assert_eq!(read.collect::<Vec<_>>(), vec![batch; 3]);
    }
}
