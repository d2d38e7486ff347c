//! Numbers distinct keys in order of arrival. A key is a row of Arrow's row format, in which equal
//! values have equal bytes.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, UInt64Array};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use hashbrown::HashTable;

use crate::error::Result;
use crate::kernel::hash::mix;
use crate::kernel::key;
use crate::kernel::stored::{convert, stored_type};
use crate::kernel::union::{numbered_by_position, renumber};
use crate::row::Rows;

const SEED: u64 = 0xBE54_66CF_34E9_0C6C;

/// Turns columns into keys, and back.
#[derive(Debug)]
pub struct KeyCodec {
    converter: RowConverter,
    /// The stored type of each column, and the type in which it is encoded.
    types: Vec<(DataType, DataType)>,
}

impl KeyCodec {
    pub fn new<'a>(types: impl Iterator<Item = &'a DataType>) -> Result<Self> {
        let both = |stored: DataType| (stored.clone(), numbered_by_position(&stored));
        let types: Vec<_> = types.map(stored_type).map(both).collect();
        let converter = RowConverter::new(
            types.iter().map(|(_, encoded)| SortField::new(encoded.clone())).collect(),
        )?;
        Ok(Self { converter, types })
    }

    /// Bytes that compare as the values do. Without columns, all rows have one key.
    pub fn encode(&self, columns: &[&ArrayRef], rows: usize) -> Result<BinaryArray> {
        if columns.is_empty() {
            return Ok(BinaryArray::from_iter_values(vec![[]; rows]));
        }
        let plain = |(column, (stored, encoded)): (&&ArrayRef, &(DataType, DataType))| {
            renumber(&key::plain(&convert(column, stored)?)?, encoded)
        };
        let columns: Vec<_> =
            columns.iter().zip(&self.types).map(plain).collect::<Result<_, _>>()?;
        Ok(self.converter.convert_columns(&columns)?.try_into_binary()?)
    }

    /// The values of `keys`, in stored types.
    pub fn decode<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) -> Result<Vec<ArrayRef>> {
        let parser = self.converter.parser();
        let columns = self.converter.convert_rows(keys.map(|key| parser.parse(key)))?;
        columns
            .iter()
            .zip(&self.types)
            .map(|(column, (stored, _))| Ok(renumber(column, stored)?))
            .collect()
    }
}

/// The first two columns of rows that [`Groups`] takes: a hash of each key, and the key.
pub fn key_columns(keys: BinaryArray) -> Vec<ArrayRef> {
    let keys: ArrayRef = Arc::new(keys);
    vec![Arc::new(UInt64Array::new(key::hash(std::slice::from_ref(&keys), keys.len()), None)), keys]
}

/// The columns of partial groups that [`key_columns`] made, and those of their accumulators.
pub fn split_columns(groups: &Rows) -> (&[ArrayRef], &[ArrayRef]) {
    groups.columns().split_at(2)
}

pub fn keys_of(rows: &Rows) -> &BinaryArray {
    rows.columns()[1].as_binary()
}

#[derive(Default)]
pub struct Groups {
    table: HashTable<u32>,
    norm_keys: Vec<u64>,
    /// Where each key ends in `bytes`.
    ends: Vec<usize>,
    bytes: Vec<u8>,
}

impl Groups {
    /// The number of a key that is not there.
    pub const ABSENT: u32 = u32::MAX;

    pub fn len(&self) -> usize {
        self.norm_keys.len()
    }

    pub fn key(&self, group: usize) -> &[u8] {
        &self.bytes[group.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[group]]
    }

    /// The bytes in use. Its vectors may have room for as many again.
    pub fn bytes(&self) -> usize {
        self.bytes.len() + 24 * self.len()
    }

    /// The number of each row's key. An unknown key gets the next one if `insert` allows it.
    pub fn find(&mut self, rows: &Rows, insert: bool) -> Vec<u32> {
        let keys = keys_of(rows);
        let find = |(row, &norm_key): (usize, &u64)| {
            let key = keys.value(row);
            let hash = mix(norm_key, SEED);
            match self.table.find(hash, |&group| self.key(group as usize) == key) {
                Some(&group) => group,
                None if !insert => Self::ABSENT,
                None => {
                    let group = self.len() as u32;
                    self.norm_keys.push(norm_key);
                    self.bytes.extend_from_slice(key);
                    self.ends.push(self.bytes.len());
                    self.table.insert_unique(hash, group, |&group| {
                        mix(self.norm_keys[group as usize], SEED)
                    });
                    group
                }
            }
        };
        rows.norm_keys().iter().enumerate().map(find).collect()
    }

    /// The [`key_columns`] of some groups.
    pub fn columns(&self, groups: &[u32]) -> Vec<ArrayRef> {
        let groups = || groups.iter().map(|&group| group as usize);
        vec![
            Arc::new(UInt64Array::from_iter_values(groups().map(|group| self.norm_keys[group]))),
            Arc::new(BinaryArray::from_iter_values(groups().map(|group| self.key(group)))),
        ]
    }
}
