//! `zig-zag`: a leapfrog over the keys of two indexes, which fetches rows only for common keys.
//!
//! Each index has some of its next keys on offer, and the two lists are merged. The one that runs
//! out seeks to the other's next key, past everything between. The common keys of one merge are a
//! group. Groups cover ranges of keys that do not overlap, so every pair comes out once.

use std::cmp::Ordering;
use std::ops::Bound;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, Scalar, UInt64Array, make_comparator};
use arrow::compute::kernels::cmp::{gt_eq, lt_eq};
use arrow::compute::{SortOptions, and, filter_record_batch, take};
use futures::{Stream, StreamExt, stream};

use super::OrderedIndex;
use super::keys::{KeyColumns, distinct};
use crate::api::Join;
use crate::error::{Error, Result};
use crate::kernel::key::plain;
use crate::row::check_batch;
use crate::runtime::JoinStream;
use crate::side::{Both, Side};
use crate::spec::InputName;

/// The most keys to ask an index for.
const MOST_KEYS: usize = 256 << 10;

struct ZigZag {
    join: Join,
    keys: KeyColumns,
    indexes: Both<Arc<dyn OrderedIndex>>,
    /// The keys of each index that have been read and not passed, if there are any.
    offered: Both<Option<ArrayRef>>,
    /// The latest key with which a list ran out.
    passed: Option<ArrayRef>,
    /// It grows while the keys interleave, and starts again after a leap.
    wanted: usize,
}

/// The join of the rows of each group of common keys.
pub(super) fn joins(
    join: Join,
    keys: KeyColumns,
    indexes: Both<Arc<dyn OrderedIndex>>,
) -> impl Stream<Item = Result<JoinStream>> {
    let state = ZigZag { join, keys, indexes, offered: Both::default(), passed: None, wanted: 1 };
    stream::try_unfold(state, |mut state| async {
        while let Some(left) = state.offer(Side::Left).await?
            && let Some(right) = state.offer(Side::Right).await?
        {
            let common = state.merge(Both([left, right]))?;
            if !common.is_empty() {
                return Ok(Some((state.fetch(&common)?, state)));
            }
        }
        Ok(None)
    })
}

impl ZigZag {
    /// The next keys of `side` that the other index may have, unless there are none.
    async fn offer(&mut self, side: Side) -> Result<Option<ArrayRef>> {
        if self.offered[side].is_some() {
            return Ok(self.offered[side].clone());
        }
        let (start, least) = match (&self.offered[side.other()], &self.passed) {
            (Some(keys), _) => (Some(keys.slice(0, 1)), Ordering::Equal),
            (None, passed) => (passed.clone(), Ordering::Greater),
        };
        let bound = match &start {
            None => Bound::Unbounded,
            Some(key) if least.is_eq() => Bound::Included(self.keys.for_index(side, key)?),
            Some(key) => Bound::Excluded(self.keys.for_index(side, key)?),
        };
        let keys = self.indexes[side].keys_from(bound, self.wanted);
        let keys = distinct([&keys.await?])?;
        if keys.is_empty() {
            return Ok(None);
        }
        if let Some(start) = start
            && make_comparator(&keys, &start, SortOptions::default())?(0, 0) < least
        {
            return Err(Error::Invalid(format!("the {side} index gave a key before the start")));
        }
        self.offered[side] = Some(Arc::clone(&keys));
        Ok(Some(keys))
    }

    /// Passes the `offered` keys until one list runs out, and returns those that are in both.
    fn merge(&mut self, offered: Both<ArrayRef>) -> Result<ArrayRef> {
        let [left, right] = &offered.0;
        let compare = make_comparator(left, right, SortOptions::default())?;
        let mut l = 0;
        let mut r = 0;
        let mut common = Vec::new();
        while l < left.len() && r < right.len() {
            let order = compare(l, r);
            common.extend(order.is_eq().then_some(l as u64));
            l += usize::from(order.is_le());
            r += usize::from(order.is_ge());
        }
        self.wanted =
            if l > 0 && r > 0 { (2 * self.wanted.max(l.min(r))).min(MOST_KEYS) } else { 1 };
        for (side, at) in Side::BOTH.into_iter().zip([l, r]) {
            let keys = &offered[side];
            let rest = offered[side].len() - at;
            self.offered[side] = (rest > 0).then(|| keys.slice(at, rest));
            if rest == 0 {
                self.passed = Some(keys.slice(at - 1, 1));
            }
        }
        Ok(take(left, &UInt64Array::from(common), None)?)
    }

    fn fetch(&self, common: &ArrayRef) -> Result<JoinStream> {
        let lookup =
            |side| Ok::<_, Error>(self.indexes[side].lookup(self.keys.for_index(side, common)?));
        // Both lookups may bring rows of another group, which must not meet here.
        let [first, last] = [0, common.len() - 1].map(|at| Scalar::new(common.slice(at, 1)));
        let schema = Arc::clone(&self.join.spec.schemas.0[0]);
        let column = self.keys.columns.0[0];
        let errors = self.join.launch.resources.errors;
        let within_group = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            errors.apply(check_batch(InputName::Side(Side::Left), &schema, &batch))?;
            let keys = plain(batch.column(column))?;
            Ok(filter_record_batch(&batch, &and(&gt_eq(&keys, &first)?, &lt_eq(&keys, &last)?)?)?)
        };
        let left = lookup(Side::Left)?.map(within_group).boxed();
        self.join.join_parts(Both([left, lookup(Side::Right)?]))
    }
}
