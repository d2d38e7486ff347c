//! Decodes an Arrow IPC stream, and checks how it ends.
//!
//! The format lets a stream end without its end marker, but so does a writer that dies between two
//! batches, and a short table must never pass for a whole one. After the marker may come another
//! stream with the same schema, as `cat` makes them, and nothing else.

use std::io::{self, Read};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::reader::StreamReader;
use parking_lot::Mutex;

use crate::error::{Error, Result, Setting};
use crate::formats::sequential::thread;

/// A writer may keep its pipe open after the marker. It gets this long to send more.
const LAST_CALL: Duration = Duration::from_secs(1);

/// Every message starts with these bytes.
const CONTINUATION: [u8; 4] = [0xFF; 4];

type Bytes = Box<dyn Read + Send>;

/// Counts what the decoder reads, which does not say why it stopped.
struct Watched {
    start: io::Cursor<Vec<u8>>,
    source: Arc<Mutex<Bytes>>,
    bytes_since_batch: usize,
    has_ended: bool,
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = match self.start.read(buffer)? {
            0 => self.source.lock().read(buffer)?,
            read => read,
        };
        self.bytes_since_batch += read;
        self.has_ended |= read == 0 && !buffer.is_empty();
        Ok(read)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Ending {
    pub allow_missing_marker: bool,
    pub is_pipe: bool,
}

pub(super) struct Stream {
    reader: StreamReader<Watched>,
    ending: Ending,
}

fn cut_short() -> Error {
    Error::malformed("it was cut short in the middle of a message")
}

fn first_bytes(source: &Mutex<Bytes>) -> Result<Vec<u8>> {
    let mut start = Vec::new();
    source.lock().by_ref().take(CONTINUATION.len() as u64).read_to_end(&mut start)?;
    Ok(start)
}

fn begin(start: Vec<u8>, source: Arc<Mutex<Bytes>>) -> Result<StreamReader<Watched>> {
    let watched =
        Watched { start: io::Cursor::new(start), source, bytes_since_batch: 0, has_ended: false };
    let mut reader = StreamReader::try_new(watched, None)?;
    reader.get_mut().bytes_since_batch = 0;
    Ok(reader)
}

impl Stream {
    pub fn new(source: Bytes, ending: Ending) -> Result<Self> {
        let source = Arc::new(Mutex::new(source));
        match first_bytes(&source)? {
            start if start == CONTINUATION => Ok(Self { reader: begin(start, source)?, ending }),
            start if start.is_empty() => Err(Error::malformed("it is empty")),
            _ => Err(Error::malformed("it is not an Arrow IPC stream")),
        }
    }

    pub fn schema(&self) -> SchemaRef {
        self.reader.schema()
    }

    /// The first bytes after the end marker.
    fn what_follows(&self) -> Result<Vec<u8>> {
        let source = Arc::clone(&self.reader.get_ref().source);
        if !self.ending.is_pipe {
            return first_bytes(&source);
        }
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || drop(sender.send(first_bytes(&source))))?;
        receiver.recv_timeout(LAST_CALL).unwrap_or(Ok(Vec::new()))
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            let batch = self.reader.next().transpose();
            let watched = self.reader.get_mut();
            match (batch, watched.has_ended, std::mem::take(&mut watched.bytes_since_batch)) {
                (Ok(None), true, 0) if self.ending.allow_missing_marker => return Ok(None),
                (Ok(None), true, 0) => {
                    let message = "it has no end-of-stream marker, so it may have been cut short";
                    let option = [Setting::AllowMissingEndMarker];
                    return Err(Error::ambiguous(message).suggest("if it is whole, use", option));
                }
                (_, true, _) => return Err(cut_short()),
                (Ok(None), false, _) => {}
                (batch, false, _) => return Ok(batch?),
            }
            let start = self.what_follows()?;
            if start.is_empty() {
                return Ok(None);
            } else if start != CONTINUATION {
                return Err(Error::malformed("other bytes follow its end-of-stream marker"));
            }
            let next = begin(start, Arc::clone(&self.reader.get_ref().source))?;
            if next.schema().fields() != self.schema().fields() {
                return Err(Error::malformed(
                    "a stream with other columns follows its end-of-stream marker",
                ));
            }
            self.reader = next;
        }
    }
}
