//! Stored rows of one input, and the search for their pairs with some rows of the other.

use std::sync::{Arc, OnceLock};

use super::Offsets;
use crate::error::Result;
use crate::join::shared::time::{Hit, Period, Timelines, times};
use crate::kernel::pairs::Pairs;
use crate::memory::Reservation;
use crate::output::Output;
use crate::row::{Layout, Rows};
use crate::side::{Both, Side};
use crate::spill::BlockRef;

/// Rows in memory that never change.
pub(super) struct Segment {
    pub rows: Rows,
    pub period: Period,
    /// Built when the first rows come to meet these. Many segments expire before that.
    index: OnceLock<Timelines>,
    /// `None` if the budget had no room, so that the rows are in the workspace.
    pub reservation: Option<Reservation>,
}

impl Segment {
    pub fn new(rows: Rows, reservation: Option<Reservation>) -> Arc<Self> {
        let period = Period::of(times(&rows));
        Arc::new(Self { rows, period, index: OnceLock::new(), reservation })
    }

    /// The memory that a segment of `rows` takes, with its index.
    pub fn bytes_for(rows: &Rows) -> usize {
        rows.bytes() + Timelines::ROW_BYTES * rows.len()
    }

    pub fn bytes(&self) -> usize {
        self.reservation.as_ref().map_or(0, Reservation::bytes)
    }

    pub fn index(&self, layout: &Layout) -> &Timelines {
        self.index.get_or_init(|| Timelines::new(layout, &self.rows))
    }

    /// For each of `probing` that has partners here, their positions in the index.
    fn partners(&self, layout: &Layout, probing: &Rows, offsets: Offsets) -> Vec<Hit> {
        let index = self.index(layout);
        let times = times(probing);
        let word = |time: i128| time.clamp(0, u64::MAX.into()) as u64;
        // The windows of these rows overlap the period, so to clamp their ends changes nothing.
        let near = word(self.period.first - offsets.most)..=word(self.period.last - offsets.least);
        let chosen = (0..).zip(times).filter(|(_, time)| near.contains(time)).map(|(row, _)| row);
        let mut hits = index.find(layout, &self.rows, probing, chosen);

        let starts = index.seek::<false>(&hits, |row| word(i128::from(times[row]) + offsets.least));
        hits.iter_mut().zip(starts).for_each(|(hit, start)| hit.start = start);
        hits.retain(|hit| hit.start < hit.end);
        let ends = index.seek::<true>(&hits, |row| word(i128::from(times[row]) + offsets.most));
        hits.iter_mut().zip(ends).for_each(|(hit, end)| hit.end = end);
        hits.retain(|hit| hit.start < hit.end);
        hits
    }
}

/// Finds the pairs of some rows of `side` with some segments of the other input.
pub(super) struct Meeting {
    pub side: Side,
    pub probing: BlockRef,
    pub period: Period,
    /// Each has a row whose time lies in the window of `period`. The last is met first.
    pub targets: Vec<Arc<Segment>>,
    /// The pairs with the last target that are still to come out.
    hits: Vec<Hit>,
}

impl Meeting {
    /// `None` if there is no target.
    pub fn new(
        side: Side,
        probing: BlockRef,
        period: Period,
        targets: Vec<Arc<Segment>>,
    ) -> Option<Self> {
        (!targets.is_empty()).then(|| Self { side, probing, period, targets, hits: Vec::new() })
    }

    /// Emits about one batch of pairs, and says whether they were the last.
    pub fn step(&mut self, offsets: Offsets, out: &mut Output) -> Result<bool> {
        let side = self.side;
        self.probing = self.probing.fetch()?;
        let probing = BlockRef::load(std::slice::from_ref(&self.probing))?;
        let Some(target) = self.targets.last() else { return Ok(true) };
        if self.hits.is_empty() {
            self.hits = target.partners(&out.plan().layout, &probing, offsets.seen_from(side));
            // A semi, anti or mark join must not walk all the pairs of a frequent key.
            if out.plan().marks_by_key(side) {
                self.hits.iter_mut().for_each(|hit| hit.end = hit.start + 1);
            } else if out.plan().marks_by_key(side.other()) {
                without_overlaps(&mut self.hits);
            }
            self.hits.reverse();
        }

        let rows = &target.index(&out.plan().layout).rows;
        let limit = out.pairs_at_once(0);
        let mut pairs: Pairs =
            Both::from_fn(|_| Vec::with_capacity(limit.min(2 * self.hits.len())));
        while let Some(hit) = self.hits.last_mut().filter(|_| pairs[side].len() < limit) {
            let end = (hit.end as usize).min(hit.start as usize + limit - pairs[side].len());
            for &partner in &rows[hit.start as usize..end] {
                pairs[side].push(hit.row);
                pairs[side.other()].push(partner);
            }
            hit.start = end as u32;
            if hit.start == hit.end {
                self.hits.pop();
            }
        }
        out.equal_keys(Both::with(side, &probing, &target.rows), pairs)?;
        if self.hits.is_empty() {
            self.targets.pop();
        }
        Ok(self.targets.is_empty())
    }
}

/// Shortens `hits` so that each position which any of them has is left in just one.
fn without_overlaps(hits: &mut Vec<Hit>) {
    hits.sort_unstable_by_key(|hit| hit.start);
    let mut covered = 0;
    hits.retain_mut(|hit| {
        hit.start = hit.start.max(covered);
        covered = covered.max(hit.end);
        hit.start < hit.end
    });
}
