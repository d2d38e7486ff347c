//! One term of an OR, and the ordinary join that finds its pairs.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::take;
use arrow::datatypes::DataType;

use super::widen;
use crate::condition::{Condition, Extent};
use crate::error::{Error, Result};
use crate::kernel::equal::retain_equal;
use crate::kernel::key::Form;
use crate::side::{Both, Side};
use crate::spec::{Algorithm, JoinSpec, Residual};

/// One way in which two rows can match: when everything that it requires holds. See
/// [`JoinBuilder::build_any_of`](crate::JoinBuilder::build_any_of).
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Alternative {
    keys: Vec<Key>,
    flags: Both<Vec<usize>>,
    conditions: Vec<Arc<dyn Condition>>,
    residual: Option<Residual>,
}

#[derive(Debug, Clone, Copy)]
struct Key {
    columns: Both<usize>,
    null_safe: bool,
}

impl Alternative {
    /// An alternative that requires nothing yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Requires left column `left` to equal right column `right`. A null matches nothing.
    pub fn on(mut self, left: usize, right: usize) -> Self {
        self.keys.push(Key { columns: Both([left, right]), null_safe: false });
        self
    }

    /// Like [`Self::on`], but a null matches a null.
    pub fn on_null_safe(mut self, left: usize, right: usize) -> Self {
        self.keys.push(Key { columns: Both([left, right]), null_safe: true });
        self
    }

    /// Requires a Boolean column of one input to be true. Other rows are not even stored for this
    /// alternative.
    pub fn flagged(mut self, side: Side, column: usize) -> Self {
        self.flags[side].push(column);
        self
    }

    /// Requires `condition`.
    pub fn condition(mut self, condition: impl Condition + 'static) -> Self {
        self.conditions.push(Arc::new(condition));
        self
    }

    /// A further condition on the pairs. It must give the same answer whenever it is asked about a
    /// pair.
    pub fn residual(mut self, residual: Residual) -> Self {
        self.residual = Some(residual);
        self
    }

    /// The join of the pairs that this alternative and `whole` accept, and none of the `earlier`
    /// alternatives does.
    pub(crate) fn branch(&self, whole: &JoinSpec, earlier: &[Self]) -> Result<BranchSpec> {
        let null_safe = whole.null_equals_null;
        let shared = whole.keys.iter().map(|&columns| Key { columns, null_safe });
        let keys: Vec<_> = self.keys.iter().copied().chain(shared).collect();
        self.check(whole)?;

        let mut join = widen::spec(whole)?;
        join.keys = keys.iter().map(|key| key.columns).collect();
        join.null_equals_null = keys.iter().any(|key| key.null_safe);
        join.conditions = [self.conditions.clone(), whole.conditions.clone()].concat();
        join.algorithm = Algorithm::ProgressiveSweep;
        if join.conditions.is_empty() {
            join.algorithm = Algorithm::ProgressiveHash;
            if keys.is_empty() {
                join.keys.push(Both::from_fn(|side| widen::constant_column(whole, side)));
            }
        }
        // A semi, anti or mark join returns no pairs, so it may find one twice.
        let earlier = earlier.iter().filter(|_| whole.join_type.tested().is_none());
        let tests = earlier.map(|other| not_all(other.tests())).chain(self.residual.clone());
        join.conditions.extend(tests.map(|test| Arc::new(PairTest(test)) as _));

        let plain = keys.iter().filter(|key| join.null_equals_null && !key.null_safe);
        let not_null = Both::from_fn(|side| plain.clone().map(|key| key.columns[side]).collect());
        Ok(BranchSpec { join, gate: Gate { flags: self.flags.clone(), not_null } })
    }

    /// Fails if it names a column that the inputs lack, or a flag that is not Boolean.
    fn check(&self, whole: &JoinSpec) -> Result<()> {
        for (side, column) in self.tests().iter().flat_map(|test| &test.columns) {
            whole.field(*side, *column)?;
        }
        for side in Side::BOTH {
            for &column in &self.flags[side] {
                let field = whole.field(side, column)?;
                let name = field.name();
                let data_type = field.data_type();
                if *data_type != DataType::Boolean {
                    let message = format!("the flag '{name}' is {data_type}, not Boolean");
                    return Err(Error::Invalid(message));
                }
            }
        }
        Ok(())
    }

