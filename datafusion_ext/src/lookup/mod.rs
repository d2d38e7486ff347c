//! `index-nested-loop` and `zig-zag`: joins that read only what a Parquet table's index points to.
//!
//! Each batch of the outer input looks its keys up, and the pages that may hold them are fetched
//! unless they have been before. The inner input is just those pages, each once, so every match is
//! found once. `zig-zag` also skips the outer table: its pages and the inner ones leapfrog in key
//! order, which passes over most of both when they are sorted and overlap little.

mod index;

use std::sync::Arc;

use datafusion::common::{NullEquality, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use earlyjoin::Algorithm;
use futures::channel::mpsc::unbounded;
use futures::{StreamExt, TryStreamExt, stream};

use self::index::Index;
use crate::exec::Description;
use crate::exec::keyed::{Keyed, merged, orders_as_it_matches};
use crate::exec::launch::Input;
use crate::scan::{ParquetScan, Span};

/// The outer table of a zig-zag join is read about this many rows at a time.
const STRIDE_ROWS: usize = 1 << 16;

/// The table behind an input and the column of one key, if the join may skip rows of that input.
fn indexed(join: &Description, input: usize, key: usize) -> Option<(ParquetScan, String)> {
    let key = if input == 0 { &join.on[key].0 } else { &join.on[key].1 };
    let usable = join.null_equality == NullEquality::NullEqualsNothing
        && !join.returns_unmatched(input)
        && orders_as_it_matches(&key.data_type(&join.inputs[input].schema()).ok()?);
    let scan = ParquetScan::of(&join.inputs[input]).filter(|_| usable)?;
    scan.column(key).map(|column| (scan, column))
}

/// The inner input and the key to look up. DataFusion has put the larger input on the right.
fn choose(join: &Description) -> Option<(usize, usize, (ParquetScan, String))> {
    let mut choices =
        [1, 0].into_iter().flat_map(|input| (0..join.on.len()).map(move |key| (input, key)));
    choices.find_map(|(input, key)| Some((input, key, indexed(join, input, key)?)))
}

pub(crate) fn can_run(join: &Description) -> bool {
    choose(join).is_some()
}

/// The zones of `outer` that overlap one of `inner`, in key order. Each side skips to the other.
fn leapfrog(outer: &Index, inner: &Index) -> Vec<Vec<Span>> {
    let (mut strides, mut rows, mut next) = (vec![Vec::new()], 0, 0);
    while let Some(zone) = outer.zones.get(next)
        && let Some(partner) = inner.zones.get(inner.seek(&zone.least))
    {
        if partner.least > zone.greatest {
            next = outer.seek(&partner.least).max(next + 1);
            continue;
        }
        if rows >= STRIDE_ROWS {
            strides.push(Vec::new());
            rows = 0;
        }
        strides.last_mut().expect("it starts with one").push(zone.span.clone());
        (rows, next) = (rows + zone.span.rows.len(), next + 1);
    }
    strides
}

/// The left and the right input of the join, with their keys.
pub(crate) fn inputs(
    join: &Description,
    algorithm: Algorithm,
    keyed: &[Keyed; 2],
    bytes_read: &Count,
    context: &Arc<TaskContext>,
) -> Result<[Input; 2]> {
    let (inner, key, (scan, column)) = choose(join).ok_or_else(|| {
        internal_datafusion_err!("no input of {algorithm} is a Parquet table any more")
    })?;
    let outer = 1 - inner;
    let outer_table = indexed(join, outer, key).filter(|_| algorithm == Algorithm::ZigZag);
    let (outer_plan, outer_keyed, key_column) =
        (Arc::clone(&join.inputs[outer]), keyed[outer].clone(), keyed[outer].keys[key]);
    let key_type = keyed[inner].schema.field(keyed[inner].keys[key]).data_type().clone();
    let (bytes_read, context, (sender, fetches)) =
        (bytes_read.clone(), Arc::clone(context), unbounded());

    let start = async move {
        let index = Index::new(
            scan.open(bytes_read.clone(), Arc::clone(&context)).await?,
            &column,
            &key_type,
        )?;
        let batches = match outer_table {
            None => merged(&outer_plan, &context)?,
            Some((scan, column)) => {
                let own = Index::new(scan.open(bytes_read, context).await?, &column, &key_type)?;
                stream::iter(leapfrog(&own, &index))
                    .map(move |spans| own.table.read(spans))
                    .try_flatten()
                    .boxed()
            }
        };
        let state = (outer_keyed.adapt(batches), index, sender, key_type);
        Ok::<_, datafusion::error::DataFusionError>(stream::try_unfold(
            state,
            move |(mut batches, mut index, sender, key_type)| async move {
                let Some(batch) = batches.try_next().await? else { return Ok(None) };
                let spans = index
                    .look_up(&datafusion::arrow::compute::cast(
                        batch.column(key_column),
                        &key_type,
                    )?)
                    .await?;
                if !spans.is_empty() {
                    // The receiver is gone only when the join needs no more rows.
                    let _ = sender.unbounded_send((Arc::clone(&index.table), spans));
                }
                Ok(Some((batch, (batches, index, sender, key_type))))
            },
        ))
    };
    let fetch = |waiting: Vec<(Arc<crate::scan::OpenTable>, Vec<Span>)>| {
        waiting[0].0.read(waiting.iter().flat_map(|(_, spans)| spans.iter().cloned()).collect())
    };
    let mut inputs = [
        stream::once(start).try_flatten().boxed(),
        keyed[inner].adapt(fetches.ready_chunks(1024).map(fetch).try_flatten().boxed()),
    ];
    inputs.rotate_left(outer);
    Ok(inputs)
}
