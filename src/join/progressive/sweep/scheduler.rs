//! Runs one job at a time (a round, a merge of runs, or a search for unmatched rows) and hands out
//! its shares. It runs under a lock, so it only moves references.
//!
//! A flush may run beside that job, so that input need not wait for a long round to end. It takes
//! no run that the round has, and no job starts while it runs, so every round sees every run.

use std::sync::Arc;

use super::runs::{Age, RunsByAge, key_ranges, total};
use crate::join::progressive::round_policy::RoundPolicy;
use crate::join::shared::JoinContext;
use crate::join::shared::sorted::Merge;
use crate::memory::ReservedBatch;
use crate::operator::Progress;
use crate::row::Rows;
use crate::side::{Both, Side};
use crate::spill::{BlockRef, SortedRun, take_smallest};

/// A round sorts all stored rows again. Up to this many, that hardly counts.
const CHEAP_ROWS: u64 = 128 << 10;
/// Runs in memory are merged when an input has more than this many, as many stalls would cause.
const MOST_RUNS: usize = 512;
/// For each worker, the rows of a wave that overlaps few runs. The runs at its edges are read again.
const LOCAL_WAVE_ROWS: u64 = 256 << 10;

pub(super) enum Share {
    Merge(Box<Merge>),
    EmitUnmatched(Side, BlockRef),
}

/// Names a share that has been handed out.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    number: usize,
    pub is_flush: bool,
    /// Whether its job began in a stall, and so gives way to any input.
    pub gives_way: bool,
}

enum Purpose {
    /// It says of each input whether this is the last round for its rows.
    Round(Both<bool>),
    /// The merged run is of this input and age.
    Merge(Side, Age),
    EmitUnmatched,
}

struct Job {
    purpose: Purpose,
    waiting: Vec<Share>,
    running: usize,
    merged: Vec<SortedRun>,
}

impl Job {
    fn new(purpose: Purpose, waiting: Vec<Share>) -> Self {
        Self { purpose, merged: vec![SortedRun::default(); waiting.len()], waiting, running: 0 }
    }

    fn of_merges(purpose: Purpose, merges: impl IntoIterator<Item = Merge>) -> Self {
        Self::new(purpose, merges.into_iter().map(|merge| Share::Merge(Box::new(merge))).collect())
    }

    fn take_share(&mut self, is_flush: bool, gives_way: bool) -> Option<(Ticket, Share)> {
        let share = self.waiting.pop()?;
        self.running += 1;
        Some((Ticket { number: self.waiting.len(), is_flush, gives_way }, share))
    }
}

pub(super) struct SweepScheduler {
    context: Arc<JoinContext>,
    round_policy: RoundPolicy,
    ended: Both<usize>,
    sets: Both<RunsByAge>,
    /// The rows ever stored, and how many those were at the last round.
    rows: Both<u64>,
    joined: Both<u64>,
    /// Chunks without a reservation. No input is accepted while there are any.
    unreserved: Vec<std::sync::Weak<ReservedBatch>>,
    job: Option<Job>,
    flush: Option<Job>,
    began_in_stall: bool,
}

impl SweepScheduler {
    pub fn new(context: &Arc<JoinContext>) -> Self {
        Self {
            context: Arc::clone(context),
            round_policy: RoundPolicy::new(context),
            ended: Both::default(),
            sets: Both::default(),
            rows: Both::default(),
            joined: Both::default(),
            unreserved: Vec::new(),
            job: None,
            flush: None,
            began_in_stall: false,
        }
    }

    /// Counts arriving rows, and says how many of that input are stored.
    pub fn note_arrival(&mut self, side: Side, rows: usize) -> u64 {
        self.round_policy.arrived[side] += rows as u64;
        self.rows[side]
    }

