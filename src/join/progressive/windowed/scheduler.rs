//! What the workers of a windowed join share, and the choice of the next task.

use std::sync::Arc;

use super::Offsets;
use super::segment::{Meeting, Segment};
use super::store::{InMemory, OnDisk, Standing, Store};
use crate::error::Result;
use crate::join::shared::time::{Leisure, Period, TimeContext, times};
use crate::memory::{Reservation, ReservedBatch};
use crate::operator::{END, START};
use crate::row::{Annotation, Rows};
use crate::side::{Both, Side};
use crate::spill::BlockRef;

/// No merge makes a larger segment, so that its offsets fit into 32 bits.
const SEGMENT_BYTES: usize = 1 << 30;

pub(super) enum Task {
    Meet(Meeting),
    Merge(Side, Vec<Arc<Segment>>, Reservation),
    /// Emit those of these rows that are unmatched, and whose times lie in the range.
    Expire(Side, BlockRef, std::ops::Range<i128>),
}

/// What a running task still needs.
struct Claim {
    worker: usize,
    /// The first time among the rows of each input whose pairs it has yet to find.
    times: Both<i128>,
    first_ids: Both<u64>,
}

pub(super) struct Scheduler {
    context: Arc<TimeContext>,
    offsets: Offsets,
    stores: Both<Store>,
    /// Meetings with blocks on disk. Nothing else is started before these.
    queue: Vec<Meeting>,
    claims: Vec<Claim>,
    /// After the budget has refused a segment, the bytes that may stay in memory.
    flush_to: Option<usize>,
}

impl Scheduler {
    pub fn new(context: &Arc<TimeContext>, offsets: Offsets) -> Self {
        let (stores, queue, claims) = Default::default();
        Self { context: Arc::clone(context), offsets, stores, queue, claims, flush_to: None }
    }

    /// Stores new rows, and returns their meeting with the other input's segments.
    pub fn add(&mut self, worker: usize, side: Side, rows: Rows) -> Result<Option<Task>> {
        let rows = self.context.assign_row_ids(side, rows)?;
        let first_id = rows.annotation(Annotation::RowId).map_or(u64::MAX, |ids| ids[0]);
        let reservation = self.context.budget.try_reserve(Segment::bytes_for(&rows));
        if reservation.is_none() {
            self.flush_to = self.flush_to.or(Some(self.bytes() / 2));
        }
        let segment = Segment::new(rows.clone(), reservation);
        let period = segment.period;
        let standing = Standing { period, expired: START, first_id };
        self.stores[side].memory.push(InMemory { segment, standing, met: 0, is_merging: false });
        let targets = self.targets(side, period, |_| true);
        let meeting = Meeting::new(side, ReservedBatch::new(rows).into(), period, targets);
        Ok(meeting.map(|meeting| self.begin(worker, meeting)))
    }

    /// Says that the task of `worker` has ended.
    pub fn finish(&mut self, worker: usize) {
        self.claims.retain(|claim| claim.worker != worker);
    }

    /// Puts `merged` in the place of its `parts`.
    pub fn replace(&mut self, side: Side, parts: &[Arc<Segment>], merged: Arc<Segment>) {
        let memory = &mut self.stores[side].memory;
        let is_part = |held: &InMemory| parts.iter().any(|part| Arc::ptr_eq(part, &held.segment));
        let place = memory.iter().position(is_part).expect("a merging segment stays in memory");
        let parts: Vec<_> = memory.extract_if(.., |held| is_part(held)).collect();
        let first_id = parts.iter().map(|held| held.standing.first_id).min().unwrap_or(u64::MAX);
        let standing = Standing { period: merged.period, expired: START, first_id };
        memory.insert(
            place,
            InMemory { segment: merged, standing, met: parts[0].met, is_merging: false },
        );
    }

