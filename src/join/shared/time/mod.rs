//! What the joins in time share: rows with their times, an index by key and time, and the adapter
//! to the runtime.

mod timelines;

use std::ops::Deref;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::buffer::NullBuffer;

pub(crate) use self::timelines::{Hit, Timelines};
use super::context::JoinContext;
use crate::error::Result;
use crate::operator::{Axis, Clock, Operator, Progress, Workspace};
use crate::output::Output;
use crate::row::{Annotation, Rows};
use crate::side::{Both, Side};
use crate::spec::{InputName, JoinSpec};
use crate::spill::Disk;

/// What all workers of one join in time share.
pub(crate) struct TimeContext {
    join: Arc<JoinContext>,
    axes: Both<Axis>,
    pub clock: Arc<Clock>,
    /// Its files are short, so that the space of expired rows returns while others are written.
    pub spill: Disk,
}

impl Deref for TimeContext {
    type Target = JoinContext;

    fn deref(&self) -> &JoinContext {
        &self.join
    }
}

impl TimeContext {
    pub fn new(
        spec: &JoinSpec,
        workspace: &Arc<Workspace>,
        axes: Both<Axis>,
        clock: Arc<Clock>,
    ) -> Result<Arc<Self>> {
        let spill = workspace.new_disk().with_short_files(16 * workspace.morsel_bytes);
        Ok(Arc::new(Self { join: JoinContext::new(spec, workspace)?, axes, clock, spill }))
    }

    /// The rows of `batch` with their times, and which of them can match.
    pub fn admit(&self, side: Side, batch: &RecordBatch) -> Result<(Rows, Option<NullBuffer>)> {
        let (rows, has_key) = self.plan.layout.admit(side, batch)?;
        let (times, has_time) = self.axes[side].words(batch.column(self.axes[side].column))?;
        let mut columns = rows.columns().to_vec();
        columns.push(Arc::new(UInt64Array::new(times, None)));
        let rows = Rows::annotated(columns, rows.annotations().with(Annotation::Time));
        Ok((rows, NullBuffer::union(has_key.as_ref(), has_time.as_ref())))
    }
}

pub(crate) fn times(rows: &Rows) -> &[u64] {
    rows.expect_annotation(Annotation::Time)
}

/// The least and the greatest time of some rows, in the type of watermarks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Period {
    pub first: i128,
    pub last: i128,
}

impl Period {
    pub fn of(times: &[u64]) -> Self {
        let (first, last) = times.iter().fold((u64::MAX, 0), |(a, b), &t| (a.min(t), b.max(t)));
        Self { first: first.into(), last: last.into() }
    }

    /// The shortest period that covers all of `periods`, if there are any.
    pub fn hull(periods: impl IntoIterator<Item = Self>) -> Option<Self> {
        let both =
            |a: Self, b: Self| Self { first: a.first.min(b.first), last: a.last.max(b.last) };
        periods.into_iter().reduce(both)
    }
}

/// How much time a worker has for work that could also wait.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Leisure {
    /// Input may be waiting.
    None,
    /// It has just asked for input, and got none.
    Idle,
    /// Nothing has arrived for a while.
    Stalled,
}

/// What came of one step.
pub(crate) enum Work {
    Some,
    None,
    /// Every row has gone to the output.
    Done,
}

/// One worker's part of a join in time. It learns from the clock that an input has ended.
pub(crate) trait TimeAlgorithm: Send {
    /// Takes up to half a morsel of rows that can match. When this returns, the watermark may pass
    /// them.
    fn push(&mut self, side: Side, rows: Rows, out: &mut Output) -> Result<()>;

    /// No more rows will come on `side`.
    fn end(&mut self, _side: Side, _out: &mut Output) -> Result<()> {
        Ok(())
    }

    /// Does a bounded amount of work. No input is accepted until there is none left.
    fn step(&mut self, leisure: Leisure, out: &mut Output) -> Result<Work>;
}

/// One worker of a join in time.
pub(crate) struct TimeJoin {
    context: Arc<TimeContext>,
    algorithm: Box<dyn TimeAlgorithm>,
    output: Output,
    /// Whether it has asked for input, and nothing has happened since.
    has_asked: bool,
}

impl TimeJoin {
    pub fn new(context: &Arc<TimeContext>, algorithm: Box<dyn TimeAlgorithm>) -> Self {
        Self { context: Arc::clone(context), algorithm, output: context.output(), has_asked: false }
    }
}

impl Operator for TimeJoin {
    fn input_name(&self, input: usize) -> InputName {
        InputName::Side(Side::BOTH[input])
    }

    fn admitted_bytes(&self, input: usize, batch: &RecordBatch, rows: usize) -> usize {
        self.context.plan.layout.admitted_bytes(Side::BOTH[input], batch, rows) + 8 * rows
    }

    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()> {
        let side = Side::BOTH[input];
        let (mut rows, valid) = self.context.admit(side, batch)?;
        self.has_asked = false;
        if let Some(valid) = valid.map(NullBuffer::into_inner) {
            self.output.unmatchable(side, &rows, (!&valid).set_indices_u32());
            rows = rows.gather(valid.set_indices_u32().collect())?;
        }
        if rows.is_empty() { Ok(()) } else { self.algorithm.push(side, rows, &mut self.output) }
    }

    fn end(&mut self, input: usize) -> Result<()> {
        self.has_asked = false;
        self.algorithm.end(Side::BOTH[input], &mut self.output)
    }

    fn step(&mut self, stalled: bool) -> Result<Progress<usize>> {
        let leisure = match (std::mem::take(&mut self.has_asked), stalled) {
            (false, _) => Leisure::None,
            (true, false) => Leisure::Idle,
            (true, true) => Leisure::Stalled,
        };
        Ok(match self.algorithm.step(leisure, &mut self.output)? {
            Work::Some => Progress::Busy,
            Work::Done => Progress::Done,
            Work::None => {
                // On a tie the right input goes first, since an ASOF join can do nothing without it.
                let Both([left, right]) = self.context.clock.watermarks();
                let behind = usize::from(right <= left);
                self.has_asked = true;
                match leisure {
                    Leisure::None => Progress::AcceptsInput(behind),
                    Leisure::Idle | Leisure::Stalled => Progress::NeedsInput(behind),
                }
            }
        })
    }

    fn clock(&self) -> Option<Arc<Clock>> {
        Some(Arc::clone(&self.context.clock))
    }

    fn has_batch(&self) -> bool {
        self.output.has_batch()
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        self.output.next_batch()
    }
}