    pub fn publish(&mut self, side: Side, sorted: Rows) {
        let (run, batch) = self.context.run_in_memory(sorted);
        self.rows[side] += run.rows();
        self.unreserved.push(Arc::downgrade(&batch));
        run.add_to(&mut self.sets[side].new.memory);
        self.retry_reservations();
    }

    pub fn retry_reservations(&mut self) {
        let budget = &self.context.budget;
        self.unreserved.retain(|batch| {
            batch.upgrade().is_some_and(|batch| !batch.try_reserve(budget, batch.rows.bytes()))
        });
    }

    pub fn end(&mut self, side: Side) {
        self.ended[side] += 1;
        self.round_policy.complete[side] = self.ended[side] == self.context.workers;
    }

    /// The input to read next, if the join accepts input now.
    pub fn wanted(&self) -> Option<Side> {
        (self.unreserved.is_empty() && !self.round_policy.all_complete())
            .then(|| self.round_policy.preferred())
    }

    /// A share of work, or else what the worker is waiting for.
    pub fn next_share(&mut self, stalled: bool) -> Result<(Ticket, Share), Progress> {
        if self.round_policy.nothing_can_come_out(self.context.plan.join_type) {
            return Err(Progress::Done);
        }
        if self.is_idle() {
            self.began_in_stall = stalled;
            self.start_work(stalled);
        }
        let share = self.flush_share();
        let share = share.or_else(|| self.job.as_mut()?.take_share(false, self.began_in_stall));
        share.ok_or_else(|| match self.wanted() {
            Some(side) => Progress::NeedsInput(side),
            None if self.is_idle() && self.round_policy.all_complete() => Progress::Done,
            None => Progress::Blocked,
        })
    }

    /// A share of a flush, for which a worker should put any other share aside.
    pub fn flush_share(&mut self) -> Option<(Ticket, Share)> {
        // A round that growth has started before any flush may free the memory by itself.
        let may_start = self.began_in_stall || self.round_policy.spilled;
        if self.flush.is_none() && self.job.is_some() && may_start {
            self.retry_reservations();
            if !self.unreserved.is_empty() && !self.round_policy.all_complete() {
                self.start_flush(&[Age::New]);
            }
        }
        self.flush.as_mut()?.take_share(true, self.began_in_stall)
    }

    fn is_idle(&self) -> bool {
        self.job.is_none() && self.flush.is_none()
    }

    pub fn finish(&mut self, ticket: Ticket, merged: Both<SortedRun>) {
        let job = if ticket.is_flush { &mut self.flush } else { &mut self.job };
        if let Some(job) = job {
            job.running -= 1;
            if let Purpose::Merge(side, _) = job.purpose {
                job.merged[ticket.number] = merged[side].clone();
            }
        }
        let Some(job) = job.take_if(|job| job.running == 0 && job.waiting.is_empty()) else {
            return;
        };
        match job.purpose {
            Purpose::Merge(side, age) => {
                let mut run = SortedRun::default();
                job.merged.into_iter().for_each(|part| run.append(part));
                let set = &mut self.sets[side][age];
                self.round_policy.spilled |= run.is_on_disk();
                if run.is_on_disk() { &mut set.disk } else { &mut set.memory }.push(run);
            }
            Purpose::Round(last) => self.job = self.emit_unmatched(last),
            Purpose::EmitUnmatched => {}
        }
    }

