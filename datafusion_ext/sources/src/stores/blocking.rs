//! A [`File`] as `Read` and `Seek`, for a thread outside the runtime.

use std::io::{self, BufReader, Read, Seek, SeekFrom};

use bytes::{Buf, Bytes};
use futures::TryStreamExt;
use futures::stream::BoxStream;
use tokio::runtime::Handle;

use super::file::{Address, File};
use crate::error::Result;

pub(crate) trait ReadSeek: Read + Seek + Send {}

impl<T: Read + Seek + Send> ReadSeek for T {}

impl File {
    /// The reader blocks its thread, while `runtime` does the work of any network.
    pub fn open(&self, runtime: &Handle) -> Result<Box<dyn ReadSeek>> {
        let file = self.clone();
        if let Address::Local(path) = &self.address {
            return Ok(Box::new(BufReader::new(Local {
                handle: std::fs::File::open(path)?,
                file,
            })));
        }
        let runtime = runtime.clone();
        Ok(Box::new(Remote { file, runtime, position: 0, body: None, received: Bytes::new() }))
    }
}

struct Local {
    file: File,
    handle: std::fs::File,
}

impl Read for Local {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.handle.read(buffer)?;
        self.file.check(&(&self.handle.metadata()?).into())?;
        Ok(read)
    }
}

impl Seek for Local {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.handle.seek(to)
    }
}

struct Remote {
    file: File,
    runtime: Handle,
    position: u64,
    /// What follows `received`.
    body: Option<BoxStream<'static, Result<Bytes>>>,
    received: Bytes,
}

impl Read for Remote {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.received.is_empty() {
            let body = self.body.get_or_insert_with(|| {
                Box::pin(futures::StreamExt::fuse(self.file.stream(self.position, None)))
            });
            match self.runtime.block_on(body.try_next())? {
                Some(bytes) => self.received = bytes,
                None => return Ok(0),
            }
        }
        let read = self.received.as_ref().read(buffer)?;
        self.received.advance(read);
        self.position += read as u64;
        Ok(read)
    }
}

impl Seek for Remote {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let target = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(offset) => {
                self.file.version.size.and_then(|size| size.checked_add_signed(offset))
            }
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        let target = target.ok_or(io::ErrorKind::UnexpectedEof)?;
        match target.checked_sub(self.position) {
            Some(ahead) if ahead <= self.received.len() as u64 => {
                self.received.advance(ahead as usize)
            }
            _ => (self.body, self.received) = (None, Bytes::new()),
        }
        self.position = target;
        Ok(target)
    }
}
