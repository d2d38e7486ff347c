//! What an aggregate remembers of each group, which is called its state. States are exchanged as
//! columns, and the states of one group can be merged in any order. An input row is treated as a
//! group of one row, so that input rows and spilled groups take the same path.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, Decimal128Array, Float64Array, Int64Array,
};
use arrow::datatypes::{Decimal128Type, Float64Type, Int64Type};
use arrow::error::ArrowError;

use super::keys::Groups;
use crate::error::Result;

#[derive(Debug, Clone)]
pub enum Accumulator {
    Count(Vec<i64>),
    /// A sum of integers or decimals.
    Exact(Vec<i128>),
    Float(Vec<f64>),
    /// Minima or maxima in Arrow's row format. No encoded value is empty, so an empty one stands
    /// for a group that has no value yet.
    Extreme {
        greatest: bool,
        values: Vec<Box<[u8]>>,
        bytes: usize,
    },
}

impl Accumulator {
    pub fn resize(&mut self, groups: usize) {
        match self {
            Self::Count(counts) => counts.resize(groups, 0),
            Self::Exact(sums) => sums.resize(groups, 0),
            Self::Float(sums) => sums.resize(groups, 0.0),
            Self::Extreme { values, .. } => values.resize_with(groups, Box::default),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Count(counts) => 8 * counts.len(),
            Self::Exact(sums) => 16 * sums.len(),
            Self::Float(sums) => 8 * sums.len(),
            Self::Extreme { values, bytes, .. } => 32 * values.len() + bytes,
        }
    }

    /// The bytes that one group takes beyond a fixed amount.
    pub fn varying_bytes(&self, group: usize) -> usize {
        if let Self::Extreme { values, .. } = self { values[group].len() } else { 0 }
    }

    /// Merges the state in row `i` of `column` into group `groups[i]`, unless that is absent.
    pub fn merge(&mut self, groups: &[u32], column: &dyn Array) -> Result<()> {
        let present = groups.iter().enumerate().filter(|(_, group)| **group != Groups::ABSENT);
        let present = present.map(|(row, &group)| (row, group as usize));
        match self {
            Self::Count(counts) => {
                let more = column.as_primitive::<Int64Type>().values();
                present.for_each(|(row, group)| counts[group] += more[row]);
            }
            Self::Exact(sums) => {
                let more = column.as_primitive::<Decimal128Type>().values();
                let overflow =
                    || ArrowError::ArithmeticOverflow("a sum needs more than 128 bits".into());
                for (row, group) in present {
                    sums[group] = sums[group].checked_add(more[row]).ok_or_else(overflow)?;
                }
            }
            Self::Float(sums) => {
                let more = column.as_primitive::<Float64Type>().values();
                present.for_each(|(row, group)| sums[group] += more[row]);
            }
            Self::Extreme { greatest, values, bytes } => {
                let more = column.as_binary::<i32>();
                for (row, group) in present.filter(|&(row, _)| !more.value(row).is_empty()) {
                    let new = more.value(row);
                    let old = &mut values[group];
                    if old.is_empty() || (new != &**old && (new > &**old) == *greatest) {
                        *bytes = *bytes + new.len() - old.len();
                        *old = new.into();
                    }
                }
            }
        }
        Ok(())
    }

    /// The states of some groups, as [`Self::merge`] takes them.
    pub fn column(&self, groups: &[u32]) -> ArrayRef {
        let groups = groups.iter().map(|&group| group as usize);
        match self {
            Self::Count(counts) => {
                Arc::new(Int64Array::from_iter_values(groups.map(|group| counts[group])))
            }
            Self::Exact(sums) => {
                Arc::new(Decimal128Array::from_iter_values(groups.map(|group| sums[group])))
            }
            Self::Float(sums) => {
                Arc::new(Float64Array::from_iter_values(groups.map(|group| sums[group])))
            }
            Self::Extreme { values, .. } => {
                Arc::new(BinaryArray::from_iter_values(groups.map(|group| &values[group])))
            }
        }
    }
}