    fn start_work(&mut self, stalled: bool) {
        let last = Both::from_fn(|side| self.round_policy.complete[side.other()]);
        let holds_old =
            |side: Side| self.sets[side].old.memory.len() + self.sets[side].old.disk.len() > 0;
        let unfinished = Side::BOTH.into_iter().filter(|&side| last[side] && holds_old(side));
        let has_work = self.rows != self.joined || unfinished.clone().next().is_some();
        let pressed = !self.unreserved.is_empty();
        let open = Side::BOTH.into_iter().find(|&side| last[side] && self.joined[side] > 0);
        let due = stalled
            || self.round_policy.all_complete()
            // Before the first flush, and for rows that only probe, a round is cheaper than later.
            || (pressed && !self.round_policy.spilled)
            || unfinished.clone().any(|side| self.context.plan.join_type.returns_unmatched(side))
            || match open {
                Some(open) => self.wave_is_due(open),
                None => self.round_is_due(),
            };
        // A round keeps its runs in memory to its end, so one in a stall leaves room for input.
        let crowded = stalled
            && self.round_policy.spilled
            && !self.round_policy.all_complete()
            && (pressed || self.bytes_in_memory() > self.context.budget.limit() / 3);
        if !(has_work && due) && pressed || has_work && crowded {
            self.start_flush(&[Age::Old, Age::New]);
        }
        if has_work && due && self.flush.is_none() {
            self.job = self.shorten().or_else(|| Some(self.round(last)));
        }
    }

    /// A round costs more here than in a hash join, so none but the cheapest runs near the end.
    fn round_is_due(&self) -> bool {
        let stored: u64 = self.rows.iter().sum();
        let expected: Option<u64> = self.context.expected_rows.iter().copied().sum();
        let near_end = expected.is_some_and(|rows| (rows / 6..2 * rows).contains(&stored));
        (stored <= CHEAP_ROWS || !near_end)
            && self.round_policy.round_is_due(self.joined, self.rows)
    }

    /// Each wave of the `open` input merges again all runs of the ended one that it overlaps. Where
    /// rows arrive in the order of their extents those are few, so waves can be small.
    fn wave_is_due(&self, open: Side) -> bool {
        let waiting = self.rows[open] - self.joined[open];
        let ended = self.rows[open.other()];
        let is_local = || {
            let RunsByAge { old, new } = &self.sets[open.other()];
            let wave = &self.sets[open].new.memory;
            let runs = [old, new].into_iter().flat_map(|set| set.disk.iter().chain(&set.memory));
            let mut overlapped = runs.filter(|run| wave.iter().any(|own| own.may_overlap(run)));
            let add = |rows: u64, run: &SortedRun| {
                Some(rows + run.rows()).filter(|&rows| rows <= 2 * waiting)
            };
            overlapped.try_fold(0, add).is_some_and(|rows| rows <= ended / 4)
        };
        // The runs are compared under the lock, so only while the wave is small.
        let least = LOCAL_WAVE_ROWS * self.context.workers as u64;
        ((least..2 * least).contains(&waiting) && self.sets[open].new.disk.is_empty() && is_local())
            || (ended <= CHEAP_ROWS / 8 || waiting >= 2 * ended)
                && self.round_policy.wave_is_due(open, waiting, u64::MAX)
    }

    fn bytes_in_memory(&self) -> usize {
        let runs = Self::all_sets().flat_map(|(side, age)| &self.sets[side][age].memory);
        runs.flat_map(SortedRun::segments).map(|segment| segment.block_ref.bytes()).sum()
    }

    fn all_sets() -> impl Iterator<Item = (Side, Age)> {
        Side::BOTH.into_iter().flat_map(|side| [(side, Age::Old), (side, Age::New)])
    }

    /// Writes the set of `ages` with the most rows in memory as one run, favouring the larger
    /// input.
    fn start_flush(&mut self, ages: &[Age]) {
        let weight = |side| if side == self.round_policy.smaller() { 1 } else { 4 };
        let rows = |&(side, age): &(Side, Age)| weight(side) * total(&self.sets[side][age].memory);
        let sets = Self::all_sets().filter(|(_, age)| ages.contains(age));
        // There may be nothing to flush: the memory can still be held by a share.
        if let Some((side, age)) = sets.filter(|set| rows(set) > 0).max_by_key(rows) {
            let runs = std::mem::take(&mut self.sets[side][age].memory);
            self.flush = Some(self.merge(side, age, runs));
        }
    }

