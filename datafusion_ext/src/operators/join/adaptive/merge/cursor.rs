//! Reads one input of a merge slice by slice, and carries the rows of later slices.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Datum, RecordBatch};
use datafusion::arrow::compute::kernels::cmp;
use datafusion::arrow::compute::{filter_record_batch, not, prep_null_mask_filter};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{ScalarValue, exec_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use earlyjoin::Side;
use earlyjoin::internals::{Buffered, PipelinedJoin};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::slices::Slices;
use crate::host::stream::{BatchStream, from_core};
use crate::operators::join::keys::KeyedInput;
use crate::operators::join::run::JoinRun;
use crate::scan::filtered::zones::ZonedScan;

pub(super) struct SlicedInput {
    side: Side,
    scan: ZonedScan,
    keyed: KeyedInput,
    /// The column of the key.
    key: usize,
    slices: Arc<Slices>,
    join: Arc<PipelinedJoin>,
    context: Arc<TaskContext>,
}

impl SlicedInput {
    pub fn new(
        run: &JoinRun,
        side: Side,
        scan: ZonedScan,
        key: usize,
        slices: Arc<Slices>,
        join: Arc<PipelinedJoin>,
    ) -> Self {
        let keyed = run.keyed[side as usize].clone();
        let context = Arc::clone(&run.context);
        Self { side, scan, key: keyed.keys[key], keyed, slices, join, context }
    }

    /// The rows of zone `number` that belong to the slices from `slice` on.
    fn read_zone(self: &Arc<Self>, number: usize, slice: usize) -> BatchStream {
        let input = Arc::clone(self);
        let batches =
            self.scan.read(&self.slices.zones[self.side as usize][number].0, &self.context);
        let own_rows = move |batch: Result<RecordBatch>| {
            let (zone, reach) = &input.slices.zones[input.side as usize][number];
            let batch = input.keyed.append(batch?)?;
            let keys = batch.column(input.key);
            let is_inside = match &zone.bounds {
                Some([least, greatest]) => {
                    !compare(keys, cmp::lt, least)?.has_true()
                        && !compare(keys, cmp::gt, greatest)?.has_true()
                }
                None => keys.logical_null_count() == keys.len(),
            };
            if !is_inside {
                let path = zone.file.path();
                return exec_err!("{path} is damaged: a join key is outside its statistics");
            }
            match input.slices.cut_before(slice).filter(|_| *reach.start() < slice) {
                Some(cut) => Ok(filter_record_batch(&batch, &compare(keys, cmp::gt_eq, cut)?)?),
                None => Ok(batch),
            }
        };
        batches.map(own_rows).boxed()
    }
}

/// How each key compares with `value`. It is false for a null.
fn compare(
    keys: &ArrayRef,
    operator: fn(&dyn Datum, &dyn Datum) -> Result<BooleanArray, ArrowError>,
    value: &ScalarValue,
) -> Result<BooleanArray> {
    let verdicts = operator(keys, &value.to_scalar()?)?;
    Ok(if keys.nulls().is_some() { prep_null_mask_filter(&verdicts) } else { verdicts })
}

/// One input within one span.
pub(super) struct Cursor {
    input: Arc<SlicedInput>,
    span: Range<usize>,
    carried: Arc<Mutex<Vec<Buffered>>>,
}

impl Cursor {
    pub fn new(input: &Arc<SlicedInput>, span: Range<usize>) -> Self {
        Self { input: Arc::clone(input), span, carried: Arc::default() }
    }

    /// The rows of `slice`, in batches that are not empty. Those of the slice before must have been
    /// read to their end.
    pub fn read(&self, slice: usize) -> BatchStream {
        let zones = &self.input.slices.zones[self.input.side as usize];
        let begun = |slice: usize| zones.partition_point(|(_, reach)| *reach.start() < slice);
        let first = if slice == self.span.start { 0 } else { begun(slice) };
        let opened = (first..begun(slice + 1)).filter(|&number| *zones[number].1.end() >= slice);
        let input = Arc::clone(&self.input);
        let new = stream::iter(opened.collect::<Vec<_>>())
            .flat_map(move |number| input.read_zone(number, slice));
        let old = std::mem::take(&mut *self.carried.lock());
        let batches = stream::iter(old).map(|one| Ok(one.batch().clone())).chain(new);

        let input = Arc::clone(&self.input);
        let carried = Arc::clone(&self.carried);
        let is_last = slice + 1 == self.span.end;
        let split = move |batch: Result<RecordBatch>| {
            let batch = batch?;
            let Some(cut) = input.slices.cut_before(slice + 1) else { return Ok(batch) };
            let later = compare(batch.column(input.key), cmp::gt_eq, cut)?;
            if later.has_true() && !is_last {
                let rows = input.join.buffer(input.side, filter_record_batch(&batch, &later)?);
                carried.lock().push(rows.map_err(from_core)?);
            }
            Ok(filter_record_batch(&batch, &not(&later)?)?)
        };
        batches.map(split).try_filter(|batch| std::future::ready(batch.num_rows() > 0)).boxed()
    }
}
