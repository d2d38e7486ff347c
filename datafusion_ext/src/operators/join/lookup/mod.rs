//! `index-nested-loop` and `zig-zag` over Parquet tables. The core has the algorithms; this finds
//! the inputs that have an index, and opens it.

mod index;
mod parquet;

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Count;
use earlyjoin::{Algorithm, Join, OrderedIndex, Side};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt};

use self::index::ZoneIndex;
use self::parquet::ParquetIndex;
use super::keys::KeyedInput;
use super::spec::JoinSpec;
use crate::expr::types::orders_as_it_matches;
use crate::host::stream::{BatchStream, execute_merged, from_core, shared};
use crate::scan::parquet::ParquetScan;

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
        let input = join.input(side);
        let expression = join.keys(side)[key];
        let key_type = expression.data_type(&input.schema()).ok()?;
        let usable = join.null_equality == NullEquality::NullEqualsNothing
            && !join.returns_unmatched(side)
            && orders_as_it_matches(&key_type);
        let scan = ParquetScan::of(input).filter(|_| usable)?;
        Some(Self { side, key, key_type, column: scan.column(expression)?, scan })
    }

    /// The key to look up. The right input is tried first, since DataFusion puts the larger there.
    fn inner(join: &JoinSpec) -> Option<Self> {
        // Lookups for different batches find a row again, and only its key says if it is out.
        let key_decides = join.on.len() == 1 && join.filter.is_none();
        let may_repeat = |&side: &Side| !key_decides && is_returned_by_semi_join(join, side);
        let first_key = |side| (0..join.on.len()).find_map(|key| Self::of(join, side, key));
        [Side::Right, Side::Left].into_iter().filter(|side| !may_repeat(side)).find_map(first_key)
    }

    async fn open(
        self,
        keyed: &[KeyedInput; 2],
        bytes_read: &Count,
        context: &Arc<TaskContext>,
    ) -> Result<Arc<dyn OrderedIndex>> {
        let table = self.scan.open(bytes_read.clone(), Arc::clone(context)).await?;
        let zones = Arc::new(ZoneIndex::new(table, &self.column, &self.key_type)?);
        let keyed = keyed[self.side as usize].clone();
        Ok(Arc::new(ParquetIndex { zones, column: keyed.keys[self.key], keyed }))
    }
}

/// A semi join that returns the looked-up rows keeps its keys in memory, so it cannot run where that
/// `is_limited`.
pub(crate) fn can_run(join: &JoinSpec, is_limited: bool) -> bool {
    let fits = |inner: IndexedKey| !(is_limited && is_returned_by_semi_join(join, inner.side));
    !join.null_aware && IndexedKey::inner(join).is_some_and(fits)
}

fn is_returned_by_semi_join(join: &JoinSpec, side: Side) -> bool {
    matches!(
        (join.join_type, side),
        (JoinType::LeftSemi, Side::Left) | (JoinType::RightSemi, Side::Right)
    )
}

/// Runs `core`, which describes `join` over the `keyed` inputs. Where the outer input has no index
/// or cannot skip rows, `zig-zag` has only the other to skip in, and does so by lookups.
pub(super) fn start(
    join: &JoinSpec,
    algorithm: Algorithm,
    core: Join,
    keyed: [KeyedInput; 2],
    bytes_read: &Count,
    context: &Arc<TaskContext>,
) -> Result<BoxFuture<'static, Result<Vec<BatchStream>>>> {
    let inner = IndexedKey::inner(join).ok_or_else(|| {
        internal_datafusion_err!("no input of {algorithm} is a Parquet table any more")
    })?;
    let side = inner.side;
    let outer_plan = Arc::clone(join.input(inner.side.other()));
    let outer = IndexedKey::of(join, side.other(), inner.key);
    let outer = outer.filter(|_| algorithm == Algorithm::ZigZag);
    let bytes_read = bytes_read.clone();
    let context = Arc::clone(context);
    let start = async move {
        let inner = inner.open(&keyed, &bytes_read, &context).await?;
        let batches = match outer {
            Some(outer) => {
                let outer = outer.open(&keyed, &bytes_read, &context).await?;
                let (left, right) =
                    if side == Side::Left { (inner, outer) } else { (outer, inner) };
                core.zig_zag(left, right)
            }
            None => {
                let outer =
                    keyed[side.other() as usize].adapt(execute_merged(&outer_plan, &context)?);
                core.index_nested_loop(side, inner, outer.map_err(shared))
            }
        };
        Ok(vec![batches.map_err(from_core)?.map_err(from_core).boxed()])
    };
    Ok(start.boxed())
}
