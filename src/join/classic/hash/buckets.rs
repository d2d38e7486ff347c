//! The machinery of the classic hash joins. Rows are hashed into buckets, and each bucket has one
//! *half* for each input. An arriving row probes the other input's half, and is then inserted into
//! its own. A [`BucketPolicy`] says what happens when memory is full, in a stall, and at the end.
//!
//! Two rows meet here exactly when the earlier one is still in an indexed half as the later one
//! arrives. The policy must find every other pair, once.

use std::collections::VecDeque;
use std::sync::Arc;

use super::bucket_half::BucketHalf;
use crate::error::Result;
use crate::join::classic::stamps::Clock;
use crate::join::shared::{JoinAlgorithm, JoinContext, Operand, Probe, Task};
use crate::kernel::partition::{Partitioning, seed};
use crate::operator::Progress;
use crate::output::Output;
use crate::row::{Annotation, Rows};
use crate::side::{Both, Side};
use crate::spill::BlockList;

pub(crate) struct Bucket {
    pub halves: Both<BucketHalf>,
    /// Whether rows that arrive on a side probe the other side's half.
    pub probes: Both<bool>,
    /// The pairs that arriving rows were compared with, and the candidates among them.
    pub compared: f64,
    pub found: f64,
}

impl Bucket {
    pub fn memory(&self) -> usize {
        self.halves.iter().map(BucketHalf::memory).sum()
    }

    pub fn has_spilled(&self) -> bool {
        self.halves.iter().any(|half| half.spilled)
    }

    /// Operands for a last join, in which all rows are `old` or all are new.
    pub fn last_operands(&self, old: bool) -> Both<Operand> {
        Both::from_fn(|side| match (old, self.halves[side].everything()) {
            (true, old) => Operand { old, new: BlockList::default(), last: true },
            (false, new) => Operand { old: BlockList::default(), new, last: true },
        })
    }
}

pub(crate) struct Buckets {
    pub context: Arc<JoinContext>,
    pub all: Vec<Bucket>,
    pub arrived: Both<u64>,
    pub ended: Both<bool>,
    pub clock: Clock,
}

impl Buckets {
    pub fn new(context: &Arc<JoinContext>) -> Self {
        let bucket = |_| Bucket {
            halves: Both::from_fn(|side| BucketHalf::new(context, side)),
            probes: Both([true; 2]),
            compared: 0.0,
            found: 0.0,
        };
        let count = 1 << (context.budget.limit() >> 18).clamp(4, 32).ilog2();
        Self {
            context: Arc::clone(context),
            all: (0..count).map(bucket).collect(),
            arrived: Both::default(),
            ended: Both::default(),
            clock: Clock::default(),
        }
    }

    /// Every half that holds memory, with its bucket and side.
    pub fn filled_halves(&self) -> impl Iterator<Item = (usize, Side, &BucketHalf)> {
        let halves =
            self.all.iter().enumerate().flat_map(|(index, bucket)| {
                Side::BOTH.map(|side| (index, side, &bucket.halves[side]))
            });
        halves.filter(|(_, _, half)| half.rows() > 0)
    }

    /// The half with the most memory among those that `eligible` accepts.
    pub fn largest(&self, eligible: impl Fn(&BucketHalf) -> bool) -> Option<(usize, Side)> {
        let halves = self.filled_halves().filter(|(_, _, half)| eligible(half));
        halves.max_by_key(|(_, _, half)| half.memory()).map(|(index, side, _)| (index, side))
    }

    /// The half to flush next where some halves only collect rows: the largest of those if it is
    /// worth a write of its own, and otherwise the largest of all.
    pub fn buffer_or_largest(&self) -> Option<(usize, Side)> {
        let held: usize = self.all.iter().map(Bucket::memory).sum();
        let worth = |&(index, side): &(usize, Side)| {
            self.all[index].halves[side].memory() * 8 * self.all.len() >= held
        };
        self.largest(|half| !half.is_indexed()).filter(worth).or_else(|| self.largest(|_| true))
    }

    pub fn flush(&mut self, index: usize, side: Side) -> Result<()> {
        self.all[index].halves[side].flush(&self.context)
    }
}

/// The choices in which the classic hash joins differ.
pub(crate) trait BucketPolicy: Send {
    type Task: Task;

    /// Whether rows are annotated with their time of arrival.
    const STAMPS: bool = false;

    /// Frees memory, at once or by returning a task. It is called only while no other task is
    /// running.
    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<Self::Task>>;

    /// The next work on a bucket once both inputs have ended, and whether it is the last. The last
    /// must emit the unmatched rows of the bucket.
    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(Self::Task, bool)>;

    fn in_stall(&mut self, _buckets: &mut Buckets) -> Result<Option<Self::Task>> {
        Ok(None)
    }

    fn finished(&mut self, _task: Self::Task) {}

    /// Hears of rows that are about to be inserted into a half.
    fn storing(&mut self, _buckets: &Buckets, _index: usize, _side: Side, _rows: &Rows) {}

    fn ended(&mut self, _buckets: &mut Buckets, _side: Side) {}

    fn preferred(&self, buckets: &Buckets) -> Side {
        buckets.context.behind(buckets.arrived)
    }

    /// Whether the join can go on, a block at a time, when it gets no memory beyond its workspace.
    fn can_spill(&self) -> bool {
        true
    }
}

/// Rows that have arrived for one bucket, and have yet to probe it and be inserted.
struct BucketArrival {
    index: usize,
    side: Side,
    rows: Rows,
    /// Set once there is room for the rows.
    probe: Option<Probe>,
}

