//! Turns candidate pairs into batches. Join types, residual filters and projections are implemented
//! here, once for all algorithms.
//!
//! An algorithm must do two things:
//!
//! - Pass every pair of rows with equal normalised keys to [`Output::candidates`], exactly once.
//! - Pass every row to [`Output::emit_unmatched`] exactly once, after all its pairs.
//!
//! Semi, anti and mark joins tolerate repeated pairs, since a row's mark is set only once.

mod marks;
mod plan;
mod projection;
mod totals;

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;
pub(crate) use marks::{Bits, Marks};
pub(crate) use plan::JoinPlan;
pub(crate) use projection::{BatchLimits, Chosen, Projection, Selection};

use crate::error::Result;
use crate::kernel::pairs::Pairs;
use crate::row::{Annotation, Rows};
use crate::side::{Both, Side};

/// One worker's queue of result rows, which it turns into batches on request.
pub(crate) struct Output {
    plan: Arc<JoinPlan>,
    marks: Arc<Both<Marks>>,
    limits: BatchLimits,
    /// The marks of rows that only probe, and so have no row ids. A worker has one such batch at a
    /// time.
    passing: Option<Bits>,
    ready: VecDeque<Selection>,
}

/// The marks of one set of rows, by row number.
pub(crate) struct RowMarks<'a> {
    bits: &'a Bits,
    ids: Option<&'a [u64]>,
}

impl RowMarks<'_> {
    #[inline]
    fn id(&self, row: u32) -> u64 {
        self.ids.map_or(u64::from(row), |ids| ids[row as usize])
    }

    #[inline]
    pub fn has_matched(&self, row: u32) -> bool {
        self.bits.get(self.id(row))
    }

    /// Marks a row, and says whether this was its first match.
    #[inline]
    fn mark(&self, row: u32) -> bool {
        self.bits.set(self.id(row))
    }
}

impl Output {
    pub fn new(plan: Arc<JoinPlan>, marks: Arc<Both<Marks>>, limits: BatchLimits) -> Self {
        Self { plan, marks, limits, passing: None, ready: VecDeque::new() }
    }

    pub fn plan(&self) -> &JoinPlan {
        &self.plan
    }

    /// How many pairs to gather before calling [`Self::candidates`], if each costs `bytes` more.
    pub fn pairs_at_once(&self, bytes: usize) -> usize {
        self.limits.candidates(bytes)
    }

    /// Runs `read` on the marks of `rows`, which belong to a side that the join type tracks.
    pub fn with_marks<T>(
        &mut self,
        side: Side,
        rows: &Rows,
        read: impl FnOnce(RowMarks<'_>) -> T,
    ) -> T {
        if let Some(ids) = rows.annotation(Annotation::RowId) {
            read(RowMarks { bits: &self.marks[side].bits(), ids: Some(ids) })
        } else {
            read(RowMarks {
                bits: self.passing.get_or_insert_with(|| Bits::new(rows.len())),
                ids: None,
            })
        }
    }

    /// Takes pairs with equal normalised keys.
    pub fn candidates(&mut self, rows: Both<&Rows>, mut pairs: Pairs) -> Result<()> {
        self.plan.layout.confirm_keys(rows, &mut pairs);
        self.equal_keys(rows, pairs)
    }

    /// Takes pairs whose keys are known to be equal.
    pub fn equal_keys(&mut self, rows: Both<&Rows>, mut pairs: Pairs) -> Result<()> {
        if pairs.is_empty() {
            return Ok(());
        }
        let join_type = self.plan.join_type;
        let Some(side) = join_type.tested() else {
            self.filter(rows, &mut pairs)?;
            self.matches(rows, pairs, &Side::BOTH);
            return Ok(());
        };

        if !self.plan.filters.is_empty() {
            self.with_marks(side, rows[side], |marks| {
                pairs.retain(|l, r| !marks.has_matched(Both([l, r])[side] as u32));
            });
            self.filter(rows, &mut pairs)?;
        }
        let mut first = std::mem::take(&mut pairs[side]);
        self.with_marks(side, rows[side], |marks| first.retain(|&row| marks.mark(row)));
        self.matched(side, rows[side], first);
        Ok(())
    }

    /// Takes pairs of an inner or outer join that have passed every test. It remembers their rows
    /// on the sides in `marked`; for any other side the caller reports the unmatched rows itself.
    pub fn matches(&mut self, rows: Both<&Rows>, pairs: Pairs, marked: &[Side]) {
        let join_type = self.plan.join_type;
        for &side in marked.iter().filter(|&&side| join_type.tracks(side)) {
            self.with_marks(side, rows[side], |marks| {
                for &row in &pairs[side] {
                    marks.mark(row);
                }
            });
        }
        self.enqueue(Selection::pairs(rows, pairs));
    }

    /// Takes the `chosen` rows of a semi, anti or mark join, which have just had their first match.
    pub fn matched(&mut self, side: Side, rows: &Rows, chosen: Vec<u32>) {
        if self.plan.join_type.returns_first_match() {
            self.enqueue(Selection::alone(side, rows, chosen, true));
        }
    }

    /// Which of `rows`, of a side that the join type tracks, have had no match so far.
    pub fn unmatched(&mut self, side: Side, rows: &Rows) -> Vec<u32> {
        self.with_marks(side, rows, |marks| {
            let mut unmatched = vec![0; rows.len()];
            let mut count = 0;
            for row in 0..rows.len() as u32 {
                unmatched[count] = row;
                count += usize::from(!marks.has_matched(row));
            }
            unmatched.truncate(count);
            unmatched
        })
    }

    /// Takes rows that will be in no more pairs, and returns those without a match if the join type
    /// asks for them.
    pub fn emit_unmatched(&mut self, side: Side, rows: &Rows) {
        if self.plan.join_type.returns_unmatched(side) {
            let unmatched = self.unmatched(side, rows);
            self.enqueue(Selection::alone(side, rows, unmatched, false));
        }
        if self.plan.join_type.tracks(side) && rows.annotation(Annotation::RowId).is_none() {
            self.passing = None;
        }
    }

    /// Takes the `chosen` rows, which can match nothing.
    pub fn unmatchable(&mut self, side: Side, rows: &Rows, chosen: impl Iterator<Item = u32>) {
        if self.plan.join_type.returns_unmatched(side) {
            self.enqueue(Selection::alone(side, rows, chosen.collect(), false));
        }
    }

    fn enqueue(&mut self, selection: Selection) {
        if !selection.is_empty() {
            self.ready.push_back(selection);
        }
    }

    fn filter(&self, rows: Both<&Rows>, pairs: &mut Pairs) -> Result<()> {
        for (residual, projection) in &self.plan.filters {
            let passed =
                projection.test(residual, Selection::pairs(rows, pairs.clone()), self.limits)?;
            if passed.count_set_bits() < passed.len() {
                let kept: Vec<_> = passed.set_indices_u32().collect();
                for rows in &mut pairs.0 {
                    *rows = kept.iter().map(|&pair| rows[pair as usize]).collect();
                }
            }
        }
        Ok(())
    }

    pub fn has_batch(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let JoinPlan { projection, totals, schema, .. } = &*self.plan;
        let Some(totals) = totals else {
            return projection.next_batch(&mut self.ready, schema, self.limits);
        };
        self.ready.pop_front().map(|selection| totals.of(&selection, projection)).transpose()
    }

    /// How many rows of the join the next batch stands for, if it holds their totals.
    pub fn totalled_rows(&self) -> Option<usize> {
        self.plan.totals.as_ref().and(self.ready.front()).map(Selection::len)
    }
}