    /// Merges runs while there are more than one round can read at once.
    fn shorten(&mut self) -> Option<Job> {
        let fan_in = self.context.fan_in();
        let on_disk: usize =
            Self::all_sets().map(|(side, age)| self.sets[side][age].disk.len()).sum();
        let (side, age, runs) = if on_disk > fan_in {
            let (side, age) =
                Self::all_sets().max_by_key(|&(side, age)| self.sets[side][age].disk.len())?;
            (
                side,
                age,
                take_smallest(&mut self.sets[side][age].disk, fan_in.min(on_disk - fan_in + 1)),
            )
        } else {
            let (side, age) = Self::all_sets()
                .find(|&(side, age)| self.sets[side][age].memory.len() > MOST_RUNS)?;
            (side, age, take_smallest(&mut self.sets[side][age].memory, MOST_RUNS / 2))
        };
        Some(self.merge(side, age, runs))
    }

    fn merge(&self, side: Side, age: Age, runs: Vec<SortedRun>) -> Job {
        let share = |range| Merge::of_one(&self.context, side, runs.clone()).within(range);
        let ranges = key_ranges(&self.context, &runs);
        Job::of_merges(Purpose::Merge(side, age), ranges.into_iter().map(share))
    }

    fn round(&mut self, last: Both<bool>) -> Job {
        let [old, new] =
            [Age::Old, Age::New].map(|age| Both::from_fn(|side| self.sets[side][age].runs()));
        // Where rows arrive in the order of their extents, as events do, few runs overlap.
        let meeting = |runs: &[SortedRun], partners: &[&[SortedRun]]| -> Vec<SortedRun> {
            let partners = partners.iter().copied().flatten();
            let meets = |run: &&SortedRun| partners.clone().any(|partner| run.may_overlap(partner));
            runs.iter().filter(meets).cloned().collect()
        };
        let (old, new) = (
            Both::from_fn(|side| meeting(&old[side], &[&new[side.other()]])),
            Both::from_fn(|side| meeting(&new[side], &[&new[side.other()], &old[side.other()]])),
        );
        let all = Both::from_fn(|side| [old[side].clone(), new[side].clone()].concat());
        let pairs = |runs: &Both<Vec<SortedRun>>| {
            runs.iter().map(|runs| total(runs) as f64).product::<f64>()
        };
        let mut merges = Vec::new();
        for range in key_ranges(&self.context, &all.0.concat()) {
            let of = |runs| Merge::of(&self.context, runs).joining();
            // One pass sorts each row once, but finds the old pairs again only to drop them.
            if pairs(&old) * 3.0 <= pairs(&all) {
                merges.push(of(new.clone()).with_met(old.clone()).within(range));
            } else {
                merges.push(
                    of(Both([new[Side::Left].clone(), all[Side::Right].clone()]))
                        .within(range.clone()),
                );
                merges.push(
                    of(Both([old[Side::Left].clone(), new[Side::Right].clone()])).within(range),
                );
            }
        }
        for RunsByAge { old, new } in &mut self.sets.0 {
            old.memory.append(&mut new.memory);
            old.disk.append(&mut new.disk);
        }
        self.joined = self.rows;
        Job::of_merges(Purpose::Round(last), merges)
    }

    /// Drops the old rows of the inputs whose last round has run, after emitting the unmatched
    /// ones.
    fn emit_unmatched(&mut self, last: Both<bool>) -> Option<Job> {
        let mut waiting = Vec::new();
        for side in Side::BOTH.into_iter().filter(|&side| last[side]) {
            let runs = std::mem::take(&mut self.sets[side].old).runs();
            if self.context.plan.join_type.returns_unmatched(side) {
                waiting.extend(
                    runs.iter()
                        .flat_map(SortedRun::segments)
                        .map(|segment| Share::EmitUnmatched(side, segment.block_ref.clone())),
                );
            }
        }
        (!waiting.is_empty()).then(|| Job::new(Purpose::EmitUnmatched, waiting))
    }
}
