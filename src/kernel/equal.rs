//! Confirms that candidates with equal hashed normalised keys have equal keys.

use arrow::array::{Array, AsArray};
use arrow::datatypes::UInt64Type;

use super::pairs::Pairs;
use super::strings::with_strings;

/// Keeps the pairs whose values in two canonical key columns are equal, or both null.
pub fn retain_equal(left: &dyn Array, right: &dyn Array, pairs: &mut Pairs) {
    with_strings!(
        left,
        |a| with_strings!(
            right,
            |b| retain(left, right, pairs, |l, r| a(l) == b(r)),
            unreachable!("both key columns have one form")
        ),
        {
            let a = left.as_primitive::<UInt64Type>().values();
            let b = right.as_primitive::<UInt64Type>().values();
            retain(left, right, pairs, |l, r| a[l] == b[r]);
        }
    )
}

fn retain(
    left: &dyn Array,
    right: &dyn Array,
    pairs: &mut Pairs,
    same: impl Fn(usize, usize) -> bool,
) {
    let (left, right) = (left.nulls(), right.nulls());
    if left.is_none() && right.is_none() {
        return pairs.retain(same);
    }
    pairs.retain(|l, r| {
        match (
            left.is_some_and(|nulls| nulls.is_null(l)),
            right.is_some_and(|nulls| nulls.is_null(r)),
        ) {
            (false, false) => same(l, r),
            (a, b) => a && b,
        }
    });
}
