//! `index-nested-loop` and `zig-zag`: joins that read only what a Parquet table's index points to.
//!
//! Each batch of the outer input looks its keys up, and the pages that may hold them are fetched
//! unless they have been before. The inner input is just those pages, each once, so every match is
//! found once. `zig-zag` also skips the outer table: its pages and the inner ones leapfrog in key
//! order, which passes over most of both when they are sorted and overlap little.

mod index;

use std::sync::Arc;

use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{NullEquality, internal_datafusion_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::metrics::Count;
use earlyjoin::{Algorithm, Side};
use futures::channel::mpsc::unbounded;
use futures::{StreamExt, TryStreamExt, stream};

use self::index::ZoneIndex;
use crate::exec::JoinSpec;
use crate::exec::keys::orders_as_it_matches;
use crate::exec::stream::{BatchStream, execute_merged};
use crate::scan::{OpenTable, ParquetScan, RowRange};

/// The outer table of a zig-zag join is read about this many rows at a time.
const STRIDE_ROWS: usize = 1 << 16;

/// An input of a join that is a Parquet table, and a key of it that the table's index covers.
struct IndexedKey {
    side: Side,
    /// The position of the key among those of the join.
    key: usize,
    key_type: DataType,
    scan: ParquetScan,
    /// The name of the key's column in the files.
    column: String,
}

impl IndexedKey {
    /// `None` unless the join may skip the rows of `side` that match nothing on this key.
    fn of(join: &JoinSpec, side: Side, key: usize) -> Option<Self> {
        let (input, expression) = (join.input(side), join.keys(side)[key]);
        let key_type = expression.data_type(&input.schema()).ok()?;
        let usable = join.null_equality == NullEquality::NullEqualsNothing
            && !join.returns_unmatched(side)
            && orders_as_it_matches(&key_type)
            // The other key is evaluated twice: for the lookup, and for the join.
            && !is_volatile(join.keys(side.other())[key]);
        let scan = ParquetScan::of(input).filter(|_| usable)?;
        Some(Self { side, key, key_type, column: scan.column(expression)?, scan })
    }

    /// The key to look up. The right input is tried first, since DataFusion puts the larger there.
    fn inner(join: &JoinSpec) -> Option<Self> {
        let first_key = |side| (0..join.on.len()).find_map(|key| Self::of(join, side, key));
        first_key(Side::Right).or_else(|| first_key(Side::Left))
    }

    /// Reads the index, with its bounds cast to `key_type`.
    async fn open(
        self,
        key_type: &DataType,
        bytes_read: &Count,
        context: &Arc<TaskContext>,
    ) -> Result<ZoneIndex> {
        let table = self.scan.open(bytes_read.clone(), Arc::clone(context)).await?;
        ZoneIndex::new(table, &self.column, key_type)
    }
}

/// Rows of the inner table that a batch of the outer input may match.
struct Fetch {
    table: Arc<OpenTable>,
    ranges: Vec<RowRange>,
}

pub(crate) fn can_run(join: &JoinSpec) -> bool {
    !join.null_aware && IndexedKey::inner(join).is_some()
}

/// The zones of `outer` that overlap a zone of `inner`, in key order and in strides of about
/// `STRIDE_ROWS` rows. Each index in turn skips ahead to the next key of the other.
fn leapfrog(outer: &ZoneIndex, inner: &ZoneIndex) -> Vec<Vec<RowRange>> {
    let (mut strides, mut rows, mut next) = (vec![Vec::new()], 0, 0);
    while let Some(zone) = outer.zones.get(next)
        && let Some(partner) = inner.zones.get(inner.seek(&zone.min))
    {
        if partner.min > zone.max {
            next = outer.seek(&partner.min).max(next + 1);
            continue;
        }
        if rows >= STRIDE_ROWS {
            strides.push(Vec::new());
            rows = 0;
        }
        strides.last_mut().expect("it starts with one").push(zone.range.clone());
        (rows, next) = (rows + zone.range.rows.len(), next + 1);
    }
    strides
}

/// The left and the right input of the join, without the rows that the indexes rule out.
pub(crate) fn inputs(
    join: &JoinSpec,
    algorithm: Algorithm,
    bytes_read: &Count,
    context: &Arc<TaskContext>,
) -> Result<[BatchStream; 2]> {
    let inner = IndexedKey::inner(join).ok_or_else(|| {
        internal_datafusion_err!("no input of {algorithm} is a Parquet table any more")
    })?;
    let outer_side = inner.side.other();
    let outer = IndexedKey::of(join, outer_side, inner.key);
    let outer = outer.filter(|_| algorithm == Algorithm::ZigZag);
    let outer_plan = Arc::clone(join.input(outer_side));
    let outer_key = Arc::clone(join.keys(outer_side)[inner.key]);
    let (bytes_read, context) = (bytes_read.clone(), Arc::clone(context));
    let (sender, fetches) = unbounded();

    let read_outer = async move {
        let key_type = inner.key_type.clone();
        let index = inner.open(&key_type, &bytes_read, &context).await?;
        let batches = match outer {
            None => execute_merged(&outer_plan, &context)?,
            Some(outer) => {
                let outer = outer.open(&key_type, &bytes_read, &context).await?;
                stream::iter(leapfrog(&outer, &index))
                    .map(move |ranges| outer.table.read(ranges))
                    .try_flatten()
                    .boxed()
            }
        };
        Ok::<_, DataFusionError>(stream::try_unfold(
            (batches, index),
            move |(mut batches, mut index)| {
                let (key, key_type, sender) =
                    (Arc::clone(&outer_key), key_type.clone(), sender.clone());
                async move {
                    let Some(batch) = batches.try_next().await? else { return Ok(None) };
                    let keys = key.evaluate(&batch)?.into_array(batch.num_rows())?;
                    let ranges = index.look_up(&cast(&keys, &key_type)?).await?;
                    if !ranges.is_empty() {
                        // The receiver is gone only when the join needs no more rows.
                        let _ = sender
                            .unbounded_send(Fetch { table: Arc::clone(&index.table), ranges });
                    }
                    Ok(Some((batch, (batches, index))))
                }
            },
        ))
    };
    let read_inner = |waiting: Vec<Fetch>| {
        let table = Arc::clone(&waiting[0].table);
        table.read(waiting.into_iter().flat_map(|fetch| fetch.ranges).collect())
    };
    let outer = stream::once(read_outer).try_flatten().boxed();
    let inner = fetches.ready_chunks(1024).map(read_inner).try_flatten().boxed();
    Ok(if outer_side == Side::Left { [outer, inner] } else { [inner, outer] })
}
