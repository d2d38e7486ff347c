//! Merges two inputs whose files are in the order of a key, or nearly so.
//!
//! The statistics of the row groups prove which keys each *zone* of an input can hold. The keys are
//! cut into *slices* at the least key of each zone of the smaller input. A slice is joined on its own,
//! and then its rows are let go. Nothing is assumed of the order within a zone.
//!
//! ```text
//! keys      0        100       200       300
//! smaller   [ zone 0 ][ zone 1 ][ zone 2 ]
//! larger    [zone 0][zone 1][zone 2][zone 3]
//! slices    |    0    |    1    |    2
//! ```
//!
//! Slice 0 reads zone 1 of the larger input, and *carries* its rows from key 100 on to slice 1. An
//! output partition joins a *span* of consecutive slices, and then claims another. A zone that lies
//! in two spans is read by both, and each takes its own rows.
//!
//! Every row is in exactly one slice: that of its key, or if the key is null, the first slice of its
//! zone. Rows with equal keys share a slice, so the joins of the slices add up to the whole join,
//! whatever its type.

mod cursor;
mod slices;

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::NullEquality;
use datafusion::error::Result;
use earlyjoin::internals::{Buffered, JoinTable, PipelinedJoin, Prober};
use earlyjoin::{Algorithm, Side};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use self::cursor::{Cursor, SlicedInput};
use self::slices::Slices;
use super::EARLY_ROWS;
use super::probe::drain;
use crate::expr::types::orders_as_it_matches;
use crate::host::pool::{PoolShare, limit_of};
use crate::host::stream::{BatchStream, core_input, core_output, from_core};
use crate::operators::join::builder::cores;
use crate::operators::join::run::JoinRun;
use crate::options::{Choice, EarlyJoinOptions};
use crate::scan::filtered::zones::ZonedScan;

/// Smaller row groups are read several at a time.
const ZONE_ROWS: u64 = 32 << 10;
/// The most that one thread holds for a slice.
const SLICE_BYTES: usize = 128 << 20;
/// The bytes that a string or a nested value is taken to have.
const VARYING_BYTES: usize = 48;
const SPANS_EACH: usize = 4;

/// A join of two large scans, which may prove to be in order.
pub(crate) struct Candidate {
    scans: [ZonedScan; 2],
    row_bytes: [usize; 2],
    /// What one thread may hold.
    memory: usize,
}

fn row_bytes(schema: &Schema) -> usize {
    let widths = schema.fields().iter().map(|field| field.data_type().primitive_width());
    widths.map(|width| width.unwrap_or(VARYING_BYTES)).sum::<usize>().max(1)
}

impl Candidate {
    pub fn of(run: &JoinRun) -> Option<Self> {
        let join = &run.join;
        let smaller = run.join.smaller_side() as usize;
        let options = EarlyJoinOptions::of(run.context.session_config().options());
        if options.algorithm != Choice::Auto
            || run.algorithm != Algorithm::ProgressiveHash
            || join.null_aware
            || join.null_equality != NullEquality::NullEqualsNothing
        {
            return None;
        }
        let limit = limit_of(run.context.memory_pool()).unwrap_or(usize::MAX);
        let row_bytes = run.keyed.each_ref().map(|keyed| row_bytes(&keyed.schema));
        let rows = join.expected_rows[smaller]?;
        let is_too_large = (rows as usize).saturating_mul(row_bytes[smaller]) > limit / 4;
        if rows <= EARLY_ROWS && !is_too_large {
            return None;
        }
        let scans = [ZonedScan::of(&join.inputs[0])?, ZonedScan::of(&join.inputs[1])?];
        // The keys of a selective input spare the other scan more than a merge would.
        let is_selective = scans[smaller].is_filtered_by_keys()
            || scans[smaller].stored_rows().is_none_or(|stored| rows < stored / 4);
        let memory = (limit / 4 / run.partitions).min(SLICE_BYTES);
        (is_too_large || !is_selective).then_some(Self { scans, row_bytes, memory })
    }

    /// How to merge the inputs, if some key is in order in both.
    pub async fn plan(self, run: &JoinRun) -> Result<Option<Plan>> {
        let join = &run.join;
        let context = &run.context;
        let least_rows =
            self.row_bytes.map(|bytes| ZONE_ROWS.min((self.memory / 32 / bytes) as u64));
        for (key, (left, right)) in join.on.iter().enumerate() {
            if !orders_as_it_matches(&left.data_type(&join.inputs[0].schema())?) {
                continue;
            }
            let Some(left) = self.scans[0].zones(left, least_rows[0], context).await? else {
                continue;
            };
            let Some(right) = self.scans[1].zones(right, least_rows[1], context).await? else {
                continue;
            };
            let slices = Slices::new([left, right], join);
            if slices.are_narrow(self.row_bytes, self.memory) {
                return Ok(Some(Plan { scans: self.scans, key, slices }));
            }
        }
        Ok(None)
    }
}

