//! The bytes of a text file as blocks of UTF-8: unpacked, decoded, and without a byte-order mark.
//!
//! Text that should be UTF-8 already is passed on unchecked. [`as_text`] checks it later, on the
//! threads that parse it.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::error::{Error, Result, Setting};
use crate::formats::detect::unreadable;

use flate2::read::MultiGzDecoder;

pub(super) const BLOCK_BYTES: usize = 1 << 20;
/// An encoding is guessed from this many bytes.
const GUESS_BYTES: usize = 64 << 10;

type Source = Box<dyn Read + Send>;

/// Reads into `buffer` until it has `least` bytes or `source` has ended, and gives their number.
fn read_at_least(source: &mut Source, buffer: &mut [u8], least: usize) -> io::Result<usize> {
    let mut filled = 0;
    while filled < least {
        match source.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(filled)
}

/// At least `least` of the next bytes of `source` unless it has fewer, and a reader that still
/// starts with them. It does not wait for more.
pub(crate) fn peek(mut source: Source, least: usize) -> io::Result<(Vec<u8>, Source)> {
    let mut start = vec![0; GUESS_BYTES];
    let filled = read_at_least(&mut source, &mut start, least)?;
    start.truncate(filled);
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(source))))
}

pub(super) struct Blocks {
    source: Source,
    /// Whether to hand on what one read gives, and not wait for a full block.
    is_live: bool,
    /// `None` for UTF-8.
    decoder: Option<Decoder>,
    line: u64,
    /// The start of a line, which the last block has left for the next. `None` before the first.
    held: Option<Vec<u8>>,
    has_ended: bool,
}

impl Blocks {
    pub fn new(source: Source, encoding: Option<&'static Encoding>, is_live: bool) -> Result<Self> {
        let least = if is_live { 4 } else { GUESS_BYTES };
        let (start, source) = peek(source, least)?;
        let (start, mut source) = match start[..] {
            [0x1F, 0x8B, ..] => peek(Box::new(MultiGzDecoder::new(source)), least)?,
            // The second is a frame to skip, which `pzstd` writes first.
            [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(source)?;
                // `zstd --long` needs more than the default.
                decoder.window_log_max(31)?;
                peek(Box::new(decoder), least)?
            }
            _ => (start, source),
        };
        if let Some(refusal) = unreadable(&start) {
            return Err(refusal);
        }
        let (encoding, mark_bytes) =
            Encoding::for_bom(&start).unwrap_or((encoding.unwrap_or_else(|| guess(&start)), 0));
        if encoding.is_ascii_compatible() && is_binary(&start) {
            return Err(Error::unsupported(
                "it is not Parquet, Arrow IPC, CSV or JSON; it may be compressed or encrypted in a way that is not supported",
            ));
        }
        source.read_exact(&mut [0; 3][..mark_bytes])?;
        let decoder = (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling());
        Ok(Self { source, is_live, decoder, line: 1, held: None, has_ended: false })
    }

    /// What one read gives.
    fn read_some(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; GUESS_BYTES];
        let read = read_at_least(&mut self.source, &mut bytes, 1)?;
        Ok(bytes[..read].to_vec())
    }

    /// After the first, which is the sample, a block of UTF-8 ends with a line if it can. Most are
    /// then chunks as they are, and need not be copied.
    fn read_block(&mut self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; BLOCK_BYTES];
        let held = self.held.replace(Vec::new());
        let start = held.as_deref().unwrap_or_default();
        let (front, free) = bytes.split_at_mut(start.len());
        front.copy_from_slice(start);
        let read = read_at_least(&mut self.source, free, free.len())?;
        bytes.truncate(start.len() + read);
        if bytes.len() < BLOCK_BYTES {
            bytes.shrink_to_fit();
        } else if held.is_some()
            && self.decoder.is_none()
            && let Some(last) = memchr::memrchr(b'\n', &bytes[BLOCK_BYTES / 2..])
        {
            self.held = Some(bytes.split_off(BLOCK_BYTES / 2 + last + 1));
        }
        Ok(bytes)
    }

    fn read(&mut self) -> Result<Vec<u8>> {
        let bytes = if self.is_live { self.read_some()? } else { self.read_block()? };
        self.has_ended = bytes.is_empty();
        let Some(decoder) = &mut self.decoder else { return Ok(bytes) };
        let mut text = String::with_capacity(3 * bytes.len() + 16);
        let (result, _) =
            decoder.decode_to_string_without_replacement(&bytes, &mut text, self.has_ended);
        self.line += count(b'\n', text.as_bytes());
        match result {
            DecoderResult::InputEmpty => Ok(text.into_bytes()),
            _ => Err(wrong_encoding(decoder.encoding(), self.line, &bytes)),
        }
    }
}

impl Iterator for Blocks {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.has_ended).then(|| self.read())
    }
}

pub(super) fn count(byte: u8, bytes: &[u8]) -> u64 {
    memchr::memchr_iter(byte, bytes).count() as u64
}

/// Without a mark, UTF-16 shows in the zero halves of its digits and line ends.
fn guess(start: &[u8]) -> &'static Encoding {
    let zeros =
        [0, 1].map(|half| start.iter().skip(half).step_by(2).filter(|&&byte| byte == 0).count());
    match zeros {
        [even, odd] if odd * 16 > start.len() && odd > 8 * even => UTF_16LE,
        [even, odd] if even * 16 > start.len() && even > 8 * odd => UTF_16BE,
        _ => UTF_8,
    }
}

/// A tenth of random bytes are control characters, and of many kinds. Text may have one or two
/// kinds, as delimiters, and a zero in its first line shows that it is none.
fn is_binary(start: &[u8]) -> bool {
    let controls = start.iter().filter(|byte| **byte < b' ' && !b"\t\n\r".contains(byte));
    let (number, kinds) =
        controls.fold((0, 0_u32), |(number, kinds), byte| (number + 1, kinds | 1 << byte));
    (number * 40 > start.len() && kinds.count_ones() > 2 && std::str::from_utf8(start).is_err())
        || start.iter().take_while(|&&byte| byte != b'\n').any(|&byte| byte == 0)
}

/// `bytes`, which start on `line`, if they are UTF-8.
pub(super) fn as_text(bytes: &[u8], line: u64) -> Result<&str> {
    simdutf8::compat::from_utf8(bytes).map_err(|cause| {
        let (valid, rest) = bytes.split_at(cause.valid_up_to());
        let around = valid.len().saturating_sub(256)..valid.len() + rest.len().min(GUESS_BYTES);
        wrong_encoding(UTF_8, line + count(b'\n', valid), &bytes[around])
    })
}

/// Many code pages accept the same bytes, so the guess is only ever a suggestion.
fn wrong_encoding(tried: &'static Encoding, line: u64, bytes: &[u8]) -> Error {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, false);
    let likely = Setting::Encoding.to(detector.guess(None, Utf8Detection::Deny).name());
    Error::ambiguous(format!("line {line} is not {}", tried.name()))
        .at_line(line)
        .suggest("name its encoding, which may be", [likely])
}
