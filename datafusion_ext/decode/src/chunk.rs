//! Reads a column chunk from a file, a window at a time, so that skipped pages cost no I/O.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::Mutex;
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{ChunkReader, Length};

use super::header::{HEADER_START, PageLimit};
use super::{Result, damaged};

/// The least that is read at once.
const WINDOW: u64 = 64 << 10;
/// This much is read beyond a page, which usually covers the header of the next.
const NEXT_HEADER: u64 = 256;

/// The bytes of a Parquet file, or of the parts of it that have been fetched.
pub trait FileBytes: Send + Sync {
    fn size(&self) -> u64;

    fn read(&self, range: Range<u64>) -> Result<Bytes>;

    /// Fails if someone has written to the file since it was opened.
    fn check_unchanged(&self) -> Result<()> {
        Ok(())
    }
}

/// An open Parquet file, and a function that counts the bytes read from it.
pub struct LocalFile {
    file: Mutex<File>,
    size: u64,
    modified: Option<SystemTime>,
    note_read: Box<dyn Fn(usize) + Send + Sync>,
}

impl LocalFile {
    pub fn new(file: File, size: u64, note_read: impl Fn(usize) + Send + Sync + 'static) -> Self {
        Self {
            modified: modified(&file),
            file: Mutex::new(file),
            size,
            note_read: Box::new(note_read),
        }
    }
}

impl FileBytes for LocalFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn check_unchanged(&self) -> Result<()> {
        match modified(&self.file.lock()) == self.modified {
            true => Ok(()),
            false => Err(ParquetError::General("the file changed while it was being read".into())),
        }
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if range.start > range.end || range.end > self.size {
            return Err(damaged("a column lies outside it"));
        }
        let mut file = self.file.lock();
        let len = range.end - range.start;
        file.seek(SeekFrom::Start(range.start))?;
        // Appending spares the buffer from being zeroed, but takes several reads.
        let mut bytes = Vec::with_capacity(len as usize);
        if len > 2 * WINDOW {
            Read::take(&mut *file, len).read_to_end(&mut bytes)?;
        }
        let appended = bytes.len();
        bytes.resize(len as usize, 0);
        file.read_exact(&mut bytes[appended..])?;
        (self.note_read)(bytes.len());
        Ok(bytes.into())
    }
}

fn modified(file: &File) -> Option<SystemTime> {
    file.metadata().ok()?.modified().ok()
}

/// One column chunk, whose page headers are checked as they are read. Clones share the window.
#[derive(Clone)]
pub struct Chunk(Arc<Window>);

struct Window {
    file: Arc<dyn FileBytes>,
    /// Where the chunk ends in the file.
    end: u64,
    limit: PageLimit,
    /// The bytes that were read last, and where they start.
    held: Mutex<(u64, Bytes)>,
}

impl Chunk {
    pub fn new(file: Arc<dyn FileBytes>, chunk: &ColumnChunkMetaData) -> Self {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
        let end = start.saturating_add(chunk.compressed_size()).max(0) as u64;
        Self(Arc::new(Window { file, end, limit: PageLimit::of([chunk]), held: Mutex::default() }))
    }

    /// At least `len` bytes from `start` on.
    fn bytes_from(&self, start: u64, len: u64) -> Result<Bytes> {
        let Window { file, end, held, .. } = &*self.0;
        let mut held = held.lock();
        if start < held.0 || start + len > held.0 + held.1.len() as u64 {
            let stop = (start + WINDOW.max(len + NEXT_HEADER)).min(*end).max(start + len);
            *held = (start, file.read(start..stop)?);
        }
        Ok(held.1.slice((start - held.0) as usize..))
    }
}

impl Length for Chunk {
    fn len(&self) -> u64 {
        self.0.file.size()
    }
}

impl ChunkReader for Chunk {
    type T = HeaderReader;

    fn get_read(&self, start: u64) -> Result<HeaderReader> {
        Ok(HeaderReader {
            chunk: self.clone(),
            next: start,
            ready: Bytes::new(),
            is_checked: false,
        })
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes> {
        Ok(self.bytes_from(start, length as u64)?.slice(..length))
    }
}

/// Reads a page header, whose length is not known beforehand.
pub struct HeaderReader {
    chunk: Chunk,
    /// The place in the file that follows `ready`.
    next: u64,
    ready: Bytes,
    is_checked: bool,
}

impl Read for HeaderReader {
    fn read(&mut self, into: &mut [u8]) -> std::io::Result<usize> {
        if !std::mem::replace(&mut self.is_checked, true) {
            let len = HEADER_START.min(self.chunk.0.end.saturating_sub(self.next));
            self.chunk.0.limit.check_header(&self.chunk.bytes_from(self.next, len)?)?;
        }
        if self.ready.is_empty() {
            self.ready = self.chunk.bytes_from(self.next, 1)?;
            self.next += self.ready.len() as u64;
        }
        let len = into.len().min(self.ready.len());
        bytes::Buf::copy_to_slice(&mut self.ready, &mut into[..len]);
        Ok(len)
    }
}
