//! Runs one job at a time (a round, a merge of runs, or a search for unmatched rows) and hands out
//! its shares. It runs under a lock, so it only moves references.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use crate::join::progressive::round_policy::RoundPolicy;
use crate::join::shared::JoinContext;
use crate::join::shared::sorted::Merge;
use crate::memory::ReservedBatch;
use crate::operator::Progress;
use crate::row::{KeyRange, Rows, SortKey};
use crate::side::{Both, Side};
use crate::spill::{BlockRef, Run, take_smallest};

/// A share of a job should have at least this many rows.
const SHARE_ROWS: u64 = 16 << 10;
/// Runs in memory are merged when an input has more than this many, as many stalls would cause.
const MOST_RUNS: usize = 512;

pub(super) enum Share {
    Merge(Box<Merge>),
    EmitUnmatched(Side, BlockRef),
}

/// Runs of one input that are all old or all new.
#[derive(Default)]
struct RunSet {
    memory: Vec<Run>,
    disk: Vec<Run>,
}

impl RunSet {
    fn runs(&self) -> Vec<Run> {
        self.disk.iter().chain(&self.memory).cloned().collect()
    }
}

/// Whether a run has been in a round.
#[derive(Clone, Copy)]
enum Age {
    Old,
    New,
}

/// The runs of one input.
#[derive(Default)]
struct RunsByAge {
    old: RunSet,
    new: RunSet,
}

impl Index<Age> for RunsByAge {
    type Output = RunSet;

    fn index(&self, age: Age) -> &RunSet {
        match age {
            Age::Old => &self.old,
            Age::New => &self.new,
        }
    }
}

impl IndexMut<Age> for RunsByAge {
    fn index_mut(&mut self, age: Age) -> &mut RunSet {
        match age {
            Age::Old => &mut self.old,
            Age::New => &mut self.new,
        }
    }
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
    merged: Vec<Run>,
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
}

fn total(runs: &[Run]) -> u64 {
    runs.iter().map(Run::rows).sum()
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

    /// A numbered share of work, or else what the worker is waiting for.
    pub fn next_share(&mut self, stalled: bool) -> Result<(usize, Share), Progress> {
        if self.round_policy.nothing_can_come_out(self.context.plan.join_type) {
            return Err(Progress::Done);
        }
        if self.job.is_none() {
            self.job = self.next_job(stalled);
        }
        if let Some(job) = &mut self.job
            && let Some(share) = job.waiting.pop()
        {
            job.running += 1;
            return Ok((job.waiting.len(), share));
        }
        Err(match self.wanted() {
            Some(side) => Progress::NeedsInput(side),
            None if self.job.is_none() && self.round_policy.all_complete() => Progress::Done,
            None => Progress::Blocked,
        })
    }

    pub fn finish(&mut self, number: usize, merged: Both<Run>) {
        if let Some(job) = &mut self.job {
            job.running -= 1;
            if let Purpose::Merge(side, _) = job.purpose {
                job.merged[number] = merged[side].clone();
            }
        }
        let Some(job) = self.job.take_if(|job| job.running == 0 && job.waiting.is_empty()) else {
            return;
        };
        match job.purpose {
            Purpose::Merge(side, age) => {
                let mut run = Run::default();
                job.merged.into_iter().for_each(|part| run.append(part));
                let set = &mut self.sets[side][age];
                self.round_policy.spilled |= run.is_on_disk();
                if run.is_on_disk() { &mut set.disk } else { &mut set.memory }.push(run);
            }
            Purpose::Round(last) => self.job = self.emit_unmatched(last),
            Purpose::EmitUnmatched => {}
        }
    }

    fn next_job(&mut self, stalled: bool) -> Option<Job> {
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
                Some(open) => self.round_policy.wave_is_due(open, self.rows[open] - self.joined[open]),
                None => self.round_policy.round_is_due(self.joined, self.rows),
            };
        if has_work && due {
            return self.shorten().or_else(|| Some(self.round(last)));
        }
        pressed.then(|| self.flush()).flatten()
    }

    fn all_sets() -> impl Iterator<Item = (Side, Age)> {
        Side::BOTH.into_iter().flat_map(|side| [(side, Age::Old), (side, Age::New)])
    }

    /// Writes the set with the most rows in memory as one run, favouring the larger input.
    fn flush(&mut self) -> Option<Job> {
        let weight = |side| if side == self.round_policy.smaller() { 1 } else { 4 };
        let (side, age) = Self::all_sets()
            .max_by_key(|&(side, age)| weight(side) * total(&self.sets[side][age].memory))?;
        let runs = std::mem::take(&mut self.sets[side][age].memory);
        // There may be nothing to flush: the memory can still be held by a worker that is about to
        // drop a finished share.
        (!runs.is_empty()).then(|| self.merge(side, age, runs))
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

    fn merge(&self, side: Side, age: Age, runs: Vec<Run>) -> Job {
        let share = |range| Merge::of_one(&self.context, side, runs.clone()).within(range);
        Self::job(Purpose::Merge(side, age), self.ranges(&runs).into_iter().map(share).collect())
    }

    fn job(purpose: Purpose, merges: Vec<Merge>) -> Job {
        let merged = vec![Run::default(); merges.len()];
        Job {
            purpose,
            waiting: merges.into_iter().map(|merge| Share::Merge(Box::new(merge))).collect(),
            running: 0,
            merged,
        }
    }

    fn round(&mut self, last: Both<bool>) -> Job {
        let [old, new] =
            [Age::Old, Age::New].map(|age| Both::from_fn(|side| self.sets[side][age].runs()));
        let all = Both::from_fn(|side| [old[side].clone(), new[side].clone()].concat());
        let pairs =
            |runs: &Both<Vec<Run>>| runs.iter().map(|runs| total(runs) as f64).product::<f64>();
        let mut merges = Vec::new();
        for range in self.ranges(&all.0.concat()) {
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
        Self::job(Purpose::Round(last), merges)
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
                        .flat_map(Run::segments)
                        .map(|segment| Share::EmitUnmatched(side, segment.block_ref.clone())),
                );
            }
        }
        (!waiting.is_empty()).then(|| Job {
            purpose: Purpose::EmitUnmatched,
            waiting,
            running: 0,
            merged: Vec::new(),
        })
    }

    /// Key ranges that cover everything, with about as many rows of `runs` in each.
    fn ranges(&self, runs: &[Run]) -> Vec<KeyRange> {
        let least = SHARE_ROWS.min(self.context.morsel_bytes as u64 / 16);
        let count = (total(runs) / least).clamp(1, 8 * self.context.workers as u64) as usize;
        let segments = runs.iter().flat_map(Run::segments);
        let stride = (segments.clone().count() / (64 * count)) | 1;
        let mut keys: Vec<&SortKey> =
            segments.step_by(stride).map(|segment| &segment.first).collect();
        keys.sort_unstable();
        let mut cuts: Vec<_> =
            (1..count).map(|share| Some(keys[share * keys.len() / count].clone())).collect();
        cuts.dedup();
        let starts = std::iter::once(None).chain(cuts.clone());
        starts
            .zip(cuts.into_iter().chain([None]))
            .map(|(start, end)| KeyRange { start, end })
            .collect()
    }
}