pub(crate) struct Plan {
    scans: [ZonedScan; 2],
    /// The position of the key in the join's list.
    key: usize,
    slices: Slices,
}

/// What the outputs share.
struct Merge {
    run: JoinRun,
    join: Arc<PipelinedJoin>,
    inputs: [Arc<SlicedInput>; 2],
    /// The spans that no output has claimed, the next one last.
    spans: Mutex<Vec<Range<usize>>>,
}

impl Plan {
    /// One stream for each output partition.
    pub fn start(self, mut run: JoinRun) -> Result<Vec<BatchStream>> {
        let Self { scans, key, slices } = self;
        let pool = PoolShare::for_table(run.context.memory_pool());
        let builder = run.table_builder().memory_pool(pool);
        let join = Arc::new(builder.build_pipelined().map_err(from_core)?.merging());
        run.count_in(join.metrics());
        run.join.key_sources.iter().for_each(|source| source.published.close());

        let count = slices.count();
        run.metrics.note_merge(count);
        let threads = run.partitions.min(cores());
        let each = if threads == 1 { count } else { count.div_ceil(SPANS_EACH * threads).max(2) };
        let spans = (0..count).step_by(each).rev().map(|first| first..count.min(first + each));
        let slices = Arc::new(slices);
        let [left, right] = scans;
        let inputs = [(Side::Left, left), (Side::Right, right)].map(|(side, scan)| {
            Arc::new(SlicedInput::new(
                &run,
                side,
                scan,
                key,
                Arc::clone(&slices),
                Arc::clone(&join),
            ))
        });
        let merge = Arc::new(Merge { run, join, inputs, spans: Mutex::new(spans.collect()) });
        let output = |_| {
            let merge = Arc::clone(&merge);
            stream::iter(std::iter::from_fn(move || merge.claim_span())).flatten().boxed()
        };
        Ok((0..threads).map(output).collect())
    }
}

impl Merge {
    fn claim_span(self: &Arc<Self>) -> Option<BatchStream> {
        let span = self.spans.lock().pop()?;
        let cursors = self.inputs.each_ref().map(|input| Cursor::new(input, span.clone()));
        let merge = Arc::clone(self);
        let join =
            move |slice| Arc::clone(&merge).join_slice(cursors.each_ref().map(|c| c.read(slice)));
        Some(stream::iter(span).then(join).try_flatten().boxed())
    }

    /// Joins the rows of one slice. Both inputs are read to their ends, which fills their carries.
    async fn join_slice(self: Arc<Self>, [left, right]: [BatchStream; 2]) -> Result<BatchStream> {
        let side = self.run.join.smaller_side();
        let (mut built, probing) = if side == Side::Left { (left, right) } else { (right, left) };
        let mut buffered: Vec<Buffered> = Vec::new();
        while buffered.last().is_none_or(Buffered::is_reserved) {
            let Some(batch) = built.try_next().await? else {
                match self.join.build(side, &buffered, usize::MAX).map_err(from_core)? {
                    Some(table) => return Ok(probe(table, probing)),
                    None => break,
                }
            };
            buffered.push(self.join.buffer(side, batch).map_err(from_core)?);
        }
        let built = stream::iter(buffered).map(|one| Ok(one.batch().clone())).chain(built).boxed();
        self.join_with_spills(if side == Side::Left { [built, probing] } else { [probing, built] })
    }

    /// For a slice that has proved too large for a table.
    fn join_with_spills(&self, inputs: [BatchStream; 2]) -> Result<BatchStream> {
        let pool = PoolShare::register(self.run.context.memory_pool(), 1);
        let builder = self.run.builder(Algorithm::ProgressiveHash).threads(1).memory_pool(pool);
        let inputs = inputs.map(|input| Arc::new(Mutex::new(input.fuse())));
        let readers = || {
            inputs
                .clone()
                .map(|input| stream::poll_fn(move |c| input.lock().poll_next_unpin(c)).boxed())
        };
        let [left, right] = readers().map(core_input);
        let joined =
            builder.build().and_then(|join| join.stream(left, right)).map_err(from_core)?;
        // The join stops reading when it knows that nothing can come out.
        let rest = stream::iter(readers()).flatten().try_filter(|_| std::future::ready(false));
        Ok(core_output(joined).chain(rest).boxed())
    }
}

fn probe(table: JoinTable, batches: BatchStream) -> BatchStream {
    async fn next(
        (mut prober, mut batches): (Prober, Option<BatchStream>),
    ) -> Result<Option<(RecordBatch, (Prober, Option<BatchStream>))>> {
        loop {
            if let Some(batch) = drain(&mut prober).await? {
                return Ok(Some((batch, (prober, batches))));
            }
            let Some(input) = &mut batches else { return Ok(None) };
            match input.try_next().await? {
                Some(batch) => prober.push(&batch).map_err(from_core)?,
                None => {
                    batches = None;
                    prober.finish();
                }
            }
        }
    }
    stream::try_unfold((Prober::new(Arc::new(table)), Some(batches)), next).boxed()
}
