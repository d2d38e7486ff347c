//! `index-nested-loop`: looks up the keys of the outer input's batches as they arrive.
//!
//! Each outer row is in one group, and meets there every indexed row with its key. So every pair
//! comes out once, and an outer row that is unmatched in its group is unmatched for good. Nothing
//! is kept from one group to the next, except by a semi join that returns the indexed rows. That
//! looks each key up only once, so that its rows come out once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::row::{RowConverter, SortField};
use futures::future::{Either, select};
use futures::stream::{self, Fuse};
use futures::{Stream, StreamExt, TryStreamExt};
use futures_timer::Delay;

use super::keys::{KeyColumns, distinct};
use super::{Batches, OrderedIndex};
use crate::api::Join;
use crate::error::{Error, Result};
use crate::kernel::key::plain;
use crate::memory::{Budget, Reservation, size_text};
use crate::row::check_batch;
use crate::runtime::JoinStream;
use crate::side::{Both, Side};
use crate::spec::InputName;

/// The most bytes of outer batches that share a lookup, if the memory limit is 8 times as much.
const GROUP_BYTES: usize = 64 << 20;
/// A group is closed when no batch has come for this long.
const PAUSE: Duration = Duration::from_millis(3);
/// What the set of keys takes for a key, beside its bytes.
const KEY_OVERHEAD: usize = 56;

struct NestedLoop {
    join: Join,
    keys: KeyColumns,
    indexed: Side,
    index: Arc<dyn OrderedIndex>,
    outer: Fuse<Batches>,
    budget: Arc<Budget>,
    last_lookup: Option<Instant>,
    /// The keys that have been looked up, if none may be again, and their memory.
    seen: Option<(std::collections::HashSet<Box<[u8]>>, Reservation)>,
}

/// The join of each group of outer batches with the rows that its keys find.
pub(super) fn joins(
    join: Join,
    keys: KeyColumns,
    indexed: Side,
    index: Arc<dyn OrderedIndex>,
    outer: Batches,
) -> Result<impl Stream<Item = Result<JoinStream>>> {
    let spec = &join.spec;
    let resources = &join.launch.resources;
    let returns_indexed_once = spec.join_type.tested() == Some(indexed);
    let key_decides = spec.keys.len() == 1 && spec.conditions.is_empty() && spec.residual.is_none();
    if returns_indexed_once && !key_decides {
        let problem = "a semi join that returns indexed rows takes one key and no other condition";
        return Err(Error::Invalid(problem.into()));
    }
    let budget = Budget::new(Arc::clone(&resources.pool), resources.metrics.clone());
    let seen = returns_indexed_once.then(|| (Default::default(), budget.reservation()));
    let outer = outer.fuse();
    let state = NestedLoop { join, keys, indexed, index, outer, budget, last_lookup: None, seen };
    Ok(stream::try_unfold(state, |mut state| async {
        let group = state.next_group().await?;
        Ok(if group.is_empty() { None } else { Some((state.look_up(group)?, state)) })
    }))
}

impl NestedLoop {
    /// The next batch, and those that follow it within the time that the last lookup took. So a
    /// slow index gets few large lookups, and no row waits more than twice as long as it must.
    async fn next_group(&mut self) -> Result<Vec<RecordBatch>> {
        let patience = self.last_lookup.map_or(Duration::ZERO, |began| began.elapsed());
        let mut group = Vec::from_iter(self.outer.try_next().await?);
        let began = Instant::now();
        let most = GROUP_BYTES.min(self.budget.limit() / 8);
        let mut bytes = 0;
        while let Some(last) = group.last() {
            bytes += last.get_array_memory_size();
            if bytes >= most || began.elapsed() >= patience {
                break;
            }
            match select(self.outer.next(), Delay::new(PAUSE)).await {
                Either::Left((Some(batch), _)) => group.push(batch?),
                _ => break,
            }
        }
        Ok(group)
    }

    fn look_up(&mut self, mut group: Vec<RecordBatch>) -> Result<JoinStream> {
        self.last_lookup = Some(Instant::now());
        let outer = self.indexed.other();
        for batch in &mut group {
            let checked =
                check_batch(InputName::Side(outer), &self.join.spec.schemas[outer], batch);
            self.join.launch.resources.errors.apply(checked)?;
            self.keep_new_keys(batch)?;
        }
        let keys = distinct(group.iter().map(|batch| batch.column(self.keys.columns[outer])))?;
        let found = match keys.is_empty() {
            true => stream::empty().boxed(),
            false => self.index.lookup(self.keys.for_index(self.indexed, &keys)?),
        };
        self.join.join_parts(Both::with(self.indexed, found, stream::iter(group).map(Ok).boxed()))
    }

    /// If no key may be looked up twice, leaves in `batch` only the first row of each new key.
    fn keep_new_keys(&mut self, batch: &mut RecordBatch) -> Result<()> {
        let Some((seen, memory)) = &mut self.seen else { return Ok(()) };
        let keys = plain(batch.column(self.keys.columns[self.indexed.other()]))?;
        let converter = RowConverter::new(vec![SortField::new(keys.data_type().clone())])?;
        let keys = converter.convert_columns(&[keys])?;
        let mut bytes = memory.bytes();
        let is_new = keys.iter().map(|key| {
            let is_new = !seen.contains(key.data()) && seen.insert(key.data().into());
            bytes += usize::from(is_new) * (KEY_OVERHEAD + key.data().len());
            is_new
        });
        *batch = filter_record_batch(batch, &BooleanArray::from(Vec::from_iter(is_new)))?;
        if bytes > self.budget.limit() / 2 || !memory.try_resize(bytes) {
            return Err(Error::Memory(format!(
                "index-nested-loop cannot keep {} of keys for a semi join; use zig-zag or progressive-hash",
                size_text(bytes)
            )));
        }
        Ok(())
    }
}
