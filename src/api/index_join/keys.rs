//! The pair of key columns that an index covers, and sorted sets of their values.

use arrow::array::{Array, ArrayRef, BooleanArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::neq;
use arrow::compute::{cast, concat, filter, sort};
use arrow::datatypes::DataType;

use crate::error::{Error, Result};
use crate::kernel::key::plain;
use crate::kernel::stored::stored_type;
use crate::side::{Both, Side};
use crate::spec::JoinSpec;

pub(super) struct KeyColumns {
    pub columns: Both<usize>,
    types: Both<DataType>,
}

impl KeyColumns {
    /// The key of `spec` that has the `indexed` columns, if the join may skip rows by it.
    pub fn new(spec: &JoinSpec, indexed: &[(Side, usize)]) -> Result<Self> {
        let invalid = |problem: String| Err(Error::Invalid(format!("an index join {problem}")));
        let is_indexed = |key: &&Both<usize>| indexed.iter().all(|&(side, at)| key[side] == at);
        let Some(&columns) = spec.keys.iter().find(is_indexed) else {
            return invalid("must join on the indexed columns".into());
        };
        if let Some((side, _)) = indexed.iter().find(|at| spec.join_type.returns_unmatched(at.0)) {
            return invalid(format!(
                "cannot return the unmatched rows of its indexed {side} input"
            ));
        }
        if spec.null_equals_null {
            return invalid("cannot match null keys".into());
        }
        let types =
            Both::from_fn(|side| spec.schemas[side].field(columns[side]).data_type().clone());
        // Floats are left out because their two zeros match, but do not sort as equal.
        let key = stored_type(&types[Side::Left]);
        let is_ordered = matches!(key, DataType::Utf8 | DataType::Binary)
            || key.is_primitive() && !key.is_floating() && !matches!(key, DataType::Interval(_));
        if !is_ordered {
            return invalid(format!("cannot look up keys of type {key}"));
        }
        Ok(Self { columns, types })
    }

    /// `keys` in the type of the column of `side`.
    pub fn for_index(&self, side: Side, keys: &ArrayRef) -> Result<ArrayRef> {
        Ok(cast(keys, &self.types[side])?)
    }
}

/// The different values of one or more `columns`, ascending, without nulls and in a stored type.
pub(super) fn distinct<'a>(columns: impl IntoIterator<Item = &'a ArrayRef>) -> Result<ArrayRef> {
    let columns: Vec<_> = columns.into_iter().map(plain).collect::<Result<_, _>>()?;
    let sorted = sort(&concat(&Vec::from_iter(columns.iter().map(AsRef::as_ref)))?, None)?;
    let keys = sorted.slice(sorted.null_count(), sorted.len() - sorted.null_count());
    let Some(pairs) = keys.len().checked_sub(1) else { return Ok(keys) };
    let differs = neq(&keys.slice(0, pairs), &keys.slice(1, pairs))?;
    let is_first = BooleanBuffer::collect_bool(keys.len(), |at| at == 0 || differs.value(at - 1));
    Ok(filter(&keys, &BooleanArray::new(is_first, None))?)
}
