//! `hash-merge`: a symmetric hash join in memory, and a merge join of flushed runs in stalls.
//!
//! A flush sorts both halves of a bucket into a pair of runs, whose rows have all met. A merge
//! joins only rows of different pairs, and gives one pair again. So every pair of rows comes out
//! once. After Mokbel, Lu and Aref (2004).

use std::sync::Arc;

use super::buckets::{Bucket, BucketJoin, BucketPolicy, Buckets};
use crate::error::Result;
use crate::join::shared::sorted::{Merge, RunPairs};
use crate::join::shared::{JoinAlgorithm, JoinContext, Task};
use crate::memory::Reservation;
use crate::output::Output;
use crate::side::{Both, Side};
use crate::spill::SortedRun;

/// Memory counts as balanced while the inputs' shares of it differ by less than this.
const BALANCE: f64 = 0.2;

struct HashMerge {
    flushed: Vec<RunPairs>,
}

/// A merge, the bucket that gets its result, and the memory of the rows that it takes from there.
struct BucketMerge {
    merge: Merge,
    index: usize,
    _memory: Vec<Reservation>,
}

impl Task for BucketMerge {
    fn step(&mut self, out: &mut Output) -> Result<()> {
        self.merge.step(out)
    }

    fn is_done(&self) -> bool {
        self.merge.is_done()
    }
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let buckets = Buckets::new(context);
    let flushed = buckets.all.iter().map(|_| RunPairs::default()).collect();
    Box::new(BucketJoin::new(buckets, HashMerge { flushed }))
}

/// The adaptive flushing policy: the largest bucket whose flush keeps memory balanced between the
/// inputs, or brings it closer to that.
fn victim(buckets: &Buckets) -> usize {
    let lean = |bucket: &Bucket| {
        bucket.halves[Side::Left].memory() as f64 - bucket.halves[Side::Right].memory() as f64
    };
    let held = buckets.all.iter().map(Bucket::memory).sum::<usize>() as f64;
    let total_lean: f64 = buckets.all.iter().map(lean).sum();
    let rank = |bucket: &Bucket| {
        let suits = match total_lean.abs() < BALANCE * held {
            true => (total_lean - lean(bucket)).abs() <= BALANCE * (held - bucket.memory() as f64),
            false => lean(bucket) * total_lean > 0.0,
        };
        let not_small = bucket.memory() as f64 * 2.0 * buckets.all.len() as f64 >= held;
        (not_small, suits, bucket.memory())
    };
    (0..buckets.all.len()).max_by_key(|&index| rank(&buckets.all[index])).unwrap_or(0)
}

/// Empties the memory of a bucket into sorted runs.
fn sort_out(
    buckets: &mut Buckets,
    index: usize,
) -> Result<(Both<Vec<SortedRun>>, Vec<Reservation>)> {
    let mut runs = Both::<Vec<SortedRun>>::default();
    let mut memory = Vec::new();
    for side in Side::BOTH {
        let half = &mut buckets.all[index].halves[side];
        let (parts, reservation) = half.take();
        half.spilled = true;
        memory.push(reservation);
        for rows in parts {
            runs[side].push(buckets.context.run_in_memory(buckets.context.order().sort(&rows)?).0);
        }
    }
    Ok((runs, memory))
}

impl BucketPolicy for HashMerge {
    type Task = BucketMerge;

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BucketMerge>> {
        let index = victim(buckets);
        let (runs, _memory) = sort_out(buckets, index)?;
        Ok(Some(BucketMerge { merge: Merge::of(&buckets.context, runs).writing(), index, _memory }))
    }

    fn in_stall(&mut self, buckets: &mut Buckets) -> Result<Option<BucketMerge>> {
        let index =
            (0..self.flushed.len()).max_by_key(|&index| self.flushed[index].len()).unwrap_or(0);
        let pairs = &mut self.flushed[index];
        Ok((pairs.len() > 1).then(|| BucketMerge {
            merge: pairs.merge_smallest(&buckets.context, usize::MAX),
            index,
            _memory: Vec::new(),
        }))
    }

    fn finished(&mut self, task: BucketMerge) {
        self.flushed[task.index].push(task.merge.finish());
    }

    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(BucketMerge, bool)> {
        if let Some(merge) = self.flushed[index].reduce(&buckets.context) {
            return Ok((BucketMerge { merge, index, _memory: Vec::new() }, false));
        }
        let (runs, _memory) = sort_out(buckets, index)?;
        let merge = self.flushed[index]
            .merge_all(&buckets.context)
            .with_met(runs)
            .joining()
            .emitting_unmatched();
        Ok((BucketMerge { merge, index, _memory }, true))
    }
}