    /// Whether no row is left to come out, given that [`Self::next`] has just found no task.
    pub fn is_done(&self, watermarks: Both<i128>) -> bool {
        let is_over = |side: Side| watermarks[side] == END && self.stores[side].is_empty();
        let needs =
            |side: Side| self.context.plan.join_type.returns_unmatched(side) && !is_over(side);
        self.claims.is_empty()
            && Side::BOTH.iter().any(|&side| is_over(side) && !needs(side.other()))
    }

    /// Writes some segments to disk if memory is short, and says whether it has.
    pub fn flush(&mut self) -> Result<bool> {
        let Some(most) = self.flush_to.filter(|_| self.queue.is_empty()) else { return Ok(false) };
        let overflows = |side: &Side| {
            self.stores[*side].memory.iter().any(|held| held.segment.reservation.is_none())
        };
        let larger = (self.bytes() > most).then(|| self.stores.least(Store::bytes).other());
        let Some(side) = Side::BOTH.into_iter().find(overflows).or(larger) else {
            self.flush_to = None;
            return Ok(false);
        };
        Side::BOTH.into_iter().for_each(|side| self.pay(side));
        let block_bytes = self.context.morsel_bytes / 2;
        let victims = self.stores[side].take_victims(block_bytes);
        let Some(first_id) = victims.iter().map(|held| held.standing.first_id).min() else {
            self.flush_to = None;
            return Ok(true);
        };
        let parts: Vec<_> = victims.iter().map(|held| held.segment.rows.clone()).collect();
        let rows = Rows::concat(&parts)?;
        let store = &mut self.stores[side];
        for range in rows.cut(block_bytes) {
            let rows = rows.slice(range);
            let standing =
                Standing { period: Period::of(times(&rows)), first_id, ..victims[0].standing };
            let block = self.context.spill.write(side, &rows)?;
            store.disk.push(OnDisk { block, standing, number: store.written });
            store.written += 1;
        }
        self.note_met(side.other());
        Ok(true)
    }

    /// The next task of `worker`. Rows that need no more work are dropped on the way.
    pub fn next(
        &mut self,
        worker: usize,
        watermarks: Both<i128>,
        leisure: Leisure,
    ) -> Option<Task> {
        // No row before the frontier of an input has a pair that is still to be found.
        let mut frontier = watermarks;
        let pays_all = leisure == Leisure::Stalled || watermarks == Both([END; 2]);
        for side in Side::BOTH {
            if !self.queue.is_empty() {
                break;
            }
            let offsets = self.offsets.seen_from(side);
            match self.stores[side].debt(&self.stores[side.other()], offsets) {
                None => self.note_met(side),
                Some(debt) if debt.is_cheap || pays_all => self.pay(side),
                Some(debt) => {
                    frontier[side] = frontier[side].min(debt.segments.first);
                    frontier[side.other()] = frontier[side.other()].min(debt.blocks.first);
                }
            }
        }
        if let Some(meeting) = self.queue.pop() {
            return Some(self.begin(worker, meeting));
        }
        for claim in &self.claims {
            frontier = Both::from_fn(|side| frontier[side].min(claim.times[side]));
        }
        for side in Side::BOTH {
            let bound = frontier[side.other()] - self.offsets.seen_from(side).most;
            if let Some(task) = self.expire(worker, side, bound, leisure) {
                return Some(task);
            }
        }
        Side::BOTH.into_iter().find_map(|side| self.merge(side))
    }

    fn bytes(&self) -> usize {
        self.stores.iter().map(Store::bytes).sum()
    }

    /// The `chosen` segments in which rows of `side` from `period` may have partners.
    fn targets(
        &self,
        side: Side,
        period: Period,
        chosen: impl Fn(&InMemory) -> bool,
    ) -> Vec<Arc<Segment>> {
        let offsets = self.offsets.seen_from(side);
        let held = self.stores[side.other()].memory.iter();
        let near = held.filter(|held| chosen(held) && offsets.link(period, held.standing.period));
        near.map(|held| Arc::clone(&held.segment)).collect()
    }

