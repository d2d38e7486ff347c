//! `NOT IN` as an anti join of any algorithm, with SQL's rules for nulls around it.
//!
//! If the list is empty, every left row passes. Otherwise a left row with a null key never does,
//! and a null in the list rejects all rows. An anti join returns a row with a key only after its
//! right input has ended, and by then it is known whether that held a null.

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::compute::{filter_record_batch, is_not_null};
use datafusion::error::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::input::Input;
use crate::host::stream::BatchStream;

/// Whether the list has shown a null.
#[derive(Clone, Default)]
pub(super) struct NullInList(Arc<AtomicBool>);

impl NullInList {
    /// Waits for the first row of the list, and then makes `inputs` fit for a plain anti join.
    pub async fn watch([left, right]: &mut [Input; 2]) -> Result<Self> {
        let seen = Self::default();
        let keys = [left.keyed.keys[0], right.keyed.keys[0]];
        let Some(first) = first_rows(right.streams()?).await? else { return Ok(seen) };
        let rest = right.streams()?.remove(0);
        right.streams()?.push(stream::iter([Ok(first)]).chain(rest).boxed());

        for batches in right.streams()? {
            let flag = Arc::clone(&seen.0);
            let look = move |batch: &RecordBatch| {
                flag.fetch_or(batch.column(keys[1]).logical_null_count() > 0, SeqCst);
            };
            *batches = seen.cut_short(take(batches).inspect_ok(look).boxed());
        }
        for batches in left.streams()? {
            let with_keys = move |batch: Result<RecordBatch>| {
                let batch = batch?;
                Ok(filter_record_batch(&batch, &is_not_null(batch.column(keys[0]))?)?)
            };
            *batches = seen.cut_short(take(batches).map(with_keys).boxed());
        }
        Ok(seen)
    }

    /// `batches`, until the list has shown a null.
    pub fn cut_short(&self, batches: BatchStream) -> BatchStream {
        let flag = Arc::clone(&self.0);
        batches.take_while(move |batch| ready(batch.is_err() || !flag.load(SeqCst))).boxed()
    }
}

fn take(batches: &mut BatchStream) -> BatchStream {
    std::mem::replace(batches, stream::empty().boxed())
}

/// The first batch with rows from any of `streams`. Those that end meanwhile are removed.
async fn first_rows(streams: &mut Vec<BatchStream>) -> Result<Option<RecordBatch>> {
    std::future::poll_fn(|context| {
        let mut next = 0;
        while let Some(batches) = streams.get_mut(next) {
            match batches.poll_next_unpin(context)? {
                Poll::Ready(Some(batch)) if batch.num_rows() > 0 => {
                    return Poll::Ready(Ok(Some(batch)));
                }
                Poll::Ready(Some(_)) => {}
                Poll::Ready(None) => drop(streams.remove(next)),
                Poll::Pending => next += 1,
            }
        }
        if streams.is_empty() { Poll::Ready(Ok(None)) } else { Poll::Pending }
    })
    .await
}
