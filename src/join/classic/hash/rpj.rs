//! `rpj`, the rate-based progressive join: statistics choose what to flush and what to do in a
//! stall.
//!
//! The rows of one half of a bucket find matches as fast as the other input arrives in that bucket.
//! So a flush takes the half whose opposite input arrives most slowly. In a stall it runs the task,
//! disk with memory or disk with disk, that is expected to give the most rows for each row read.
//! Stamps rule out repeats (see [`BucketHistory`]). After Tao, Yiu, Papadias, Hadjieleftheriou and
//! Mamoulis (2005).

use std::sync::Arc;

use super::buckets::{Bucket, BucketJoin, BucketPolicy, Buckets};
use super::history::BucketHistory;
use crate::error::Result;
use crate::join::shared::{BlockJoin, JoinAlgorithm, JoinContext};
use crate::side::{Both, Side};

/// The weight that earlier arrivals keep at each flush, so that the statistics follow a drift.
const AGEING: f64 = 0.97;

struct Rpj {
    histories: Vec<BucketHistory>,
    arrivals: Vec<Both<f64>>,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let buckets = Buckets::new(context);
    let count = buckets.all.len();
    Box::new(BucketJoin::new(
        buckets,
        Rpj {
            histories: vec![BucketHistory::default(); count],
            arrivals: vec![Both::default(); count],
        },
    ))
}

impl BucketPolicy for Rpj {
    type Task = BlockJoin;
    const STAMPS: bool = true;

    fn stored(&mut self, buckets: &Buckets, index: usize, side: Side, rows: usize) {
        self.arrivals[index][side] += rows as f64;
        self.histories[index].stored(&buckets.all[index], side, rows);
    }

    fn ended(&mut self, _: &mut Buckets, side: Side) {
        self.arrivals.iter_mut().for_each(|arrivals| arrivals[side] = 0.0);
    }

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        // A half far below the average would free too little to pay for a write.
        let held: usize = buckets.all.iter().map(Bucket::memory).sum();
        let halves = buckets
            .filled_halves()
            .filter(|(_, _, half)| half.memory() * 8 * buckets.all.len() >= held);
        let chances =
            halves.map(|(index, side, _)| (self.arrivals[index][side.other()], index, side));
        if let Some((_, index, side)) = chances.min_by(|a, b| a.0.total_cmp(&b.0)) {
            self.histories[index].flush(buckets, index, side)?;
        }
        self.arrivals
            .iter_mut()
            .flat_map(|arrivals| &mut arrivals.0)
            .for_each(|rows| *rows *= AGEING);
        Ok(None)
    }

    fn in_stall(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        // Each task with its rate: the side on disk for disk-memory, or `None` for disk-disk.
        let tasks = buckets.all.iter().zip(&self.histories).enumerate().flat_map(
            |(index, (bucket, history))| {
                let selectivity = (bucket.found + 1.0) / (bucket.compared + 1.0);
                let on_disk = |side: Side| bucket.halves[side].disk.rows();
                [Some(Side::Left), Some(Side::Right), None].map(|task| {
                    let (unjoined, read) = match task {
                        Some(side) => (
                            history.unjoined_disk_memory[side],
                            on_disk(side) + bucket.halves[side.other()].rows(),
                        ),
                        None => {
                            (history.unjoined_disk_disk, on_disk(Side::Left) + on_disk(Side::Right))
                        }
                    };
                    (unjoined * selectivity / read.max(1) as f64, index, task)
                })
            },
        );
        let best = tasks.filter(|(rate, ..)| *rate > 0.0).max_by(|a, b| a.0.total_cmp(&b.0));
        Ok(best.map(|(_, index, task)| match task {
            Some(side) => self.histories[index].disk_memory(buckets, index, side),
            None => self.histories[index].disk_disk(buckets, index),
        }))
    }

    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(BlockJoin, bool)> {
        Ok((self.histories[index].remainder(buckets, index), true))
    }
}
