//! The values of one key column of an input that has ended, as a filter for the other input.
//!
//! It compares values as the join does, so it never rejects a row that could match.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{DataType, UInt64Type};

use crate::error::Result;
use crate::kernel::key::{self, Form};
use crate::kernel::key_set::KeySet;

/// Collects the values of a key column as they arrive.
pub struct KeyFilterBuilder {
    form: Form,
    most_bytes: usize,
    /// The keys themselves, while they fit. Knowing all of them gives the best set.
    listed: Vec<ScalarBuffer<u64>>,
    /// Takes over from the list.
    overflow: Option<KeySet>,
    count: usize,
    has_nulls: bool,
}

impl KeyFilterBuilder {
    /// A builder that holds at most twice `most_bytes`, for a filter of at most `most_bytes`.
    pub fn new(data_type: &DataType, most_bytes: usize) -> Self {
        let form = Form::of(data_type);
        let listed = Vec::new();
        Self { form, most_bytes, listed, overflow: None, count: 0, has_nulls: false }
    }

    /// Adds the values of `column`.
    pub fn add(&mut self, column: &ArrayRef) -> Result<()> {
        if self.is_saturated() {
            return Ok(());
        }
        let (mut keys, nulls) = normalise(self.form, column)?;
        if let Some(nulls) = nulls {
            self.has_nulls = true;
            keys = nulls.valid_indices().map(|row| keys[row]).collect();
        }
        self.count += keys.len();
        self.listed.push(keys);
        if 8 * self.count > self.most_bytes {
            let set = self.overflow.get_or_insert_with(|| KeySet::bloom(self.most_bytes));
            self.listed.drain(..).for_each(|keys| set.insert(&keys));
        }
        Ok(())
    }

    fn is_saturated(&self) -> bool {
        self.overflow.as_ref().is_some_and(|set| set.is_saturated_by(self.count))
    }

    /// The filter, unless there were too many values for one that removes anything.
    pub fn finish(self, null_equals_null: bool) -> Option<KeyFilter> {
        if self.is_saturated() {
            return None;
        }
        let set = self.overflow.unwrap_or_else(|| KeySet::of(&self.listed, self.most_bytes));
        Some(KeyFilter { form: self.form, set, passes_nulls: null_equals_null && self.has_nulls })
    }
}

/// Tells which rows of the other input may have a match.
pub struct KeyFilter {
    form: Form,
    set: KeySet,
    passes_nulls: bool,
}

impl KeyFilter {
    /// Which values of `column` may match. It has the type of the key, in any encoding.
    pub fn test(&self, column: &ArrayRef) -> Result<BooleanBuffer> {
        let (keys, nulls) = normalise(self.form, column)?;
        let passed = self.set.test(&keys);
        Ok(match nulls {
            None => passed,
            Some(nulls) if self.passes_nulls => &passed | &!nulls.inner(),
            Some(nulls) => &passed & nulls.inner(),
        })
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        self.set.bytes()
    }
}

/// The normalised key of each value, and the nulls if there are any.
fn normalise(form: Form, column: &ArrayRef) -> Result<(ScalarBuffer<u64>, Option<NullBuffer>)> {
    let canonical = form.canonical(column)?;
    let keys = match form {
        Form::Word(_) => canonical.as_primitive::<UInt64Type>().values().clone(),
        _ => key::hash(std::slice::from_ref(&canonical), column.len()),
    };
    Ok((keys, canonical.nulls().filter(|nulls| nulls.null_count() > 0).cloned()))
}
