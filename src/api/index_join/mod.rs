//! Joins that read only what an ordered index points to.
//!
//! Both algorithms work a group of keys at a time. They fetch the rows of those keys, and run the
//! described [`Join`] on just these rows, so join types, filters and spilling are as in any other.

mod keys;
mod nested_loop;
mod zig_zag;

use std::ops::Bound;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};

use self::keys::KeyColumns;
use super::Join;
use crate::error::{Error, Result};
use crate::runtime::{BoxError, JoinStream};
use crate::side::{Both, Side};

type Batches = BoxStream<'static, Result<RecordBatch>>;

/// An input whose rows can be found by one of its key columns, such as a B-tree or a sorted file.
///
/// Keys are integers, decimals, dates, times, timestamps, strings or binary values. They have the
/// type of that column, and are ordered as Arrow sorts them.
pub trait OrderedIndex: Send + Sync {
    /// The position of the indexed column in the input's schema.
    fn key_column(&self) -> usize;

    /// The rows that have one of `keys`, each once. Other rows may come too, such as the rest of a
    /// page. The keys ascend, and none is null or repeated.
    fn lookup(&self, keys: ArrayRef) -> BoxStream<'static, Result<RecordBatch>>;

    /// All keys from `start`, which holds a single value, up to a key of the index's own choice.
    /// About `wanted` keys are of use. They may repeat, and be in any order. There is at least one
    /// unless no key is left.
    fn keys_from(
        &self,
        start: Bound<ArrayRef>,
        wanted: usize,
    ) -> BoxFuture<'static, Result<ArrayRef>>;
}

impl Join {
    /// Runs the join as `index-nested-loop`, on the current Tokio runtime. The input on `side` is
    /// `index`, and the other one is `outer`.
    ///
    /// The keys of each outer batch are looked up as it arrives, and its result comes out before
    /// more is read. Batches that arrive during a lookup share the next one. The join must not
    /// return the unmatched rows of `index`. A semi join that returns the rows of `index` must have
    /// one key and no other condition, and keeps the keys that it has looked up in memory.
    pub fn index_nested_loop<S, E>(
        self,
        side: Side,
        index: Arc<dyn OrderedIndex>,
        outer: S,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>>
    where
        S: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        self.refuse_time()?;
        let keys = KeyColumns::new(&self.spec, &[(side, index.key_column())])?;
        let outer = outer.map_err(Error::external).boxed();
        Ok(in_turn(nested_loop::joins(self, keys, side, index, outer)?))
    }

    /// Runs the join as `zig-zag`, on the current Tokio runtime. Each index skips ahead to the next
    /// key of the other, and only the rows of keys that both have are fetched. It takes inner and
    /// semi joins.
    pub fn zig_zag(
        self,
        left: Arc<dyn OrderedIndex>,
        right: Arc<dyn OrderedIndex>,
    ) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        self.refuse_time()?;
        let indexes = Both([left, right]);
        let indexed = Side::BOTH.map(|side| (side, indexes[side].key_column()));
        let keys = KeyColumns::new(&self.spec, &indexed)?;
        Ok(in_turn(zig_zag::joins(self, keys, indexes)))
    }

    fn refuse_time(&self) -> Result<()> {
        match self.timed {
            Some(_) => Err(Error::Invalid("an index join takes no ASOF or event time".into())),
            None => Ok(()),
        }
    }

    /// Runs this join on a part of each input. All parts count in the same metrics.
    fn join_parts(&self, parts: Both<Batches>) -> Result<JoinStream> {
        let mut join = Self { spec: self.spec.clone(), launch: self.launch.clone(), timed: None };
        join.spec.expected_rows = Both::default();
        let [left, right] = parts.0;
        join.stream(left, right)
    }
}

/// The rows of one join after another, up to the first error.
fn in_turn(joins: impl Stream<Item = Result<JoinStream>> + Send + 'static) -> Batches {
    // The runtime wraps the error of an input, and here that is one of our own already.
    let unwrap = |error: Error| match &error {
        Error::External(cause) => cause.downcast_ref::<Error>().cloned().unwrap_or(error),
        _ => error,
    };
    let batches = joins.try_flatten().map_err(unwrap).boxed();
    let next = |batches: Option<Batches>| async {
        let mut batches = batches?;
        let batch = batches.next().await?;
        let rest = batch.is_ok().then_some(batches);
        Some((batch, rest))
    };
    futures::stream::unfold(Some(batches), next).boxed()
}