    fn begin(&mut self, worker: usize, meeting: Meeting) -> Task {
        let targets = meeting.targets.iter().map(|target| target.period.first).min();
        let times = Both::with(meeting.side, meeting.period.first, targets.unwrap_or(END));
        self.claims.push(Claim { worker, times, first_ids: Both([u64::MAX; 2]) });
        Task::Meet(meeting)
    }

    fn note_met(&mut self, side: Side) {
        let [left, right] = &mut self.stores.0;
        match side {
            Side::Left => left.note_met(right),
            Side::Right => right.note_met(left),
        }
    }

    /// Queues the meetings that the segments of `side` owe to the other input's blocks.
    fn pay(&mut self, side: Side) {
        let other = side.other();
        let met = self.stores[side].memory.iter().map(|held| held.met).min().unwrap_or(u64::MAX);
        let owed = self.stores[other].disk.iter().filter(|held| held.number >= met);
        let meeting = |OnDisk { block, standing, number }: &OnDisk| {
            let targets = self.targets(other, standing.period, |held| held.met <= *number);
            Meeting::new(other, block.clone().into(), standing.period, targets)
        };
        let meetings: Vec<_> = owed.filter_map(meeting).collect();
        self.queue.extend(meetings);
        self.note_met(side);
    }

    /// Drops rows of `side` before `bound`, or returns a task that must look at some first.
    fn expire(&mut self, worker: usize, side: Side, bound: i128, leisure: Leisure) -> Option<Task> {
        let store = &mut self.stores[side];
        let join_type = self.context.plan.join_type;
        let is_over = |standing: &Standing| standing.period.last < bound;
        let mut found = None;
        if join_type.returns_unmatched(side) {
            // Rows that expire before their neighbours cost a pass over those, which can wait.
            let is_due = |standing: &Standing, least: Leisure| {
                is_over(standing)
                    || (leisure >= least && standing.period.first.max(standing.expired) < bound)
            };
            let mut memory = store.memory.iter_mut().filter(|held| !held.is_merging);
            let mut disk = store.disk.iter_mut();
            found = match memory.find(|held| is_due(&held.standing, Leisure::Idle)) {
                Some(held) => {
                    Some((ReservedBatch::new(held.segment.rows.clone()).into(), &mut held.standing))
                }
                None => disk
                    .find(|held| is_due(&held.standing, Leisure::Stalled))
                    .map(|held| (BlockRef::from(held.block.clone()), &mut held.standing)),
            };
        }
        let task = found.map(|(rows, standing)| {
            let first_ids = Both::with(side, standing.first_id, u64::MAX);
            self.claims.push(Claim { worker, times: Both([END; 2]), first_ids });
            Task::Expire(side, rows, std::mem::replace(&mut standing.expired, bound)..bound)
        });

        let is_spent = |standing: &Standing| match join_type.returns_unmatched(side) {
            true => standing.period.last < standing.expired,
            false => is_over(standing),
        };
        store.memory.retain(|held| held.is_merging || !is_spent(&held.standing));
        store.disk.retain(|held| !is_spent(&held.standing));
        if join_type.tracks(side) {
            let claimed = self.claims.iter().map(|claim| claim.first_ids[side]);
            self.context.forget_row_ids(side, claimed.fold(store.first_id(), u64::min));
        }
        task
    }

    fn merge(&mut self, side: Side) -> Option<Task> {
        let store = &mut self.stores[side];
        let budget = &self.context.budget;
        let places = store.mergeable(self.offsets, SEGMENT_BYTES.min(budget.limit() / 8))?;
        let bytes = places.iter().map(|&place| store.memory[place].segment.bytes()).sum();
        let reservation = budget.try_reserve(bytes)?;
        let part = |place: usize| {
            store.memory[place].is_merging = true;
            Arc::clone(&store.memory[place].segment)
        };
        Some(Task::Merge(side, places.into_iter().map(part).collect(), reservation))
    }
}
