//! Confirms that candidates whose key hashes are equal also have equal keys.

use arrow::array::{Array, AsArray};
use arrow::datatypes::UInt64Type;

use super::pairs::Pairs;
use super::strings::{INLINE, Packed, Tailed, views_of, with_strings};

/// Keeps the pairs whose values in two canonical key columns are equal, or both null.
pub fn retain_equal(left: &dyn Array, right: &dyn Array, pairs: &mut Pairs) {
    if let Some((a, b)) = views_of(left).zip(views_of(right)) {
        // A view is the whole of a short string, and starts with the length and prefix of a long one.
        return retain(left, right, pairs, |l, r| match (a.views()[l], b.views()[r]) {
            (short, other) if short as u32 <= INLINE => short == other,
            (long, other) => long as u64 == other as u64 && a.value(l) == b.value(r),
        });
    }
    if let Some((a, b)) = Packed::of(left).zip(Packed::of(right)) {
        return retain(
            left,
            right,
            pairs,
            #[inline(always)]
            |l, r| Tailed::of_packed(a, l).equals(Tailed::of_packed(b, r)),
        );
    }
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

#[cfg(test)]
mod tests {
    use arrow::array::{StringArray, StringViewArray, UInt64Array};

    use super::*;
    use crate::side::Both;

    fn equal_pairs(left: &dyn Array, right: &dyn Array) -> [Vec<u32>; 2] {
        let mut pairs = Both([vec![0, 0, 1, 1, 2], vec![0, 1, 1, 2, 2]]);
        retain_equal(left, right, &mut pairs);
        pairs.0
    }

    #[test]
    fn a_null_equals_only_a_null() {
        let words = UInt64Array::from(vec![Some(0), None, Some(0)]);
        assert_eq!(equal_pairs(&words, &words), [[0, 1, 2], [0, 1, 2]]);
    }

    #[test]
    fn views_compare_with_packed_strings() {
        let views = StringViewArray::from(vec!["longer than twelve bytes", "b", "c"]);
        let packed = StringArray::from(vec!["longer than twelve bytes", "x", "b"]);
        assert_eq!(equal_pairs(&views, &packed), [[0, 1], [0, 2]]);
    }
}