    /// Everything that it requires, as tests of pairs.
    fn tests(&self) -> Vec<Residual> {
        let flag = |side, &column: &usize| {
            Residual::new([(side, column)], |columns, _| Ok(columns[0].as_boolean().clone()))
        };
        let flags = Side::BOTH
            .into_iter()
            .flat_map(|side| self.flags[side].iter().map(move |column| flag(side, column)));
        let conditions = self.conditions.iter().cloned().map(|condition| {
            Residual::new(condition.columns(), move |columns, n| condition.matches(columns, n))
        });
        let keys = self.keys.iter().map(|key| key.test());
        flags.chain(keys).chain(conditions).chain(self.residual.clone()).collect()
    }
}

impl Key {
    /// Compares the keys exactly as a join on them does.
    fn test(self) -> Residual {
        Residual::new(Side::BOTH.map(|side| (side, self.columns[side])), move |columns, pairs| {
            let form = Form::of(columns[0].data_type());
            let (left, right) = (form.canonical(&columns[0])?, form.canonical(&columns[1])?);
            let rows: Vec<_> = match left.nulls().filter(|_| !self.null_safe) {
                Some(nulls) => nulls.inner().set_indices_u32().collect(),
                None => (0..pairs as u32).collect(),
            };
            let mut equal = Both([rows.clone(), rows]);
            retain_equal(&left, &right, &mut equal);
            Ok(verdicts(pairs, &equal[Side::Left], true))
        })
    }
}

/// `verdict` for the `chosen` of so many `pairs`, and its opposite for the others.
fn verdicts(pairs: usize, chosen: &[u32], verdict: bool) -> BooleanArray {
    let mut all = vec![!verdict; pairs];
    chosen.iter().for_each(|&pair| all[pair as usize] = verdict);
    BooleanArray::new(BooleanBuffer::collect_bool(pairs, |pair| all[pair]), None)
}

/// Accepts the pairs that fail one of `tests`. Each test sees only what passed those before it.
fn not_all(tests: Vec<Residual>) -> Residual {
    let columns: Vec<_> = tests.iter().flat_map(|test| test.columns.clone()).collect();
    Residual::new(columns, move |mut columns, pairs| {
        let mut passing = UInt32Array::from_iter_values(0..pairs as u32);
        for test in &tests {
            if passing.is_empty() {
                break;
            }
            let own;
            (own, columns) = columns.split_at(test.columns.len());
            let narrow = |column: &ArrayRef| match passing.len() == pairs {
                true => Ok(Arc::clone(column)),
                false => take(column, &passing, None),
            };
            let own: Vec<_> = own.iter().map(narrow).collect::<Result<_, _>>()?;
            let passed = test.test(&own, passing.len())?;
            passing = UInt32Array::from_iter_values(passed.set_indices().map(|i| passing.value(i)));
        }
        Ok(verdicts(pairs, passing.values(), false))
    })
}

/// A filter as a condition that gives a sweep nothing to go by.
#[derive(Debug)]
struct PairTest(Residual);

impl Condition for PairTest {
    fn extents(&self, _: Side, _: &RecordBatch) -> Result<Vec<Extent>> {
        Ok(Vec::new())
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        self.0.columns.clone()
    }

    fn matches(&self, columns: &[ArrayRef], pairs: usize) -> Result<BooleanArray> {
        let passed = match pairs {
            0 => BooleanBuffer::new_unset(0),
            _ => self.0.test(columns, pairs)?,
        };
        Ok(BooleanArray::new(passed, None))
    }
}

/// The join that finds the pairs of one alternative.
#[derive(Debug)]
pub(crate) struct BranchSpec {
    pub join: JoinSpec,
    pub(super) gate: Gate,
}

/// What a row needs to match anything in a branch, beyond what the branch's join checks.
#[derive(Debug, Clone)]
pub(super) struct Gate {
    flags: Both<Vec<usize>>,
    /// Plain keys beside null-safe ones, since a join has one rule for the nulls of all its keys.
    not_null: Both<Vec<usize>>,
}

impl Gate {
    /// Which rows of `batch` have it, unless nothing is needed.
    pub fn test(&self, side: Side, batch: &RecordBatch) -> Option<NullBuffer> {
        let flags = &self.flags[side];
        let not_null = &self.not_null[side];
        let known = flags.iter().chain(not_null).map(|&index| batch.column(index).logical_nulls());
        let set = flags.iter().map(|&index| batch.column(index).as_boolean().values().clone());
        known
            .flatten()
            .map(NullBuffer::into_inner)
            .chain(set)
            .reduce(|a, b| &a & &b)
            .map(Into::into)
    }
}