pub(crate) struct BucketJoin<P: BucketPolicy> {
    buckets: Buckets,
    policy: P,
    arrivals: VecDeque<BucketArrival>,
    task: Option<P::Task>,
    /// The buckets before this one have been looked at since an input ended.
    retired: usize,
    /// The buckets before this one have had their last task.
    cleaned: usize,
}

impl<P: BucketPolicy> BucketJoin<P> {
    pub fn new(buckets: Buckets, policy: P) -> Self {
        Self {
            retired: buckets.all.len(),
            buckets,
            policy,
            arrivals: VecDeque::new(),
            task: None,
            cleaned: 0,
        }
    }

    fn step_task(&mut self, out: &mut Output) -> Result<()> {
        if let Some(task) = &mut self.task {
            task.step(out)?;
        }
        if let Some(task) = self.task.take_if(|task| task.is_done()) {
            self.policy.finished(task);
        }
        Ok(())
    }

    fn step_arrival(&mut self, mut arrival: BucketArrival, out: &mut Output) -> Result<()> {
        let index = arrival.index;
        let side = arrival.side;
        let bucket = &mut self.buckets.all[index];
        // Rows that meet the whole of an ended input need not be kept.
        let passes = bucket.probes[side]
            && self.buckets.ended[side.other()]
            && !bucket.halves[side.other()].spilled;
        if arrival.probe.is_none() {
            let refused = !passes && !bucket.halves[side].try_make_room(&arrival.rows);
            if refused
                && (self.task.is_some()
                    || self.buckets.filled_halves().next().is_some()
                    || !self.policy.can_spill())
            {
                self.arrivals.push_front(arrival);
                if self.task.is_none() {
                    self.task = self.policy.make_room(&mut self.buckets)?;
                }
                return self.step_task(out);
            }
            if !passes {
                arrival.rows = self.buckets.context.assign_row_ids(side, arrival.rows)?;
            }
            if !passes && P::STAMPS {
                arrival.rows = self.buckets.clock.stamp(&arrival.rows, Annotation::Arrival);
            }
        }

        let bucket = &mut self.buckets.all[index];
        let other = &bucket.halves[side.other()];
        if bucket.probes[side] && other.rows() > 0 {
            let probe = arrival.probe.get_or_insert_with(|| Probe::new(arrival.rows.clone(), 0));
            bucket.found += probe.step(other, None, out)? as f64;
            if !probe.is_done() {
                self.arrivals.push_front(arrival);
                return Ok(());
            }
            bucket.compared += other.rows() as f64 * arrival.rows.len() as f64;
        }
        if passes {
            out.emit_unmatched(side, &arrival.rows);
            return Ok(());
        }
        self.policy.storing(&self.buckets, index, side, &arrival.rows);
        self.buckets.all[index].halves[side].insert(arrival.rows, &self.buckets.context)
    }

    /// Frees the rows of a bucket that have met all of an ended input, and emits the unmatched
    /// ones.
    fn retire(&mut self, out: &mut Output) {
        let bucket = &mut self.buckets.all[self.retired];
        if bucket.probes == Both([true; 2]) && !bucket.has_spilled() {
            for side in Side::BOTH.into_iter().filter(|side| self.buckets.ended[side.other()]) {
                bucket.halves[side].take().0.iter().for_each(|rows| out.emit_unmatched(side, rows));
            }
        }
        self.retired += 1;
    }

    fn clean_up(&mut self) -> Result<Progress> {
        let all = &mut self.buckets.all;
        if let Some(done) = self.cleaned.checked_sub(1) {
            all[done].halves = Both::from_fn(|side| BucketHalf::new(&self.buckets.context, side));
        } else {
            all.iter_mut()
                .flat_map(|bucket| &mut bucket.halves.0)
                .for_each(BucketHalf::stop_indexing);
        }
        if self.cleaned == all.len() {
            return Ok(Progress::Done);
        }
        let (task, last) = self.policy.clean_up(&mut self.buckets, self.cleaned)?;
        self.task = Some(task);
        self.cleaned += usize::from(last);
        Ok(Progress::Busy)
    }
}

impl<P: BucketPolicy> JoinAlgorithm for BucketJoin<P> {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        self.buckets.arrived[side] += rows.len() as u64;
        // This uses a seed of its own, because a bucket may be split again at the end.
        let split =
            Partitioning::new(&[rows.norm_keys()], !seed(0), self.buckets.all.len().ilog2());
        let order = split.order();
        for (index, range) in
            split.offsets.windows(2).enumerate().filter(|(_, range)| range[0] < range[1])
        {
            let rows = rows.gather(order[range[0] as usize..range[1] as usize].to_vec())?;
            self.arrivals.push_back(BucketArrival { index, side, rows, probe: None });
        }
        Ok(())
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.buckets.ended[side] = true;
        self.retired = 0;
        self.policy.ended(&mut self.buckets, side);
        Ok(())
    }

    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress> {
        let open = self.buckets.ended != Both([true; 2]);
        if let Some(arrival) = self.arrivals.pop_front() {
            self.step_arrival(arrival, out)?;
        } else if self.retired < self.buckets.all.len() {
            self.retire(out);
        } else if self.task.is_some() {
            self.step_task(out)?;
        } else if !open {
            return self.clean_up();
        } else {
            self.task = if stalled { self.policy.in_stall(&mut self.buckets)? } else { None };
            if self.task.is_none() {
                return Ok(Progress::NeedsInput(self.policy.preferred(&self.buckets)));
            }
        }
        let welcome = open && self.arrivals.is_empty() && self.retired == self.buckets.all.len();
        Ok(if welcome {
            Progress::AcceptsInput(self.policy.preferred(&self.buckets))
        } else {
            Progress::Busy
        })
    }
}
