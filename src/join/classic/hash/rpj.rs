//! `rpj`, the rate-based progressive join: statistics choose what to flush and what to do in a
//! stall.
//!
//! It counts arrivals for each [cell](super::cells) of each bucket. A stored row finds matches as
//! fast as the other input arrives in its cell. So a flush takes the cells whose opposite input
//! arrives most slowly. In a stall it runs the task, disk with memory or disk with disk, that is
//! expected to give the most rows for each row read.
//!
//! Stamps rule out repeats (see [`BucketHistory`]). After Tao, Yiu, Papadias, Hadjieleftheriou and
//! Mamoulis (2005).

use std::sync::Arc;

use super::buckets::{BucketJoin, BucketPolicy, Buckets};
use super::cells::{CELLS, CellSet, Cells};
use super::history::BucketHistory;
use crate::error::Result;
use crate::join::shared::{BlockJoin, JoinAlgorithm, JoinContext};
use crate::row::Rows;
use crate::side::{Both, Side};

/// The weight that earlier arrivals keep while as many rows are flushed as memory holds, so that
/// the statistics follow a drift.
const AGEING: f32 = 0.5;
/// Victims come from this share of the rows in memory. A flush indexes the rest of its half again,
/// so a smaller share would cost more time.
const COLD_SHARE: f64 = 0.3;

struct Rpj {
    histories: Vec<BucketHistory>,
    /// There are none before the first flush.
    statistics: Option<Statistics>,
}

struct Statistics {
    cells: Cells,
    buckets: Vec<Both<HalfCounts>>,
}

/// The rows in each cell of a half.
#[derive(Clone, Copy)]
struct HalfCounts {
    arrived: [f32; CELLS],
    in_memory: [u32; CELLS],
}

impl Statistics {
    /// Counts the rows in memory, which are all that have been stored.
    fn new(buckets: &Buckets) -> Self {
        let parts = || buckets.filled_halves().flat_map(|(_, _, half)| half.parts());
        let empty = Both([HalfCounts { arrived: [0.0; CELLS], in_memory: [0; CELLS] }; 2]);
        let cells = Cells::spanning(&Vec::from_iter(parts().map(Rows::norm_keys)));
        let mut statistics = Self { cells, buckets: vec![empty; buckets.all.len()] };
        for (index, side, half) in buckets.filled_halves() {
            half.parts().iter().for_each(|rows| statistics.count(index, side, rows));
        }
        statistics
    }

    fn count(&mut self, index: usize, side: Side, rows: &Rows) {
        let counts = &mut self.buckets[index][side];
        for cell in rows.norm_keys().iter().map(|&key| self.cells.of(key)) {
            counts.arrived[cell] += 1.0;
            counts.in_memory[cell] += 1;
        }
    }

    /// Takes out of the counts the cold cells of the half that has the most rows in such cells.
    fn take_victims(&mut self, ended: Both<bool>) -> Option<((usize, Side), CellSet)> {
        // Each cell with rows in memory: the arrivals that can match them, its half, and the rows.
        let mut filled = Vec::new();
        for (index, halves) in self.buckets.iter().enumerate() {
            for side in Side::BOTH {
                let own = &halves[side].in_memory;
                let other = &halves[side.other()].arrived;
                let chance = |cell: usize| if ended[side.other()] { 0.0 } else { other[cell] };
                let cells = (0..CELLS).filter(|&cell| own[cell] > 0);
                filled.extend(cells.map(|cell| (chance(cell), index, side, cell, own[cell])));
            }
        }
        filled.sort_by_key(|cell| cell.0.to_bits());
        let held: f64 = filled.iter().map(|cell| f64::from(cell.4)).sum();
        let mut cold = vec![Both([(0, 0); 2]); self.buckets.len()];
        let mut rows_so_far = 0.0;
        for (_, index, side, cell, rows) in filled {
            let (count, set): &mut (u32, CellSet) = &mut cold[index][side];
            *count += rows;
            *set |= 1 << cell;
            rows_so_far += f64::from(rows);
            if rows_so_far >= COLD_SHARE * held {
                break;
            }
        }
        let halves = (0..cold.len()).flat_map(|index| Side::BOTH.map(|side| (index, side)));
        let (index, side) = halves.max_by_key(|&(index, side)| cold[index][side].0)?;
        let (rows, set) = Some(cold[index][side]).filter(|&(rows, _)| rows > 0)?;
        for cell in (0..CELLS).filter(|cell| set >> cell & 1 == 1) {
            self.buckets[index][side].in_memory[cell] = 0;
        }
        let kept = AGEING.powf(rows as f32 / held as f32);
        let halves = self.buckets.iter_mut().flat_map(|halves| &mut halves.0);
        halves.flat_map(|half| &mut half.arrived).for_each(|rows| *rows *= kept);
        Some(((index, side), set))
    }
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let buckets = Buckets::new(context);
    let histories = vec![BucketHistory::default(); buckets.all.len()];
    Box::new(BucketJoin::new(buckets, Rpj { histories, statistics: None }))
}

impl BucketPolicy for Rpj {
    type Task = BlockJoin;
    const STAMPS: bool = true;

    fn storing(&mut self, buckets: &Buckets, index: usize, side: Side, rows: &Rows) {
        if let Some(statistics) = &mut self.statistics {
            statistics.count(index, side, rows);
        }
        self.histories[index].stored(&buckets.all[index], side, rows.len());
    }

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        let statistics = self.statistics.get_or_insert_with(|| Statistics::new(buckets));
        // A half whose rows have met all of an ended input was dropped without a flush.
        for (bucket, counts) in buckets.all.iter().zip(&mut statistics.buckets) {
            for side in Side::BOTH.into_iter().filter(|&side| bucket.halves[side].rows() == 0) {
                counts[side].in_memory = [0; CELLS];
            }
        }
        if let Some((half, chosen)) = statistics.take_victims(buckets.ended) {
            self.histories[half.0].flush_cells(buckets, half, statistics.cells, chosen)?;
        }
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
