//! Decodes Arrow IPC files and streams.
//!
//! A stream must close with its end marker. Without one its writer may have died between two
//! batches, and a short table must never pass for a whole one.

use std::io::{self, Read, Seek};

use datafusion::arrow::ipc::reader::{FileReader, StreamReader};

use super::threaded::Decoding;

pub(super) fn decode_file(mut file: impl Read + Seek + 'static) -> Decoding {
    let mut magic = [0; 6];
    file.read_exact(&mut magic)?;
    file.rewind()?;
    if &magic != b"ARROW1" {
        return decode_stream(file);
    }
    let reader = FileReader::try_new(file, None)?;
    Ok((reader.schema(), Box::new(reader)))
}

pub(super) fn decode_stream(mut source: impl Read + 'static) -> Decoding {
    let mut marker = Vec::new();
    source.by_ref().take(4).read_to_end(&mut marker)?;
    if marker != [0xFF; 4] {
        let problem =
            if marker.is_empty() { "it is empty" } else { "it is not an Arrow IPC stream" };
        return Err(io::Error::other(problem).into());
    }
    let reader = StreamReader::try_new(NeverEnding(io::Cursor::new(marker).chain(source)), None)?;
    Ok((reader.schema(), Box::new(reader)))
}

/// The decoder stops at the end marker, so running out of bytes means that the marker is missing.
struct NeverEnding<R>(R);

impl<R: Read> Read for NeverEnding<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() => {
                Err(io::Error::other("it was cut short before its end-of-stream marker"))
            }
            read => Ok(read),
        }
    }
}
