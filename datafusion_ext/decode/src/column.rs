//! Reads chosen rows of one column chunk, page by page. Pages without a chosen row are skipped.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, NullBufferBuilder, UInt32Array, new_null_array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{concat, take};
use bytes::Bytes;
use parquet::basic::Encoding;
use parquet::column::page::{Page, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::serialized_reader::SerializedPageReader;

use super::chunk::{Chunk, FileBytes};
use super::hybrid::Hybrid;
use super::validity::{Validity, spread};
use super::values::{ValueType, Values};
use super::{Picks, Result, damaged};

/// The values of some rows.
#[derive(Clone)]
pub enum Decoded {
    /// Indexes into the chunk's dictionary. Those of null rows are valid indexes too.
    Indexes(Vec<u32>, Option<NullBuffer>),
    Array(ArrayRef),
}

impl Decoded {
    /// The values at `kept`.
    pub fn take(&self, kept: &UInt32Array) -> Result<Self> {
        let at = kept.values();
        Ok(match self {
            Self::Array(array) => Self::Array(take(array, kept, None)?),
            Self::Indexes(indexes, nulls) => {
                let flags = |nulls: &NullBuffer| {
                    BooleanBuffer::collect_bool(at.len(), |i| nulls.is_valid(at[i] as usize))
                };
                let indexes = at.iter().map(|&i| indexes[i as usize]).collect();
                Self::Indexes(indexes, nulls.as_ref().map(flags).and_then(any_nulls))
            }
        })
    }
}

pub struct ColumnReader {
    pages: SerializedPageReader<Chunk>,
    value_type: ValueType,
    is_optional: bool,
    rows: u32,
    dictionary: Option<Values>,
    page: DataPage,
}

struct DataPage {
    /// Its rows, numbered within the row group.
    rows: Range<u32>,
    validity: Option<Validity>,
    body: Body,
}

enum Body {
    /// Every row is null, or the page was skipped.
    Empty,
    Plain(Values),
    Indexes(Hybrid),
}

impl ColumnReader {
    /// Whether we can decode the encodings that the footer lists for `chunk`.
    pub fn can_read(chunk: &ColumnChunkMetaData) -> bool {
        let lists = |wanted| chunk.encodings().any(|encoding| encoding == wanted);
        #[expect(deprecated, reason = "old writers list it for levels that a column does not have")]
        let is_known = |encoding| match encoding {
            Encoding::BIT_PACKED => {
                lists(Encoding::RLE) || chunk.column_descr().max_def_level() == 0
            }
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY => {
                chunk.column_type() != parquet::basic::Type::BOOLEAN
            }
            other => matches!(other, Encoding::PLAIN | Encoding::RLE),
        };
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
        chunk.encodings().next().is_some()
            && chunk.encodings().all(is_known)
            && chunk.file_path().is_none()
            && start > 0
            && chunk.compressed_size() >= 0
    }

    /// A reader of `chunk`, which [`Self::can_read`] accepts and which has `rows` rows.
    pub fn new(
        file: &Arc<dyn FileBytes>,
        chunk: &ColumnChunkMetaData,
        rows: u32,
        value_type: ValueType,
    ) -> Result<Self> {
        let bytes = Arc::new(Chunk::new(Arc::clone(file), chunk));
        Ok(Self {
            pages: SerializedPageReader::new(bytes, chunk, rows as usize, None)?,
            is_optional: chunk.column_descr().max_def_level() == 1,
            rows,
            dictionary: (value_type.is_boolean().then(|| Values::false_and_true(&value_type)))
                .transpose()?,
            value_type,
            page: DataPage { rows: 0..0, validity: None, body: Body::Empty },
        })
    }

    /// How many entries the dictionary has. It is known after the first read.
    pub fn dictionary_len(&self) -> usize {
        self.dictionary.as_ref().map_or(0, |dictionary| dictionary.count)
    }

    /// The entries of the dictionary.
    pub fn dictionary(&self) -> Result<ArrayRef> {
        self.entries()?.gather(&Picks::Range(0..self.dictionary_len() as u32), None)
    }

    fn entries(&self) -> Result<&Values> {
        self.dictionary.as_ref().ok_or_else(|| damaged("a column has no dictionary"))
    }

    pub fn to_array(&self, decoded: &Decoded) -> Result<ArrayRef> {
        match decoded {
            Decoded::Array(array) => Ok(Arc::clone(array)),
            Decoded::Indexes(indexes, nulls) => {
                self.entries()?.gather(&Picks::List(indexes), nulls.clone())
            }
        }
    }

    /// Reads `rows`, of which there is at least one. They ascend, and follow those read before.
    pub fn read(&mut self, rows: &Picks<'_>) -> Result<Decoded> {
        let mut rest = rows.clone();
        let mut parts = Vec::new();
        while !rest.is_empty() {
            let first = match &rest {
                Picks::Range(range) => range.start,
                Picks::List(list) => list[0],
            };
            self.seek(first)?;
            let Range { start, end } = self.page.rows;
            parts.push(match &mut rest {
                Picks::Range(range) => {
                    range.start = range.end.min(end);
                    self.read_page(&Picks::Range(first - start..range.start - start))?
                }
                Picks::List(list) => {
                    let (here, later) = list.split_at(list.partition_point(|&row| row < end));
                    *list = later;
                    let here: Vec<_> = here.iter().map(|row| row - start).collect();
                    self.read_page(&Picks::List(&here))?
                }
            });
        }
        self.concatenate(parts)
    }

    fn concatenate(&self, mut parts: Vec<Decoded>) -> Result<Decoded> {
        if parts.len() == 1 {
            return Ok(parts.swap_remove(0));
        }
        let mut all = Vec::new();
        let mut valid = NullBufferBuilder::new(0);
        for part in &parts {
            let Decoded::Indexes(indexes, nulls) = part else {
                let arrays: Vec<_> =
                    parts.iter().map(|p| self.to_array(p)).collect::<Result<_>>()?;
                let arrays: Vec<&dyn Array> = arrays.iter().map(AsRef::as_ref).collect();
                return Ok(Decoded::Array(concat(&arrays)?));
            };
            all.extend_from_slice(indexes);
            match nulls {
                Some(nulls) => valid.append_buffer(nulls),
                None => valid.append_n_non_nulls(indexes.len()),
            }
        }
        Ok(Decoded::Indexes(all, valid.finish()))
    }

    /// Reads `rows`, which are numbered within the current page.
    fn read_page(&mut self, rows: &Picks<'_>) -> Result<Decoded> {
        let entries = self.dictionary_len();
        let DataPage { validity, body, .. } = &mut self.page;
        let nulls = validity.as_ref().and_then(|validity| any_nulls(validity.flags(rows)));
        let reader = match body {
            Body::Indexes(reader) => reader,
            Body::Empty => {
                return Ok(Decoded::Array(new_null_array(self.value_type.arrow(), rows.len())));
            }
            Body::Plain(values) => {
                return Ok(Decoded::Array(match validity {
                    None => values.gather(rows, None)?,
                    Some(validity) => {
                        values.gather(&Picks::List(&validity.positions(rows)), nulls)?
                    }
                }));
            }
        };
        let mut indexes = Vec::with_capacity(rows.len() + 8);
        match (rows, &*validity) {
            (Picks::Range(rows), None) => {
                reader.read(rows.start as usize..rows.end as usize, &mut indexes)?;
            }
            (Picks::List(rows), None) => reader.pick(rows, &mut indexes)?,
            (Picks::Range(rows), Some(validity)) => {
                let [first, end] = [rows.start, rows.end].map(|row| validity.rank(row) as usize);
                reader.read(first..end, &mut indexes)?;
                if let Some(nulls) = &nulls {
                    indexes = spread(indexes, nulls.inner());
                }
            }
            (_, Some(validity)) => reader.pick(&validity.positions(rows), &mut indexes)?,
        }
        if indexes.iter().fold(false, |any, &index| any | (index >= entries as u32)) {
            return Err(damaged("an index points past its dictionary"));
        }
        Ok(Decoded::Indexes(indexes, nulls))
    }

    /// Makes the page that holds `row` the current one.
    fn seek(&mut self, row: u32) -> Result<()> {
        let too_few = || damaged("a column has fewer values than its row group has rows");
        while row >= self.page.rows.end {
            let next = self.pages.peek_next_page()?.ok_or_else(too_few)?;
            let start = self.page.rows.end;
            let len = next.num_rows.or(next.num_levels).unwrap_or(0);
            if len > (self.rows - start) as usize {
                return Err(damaged("a column has more values than its row group has rows"));
            }
            let rows = start..start + len as u32;
            let (validity, body) = if next.is_dict || rows.contains(&row) {
                let page = self.pages.get_next_page()?.ok_or_else(too_few)?;
                self.open(page, len)?
            } else {
                self.pages.skip_next_page()?;
                (None, Body::Empty)
            };
            self.page = DataPage { rows, validity, body };
        }
        Ok(())
    }

    fn open(&mut self, page: Page, rows: usize) -> Result<(Option<Validity>, Body)> {
        let (levels, data, encoding) = match page {
            Page::DictionaryPage { buf, num_values, .. } => {
                if self.dictionary.is_some() {
                    return Err(damaged("a column has two dictionaries"));
                }
                self.dictionary = Some(Values::new(&self.value_type, buf, num_values as usize)?);
                return Ok((None, Body::Empty));
            }
            Page::DataPage { buf, encoding, .. } if !self.is_optional => {
                (Bytes::new(), buf, encoding)
            }
            Page::DataPage { buf, encoding, def_level_encoding: Encoding::RLE, .. } => {
                let (levels, data) = after_length(buf)?;
                (levels, data, encoding)
            }
            Page::DataPage { def_level_encoding, .. } => return Err(unlisted(def_level_encoding)),
            Page::DataPageV2 {
                buf, encoding, def_levels_byte_len, rep_levels_byte_len, ..
            } => {
                let (_, rest) = split(buf, rep_levels_byte_len)?;
                let (levels, data) = split(rest, def_levels_byte_len)?;
                (levels, data, encoding)
            }
        };
        let validity = if self.is_optional { Validity::decode(&levels, rows)? } else { None };
        let count = validity.as_ref().map_or(rows, |validity| validity.values as usize);
        let body = match (encoding, self.value_type.is_boolean()) {
            _ if count == 0 => Body::Empty,
            (Encoding::PLAIN, true) => Body::Indexes(Hybrid::of_bits(data)),
            (Encoding::RLE, true) => Body::Indexes(Hybrid::new(after_length(data)?.0, 1)?),
            (Encoding::PLAIN, false) => Body::Plain(Values::new(&self.value_type, data, count)?),
            (Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY, false) => {
                let (width, indexes) = split(data, 1)?;
                Body::Indexes(Hybrid::new(indexes, width[0])?)
            }
            (other, _) => return Err(unlisted(other)),
        };
        Ok((validity, body))
    }
}

fn any_nulls(valid: BooleanBuffer) -> Option<NullBuffer> {
    Some(NullBuffer::new(valid)).filter(|nulls| nulls.null_count() > 0)
}

fn unlisted(encoding: Encoding) -> ParquetError {
    damaged(&format!("a page has the encoding {encoding}, which the footer does not list"))
}

/// The first `len` bytes, and the rest.
fn split(mut bytes: Bytes, len: u32) -> Result<(Bytes, Bytes)> {
    match len as usize <= bytes.len() {
        true => Ok((bytes.split_to(len as usize), bytes)),
        false => Err(damaged("a page is shorter than it says")),
    }
}

/// The part that follows its own length, and the rest.
fn after_length(bytes: Bytes) -> Result<(Bytes, Bytes)> {
    let (len, rest) = split(bytes, 4)?;
    split(rest, u32::from_le_bytes([len[0], len[1], len[2], len[3]]))
}
