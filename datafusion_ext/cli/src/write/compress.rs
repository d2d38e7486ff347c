//! Compresses the bytes on their way to a [`Destination`].

use std::io::{self, Write};

use flate2::write::GzEncoder;

use super::Destination;
use super::encoding::Compression;
use crate::failure::Outcome;

pub enum Sink {
    Plain(Destination),
    Gzip(GzEncoder<Destination>),
    Zstd(zstd::Encoder<'static, Destination>),
}

impl Sink {
    pub fn new(destination: Destination, compression: Option<Compression>) -> io::Result<Self> {
        Ok(match compression {
            None => Self::Plain(destination),
            Some(Compression::Gzip) => Self::Gzip(GzEncoder::new(destination, Default::default())),
            Some(Compression::Zstd) => Self::Zstd(zstd::Encoder::new(destination, 0)?),
        })
    }

    pub fn destination(&self) -> &Destination {
        match self {
            Self::Plain(destination) => destination,
            Self::Gzip(encoder) => encoder.get_ref(),
            Self::Zstd(encoder) => encoder.get_ref(),
        }
    }

    pub fn commit(mut self) -> Outcome {
        let ended = match &mut self {
            Self::Plain(_) => Ok(()),
            Self::Gzip(encoder) => encoder.try_finish(),
            Self::Zstd(encoder) => encoder.do_finish(),
        };
        ended.map_err(|cause| self.destination().failure(cause))?;
        match &mut self {
            Self::Plain(destination) => destination.commit(),
            Self::Gzip(encoder) => encoder.get_mut().commit(),
            Self::Zstd(encoder) => encoder.get_mut().commit(),
        }
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Plain(destination) => destination,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        }
    }
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer().flush()
    }
}
