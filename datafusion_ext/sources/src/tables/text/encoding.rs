//! The bytes of a file as UTF-8: unpacked, decoded, and without a byte-order mark.

use std::io::{self, BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;

use super::{Hints, problem};
use crate::error::{Error, Setting};
use crate::tables::threaded::Origin;

const CHUNK: usize = 64 << 10;

/// The next bytes of `source`, and a reader that still starts with them.
pub(super) fn peek(mut source: impl Read + 'static) -> io::Result<(Vec<u8>, Box<dyn Read>)> {
    let mut start = Vec::new();
    source.by_ref().take(CHUNK as u64).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(source))))
}

pub(super) fn open(origin: &Origin, hints: Hints) -> io::Result<impl BufRead + use<>> {
    let (mut start, mut source) = peek(origin.open()?)?;
    if start.starts_with(&[0x1F, 0x8B]) {
        (start, source) = peek(MultiGzDecoder::new(source))?;
    }
    if start.starts_with(b"PK\x03\x04") || start.starts_with(&[0xD0, 0xCF, 0x11, 0xE0]) {
        return problem("it is a spreadsheet or a ZIP archive; save it as CSV".into());
    }
    if start.starts_with(&[0xFF, 0xFE, 0, 0]) || start.starts_with(&[0, 0]) {
        return problem("it is not text in UTF-8 or UTF-16".into());
    }
    // Without a mark, UTF-16 shows in the zero halves of its digits and line ends.
    let zeros =
        [0, 1].map(|half| start.iter().skip(half).step_by(2).filter(|&&byte| byte == 0).count());
    let guessed = match zeros {
        [even, odd] if odd * 16 > start.len() && odd > 8 * even => UTF_16LE,
        [even, odd] if even * 16 > start.len() && even > 8 * odd => UTF_16BE,
        _ => UTF_8,
    };
    // A byte-order mark overrules the encoding that a decoder was made for.
    let decoder = hints.encoding.unwrap_or(guessed).new_decoder();
    Ok(BufReader::with_capacity(
        CHUNK,
        Decoded { source, decoder, text: io::Cursor::default(), lines: 1, ended: false },
    ))
}

struct Decoded {
    source: Box<dyn Read>,
    decoder: encoding_rs::Decoder,
    text: io::Cursor<Vec<u8>>,
    lines: usize,
    ended: bool,
}

impl Read for Decoded {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.text.fill_buf()?.is_empty() && !self.ended {
            let mut bytes = Vec::with_capacity(CHUNK);
            self.ended = self.source.by_ref().take(CHUNK as u64).read_to_end(&mut bytes)? < CHUNK;
            let mut text = String::with_capacity(3 * CHUNK + 16);
            let (result, _) =
                self.decoder.decode_to_string_without_replacement(&bytes, &mut text, self.ended);
            self.lines += text.bytes().filter(|&byte| byte == b'\n').count();
            if result != DecoderResult::InputEmpty {
                let (line, tried, likely) =
                    (self.lines, self.decoder.encoding().name(), likely(&bytes).name());
                return Err(Error::ambiguous(format!("line {line} is not {tried}"))
                    .at_line(line as u64)
                    .suggest("name its encoding, which may be", [Setting::Encoding.to(likely)])
                    .into());
            }
            self.text = io::Cursor::new(text.into_bytes());
        }
        self.text.read(buffer)
    }
}

/// Many code pages accept the same bytes, so this is only ever a suggestion.
fn likely(bytes: &[u8]) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, false);
    detector.guess(None, Utf8Detection::Deny)
}
