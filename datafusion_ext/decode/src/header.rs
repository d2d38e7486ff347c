//! Checks page headers before the `parquet` crate acts on them.
//!
//! That crate allocates whatever a header claims, and panics on a data page without a description.
//! Headers are structs in Thrift's compact form, where each field starts with one byte: the step to
//! its number, and its type.

use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};

use super::hybrid::read_varint;
use super::{Result, damaged};

/// The part of a header that holds its type, its sizes and its count is never longer than this.
pub(super) const HEADER_START: u64 = 32;

/// A page of this size is believed whatever the footer says, which some writers get wrong.
const PLAUSIBLE_BYTES: u64 = 16 << 20;

const NEXT_INTEGER: u8 = 0x15;
const STRUCT: u8 = 0x0C;
/// The statistics of a page are nested this deep.
const DEEPEST: usize = 3;

const DATA_PAGE: u64 = 0;
const INDEX_PAGE: u64 = 1;
const DICTIONARY_PAGE: u64 = 2;
const DATA_PAGE_V2: u64 = 3;

/// The most that one page can hold, by the footer of its file.
#[derive(Debug, Clone, Copy)]
pub struct PageLimit {
    bytes: u64,
    values: u64,
}

impl PageLimit {
    pub fn of_file(footer: &ParquetMetaData) -> Self {
        Self::of(footer.row_groups().iter().flat_map(|group| group.columns()))
    }

    pub(super) fn of<'a>(chunks: impl IntoIterator<Item = &'a ColumnChunkMetaData>) -> Self {
        let mut limit = Self { bytes: PLAUSIBLE_BYTES, values: PLAUSIBLE_BYTES };
        for chunk in chunks {
            limit.bytes = limit.bytes.max(chunk.uncompressed_size().max(0) as u64);
            limit.values = limit.values.max(chunk.num_values().max(0) as u64);
        }
        limit
    }

    /// Checks the pages that `bytes` start with. Bytes that are no pages pass.
    pub fn check_pages(self, mut bytes: &[u8]) -> Result<()> {
        while let Some(header) = Header::read(bytes) {
            self.check(&header)?;
            let mut end = 0;
            let rest = skip_struct(bytes, &mut end, DEEPEST)
                .and_then(|()| bytes[end..].get(usize::try_from(header.stored_bytes).ok()?..));
            bytes = rest.unwrap_or_default();
        }
        Ok(())
    }

    /// Checks the start of a header.
    pub(super) fn check_header(self, bytes: &[u8]) -> Result<()> {
        self.check(&Header::read(bytes).ok_or_else(malformed)?)
    }

    fn check(self, header: &Header) -> Result<()> {
        let most_values = match header.kind {
            // A dictionary has no runs, so each of its values takes a bit at least.
            DICTIONARY_PAGE => 8 * header.bytes.min(self.bytes) + 1,
            _ => self.values,
        };
        match header.values {
            None if header.kind != INDEX_PAGE => Err(malformed()),
            values if header.bytes > self.bytes || values.unwrap_or(0) > most_values => {
                Err(damaged("a page claims to hold more than its column"))
            }
            _ => Ok(()),
        }
    }
}

fn malformed() -> parquet::errors::ParquetError {
    damaged("a page header is not well formed")
}

struct Header {
    kind: u64,
    bytes: u64,
    stored_bytes: u64,
    /// `None` if the header does not go on to describe a page of its kind.
    values: Option<u64>,
}

impl Header {
    fn read(bytes: &[u8]) -> Option<Self> {
        let mut at = 0;
        let kind = next_integer(bytes, &mut at)?;
        let size = next_integer(bytes, &mut at)?;
        let stored_bytes = next_integer(bytes, &mut at)?;
        let has_checksum = next_integer(bytes, &mut at).is_some();
        let description = match kind {
            DATA_PAGE => 5,
            INDEX_PAGE => 6,
            DICTIONARY_PAGE => 7,
            DATA_PAGE_V2 => 8,
            _ => return None,
        };
        let step = description - 3 - u8::from(has_checksum);
        let is_described = bytes.get(at) == Some(&(step << 4 | STRUCT));
        let values = next_integer(bytes, &mut (at + 1)).filter(|_| is_described);
        Some(Self { kind, bytes: size, stored_bytes, values })
    }
}

/// The field at `at`, if it is the next by number and an integer. A negative one counts as huge.
fn next_integer(bytes: &[u8], at: &mut usize) -> Option<u64> {
    if bytes.get(*at) != Some(&NEXT_INTEGER) {
        return None;
    }
    *at += 1;
    let zigzag = read_varint(bytes, at)?;
    Some(if zigzag & 1 == 0 { zigzag >> 1 } else { u64::MAX })
}

/// Moves `at` past a struct, if that has only the types that page headers have.
fn skip_struct(bytes: &[u8], at: &mut usize, depth: usize) -> Option<()> {
    loop {
        let field = *bytes.get(*at)?;
        *at += 1;
        if field == 0 {
            return Some(());
        }
        if field >> 4 == 0 {
            // The number follows in full.
            read_varint(bytes, at)?;
        }
        match field & 0x0F {
            // A boolean, an integer, and a string of bytes.
            1 | 2 => {}
            4..=6 => _ = read_varint(bytes, at)?,
            8 => {
                let len = usize::try_from(read_varint(bytes, at)?).ok()?;
                *at = at.checked_add(len)?;
            }
            STRUCT => skip_struct(bytes, at, depth.checked_sub(1)?)?,
            _ => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A page of two bytes with this kind, and the varints of its size and its number of values.
    fn page(kind: u64, size: &[u8], values: &[u8]) -> Vec<u8> {
        let description = if kind == DATA_PAGE { 0x2C } else { 0x4C };
        let start = [NEXT_INTEGER, 2 * kind as u8, NEXT_INTEGER];
        let middle = [NEXT_INTEGER, 4, description, NEXT_INTEGER];
        [&start, size, &middle, values, &[0x18, 1, b'x', 0, 0, 7, 7]].concat()
    }

    #[test]
    fn a_page_that_claims_too_much_is_found_after_sound_ones() {
        let limit = PageLimit::of([]);
        let sound = [page(DICTIONARY_PAGE, &[4], &[2]), page(DATA_PAGE, &[4], &[100])].concat();
        limit.check_pages(&sound).unwrap();
        let huge = [0xFE, 0xFF, 0xFF, 0xFF, 0x0F];
        let damaged = [
            page(DATA_PAGE, &huge, &[2]),
            page(DATA_PAGE, &[4], &huge),
            page(DATA_PAGE, &[1], &[2]),
            page(DICTIONARY_PAGE, &[4], &[100]),
            page(DATA_PAGE_V2, &[4], &[2]),
        ];
        for page in damaged {
            assert!(limit.check_pages(&[&sound[..], &page].concat()).is_err(), "{page:?}");
        }
    }
}
