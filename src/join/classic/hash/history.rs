//! Tells from time [stamps](crate::join::classic::stamps) which pairs of a bucket have been
//! returned.
//!
//! A row carries its time of arrival. A flush takes all rows of a half, or all in some of its
//! [cells](super::cells), so a row's time of departure is that of the first flush of its cell after
//! its arrival. Two rows have met in any of three cases:
//!
//! - They were in memory at the same time.
//! - Disk was joined with memory while one of them was on disk and the other in memory.
//! - Disk was joined with disk after both had left memory.

use std::sync::Arc;

use super::buckets::{Bucket, Buckets};
use super::cells::{CELLS, CellSet, Cells};
use crate::error::Result;
use crate::join::classic::stamps::{Moment, Stay, first_after};
use crate::join::shared::{BlockJoin, Operand};
use crate::row::{Annotation, Rows};
use crate::side::{Both, Side};
use crate::spill::BlockList;

#[derive(Clone, Default)]
pub(crate) struct BucketHistory {
    /// The time of each flush, and the cells that it took.
    flushes: Both<Vec<(Moment, CellSet)>>,
    /// How keys map to cells, if a flush has taken only some.
    cells: Option<Cells>,
    /// The times of the disk-memory runs, by the side that was on disk.
    disk_memory: Both<Vec<Moment>>,
    disk_disk: Moment,
    /// How many pairs of a row on disk and a row in memory have not met, by the side on disk.
    pub unjoined_disk_memory: Both<f64>,
    /// How many pairs of two rows on disk have not met.
    pub unjoined_disk_disk: f64,
}

impl BucketHistory {
    pub fn stored(&mut self, bucket: &Bucket, side: Side, rows: usize) {
        self.unjoined_disk_memory[side.other()] +=
            rows as f64 * bucket.halves[side.other()].disk.rows() as f64;
    }

    pub fn flush(&mut self, buckets: &mut Buckets, index: usize, side: Side) -> Result<()> {
        self.flushes[side].push((buckets.clock.tick(), CellSet::MAX));
        self.unjoined_disk_disk += std::mem::take(&mut self.unjoined_disk_memory[side.other()]);
        buckets.flush(index, side)
    }

    /// Flushes the rows of a half that are in the `chosen` of `cells`, which never change.
    pub fn flush_cells(
        &mut self,
        buckets: &mut Buckets,
        (index, side): (usize, Side),
        cells: Cells,
        chosen: CellSet,
    ) -> Result<()> {
        self.cells = Some(cells);
        self.flushes[side].push((buckets.clock.tick(), chosen));
        let half = &mut buckets.all[index].halves[side];
        let before = half.rows();
        half.flush_keys(&buckets.context, |key| chosen >> cells.of(key) & 1 == 1)?;
        // Both counts are estimates from here on, but either is zero only if it has no pair.
        let unjoined = &mut self.unjoined_disk_memory[side.other()];
        if *unjoined > 0.0 {
            let staying = *unjoined * half.rows() as f64 / before as f64;
            self.unjoined_disk_disk += (*unjoined - staying).max(1.0);
            *unjoined = staying.ceil();
        }
        Ok(())
    }

    /// Joins the disk part of `side` with the memory part of the other.
    pub fn disk_memory(&mut self, buckets: &mut Buckets, index: usize, side: Side) -> BlockJoin {
        let halves = &buckets.all[index].halves;
        let join = self.join(
            buckets,
            Both::with(side, halves[side].disk.clone(), halves[side.other()].snapshot()),
            false,
        );
        self.disk_memory[side].push(buckets.clock.tick());
        self.unjoined_disk_memory[side] = 0.0;
        join
    }

    pub fn disk_disk(&mut self, buckets: &mut Buckets, index: usize) -> BlockJoin {
        let join = self.join(
            buckets,
            Both::from_fn(|side| buckets.all[index].halves[side].disk.clone()),
            false,
        );
        self.disk_disk = buckets.clock.tick();
        self.unjoined_disk_disk = 0.0;
        join
    }

    /// Joins all that has not met, and then emits the unmatched rows.
    pub fn remainder(&self, buckets: &Buckets, index: usize) -> BlockJoin {
        let bucket = &buckets.all[index];
        if self.unjoined_disk_disk + self.unjoined_disk_memory.iter().sum::<f64>() == 0.0 {
            return BlockJoin::new(&buckets.context, bucket.last_operands(true));
        }
        self.join(buckets, Both::from_fn(|side| bucket.halves[side].everything()), true)
    }

    fn join(&self, buckets: &Buckets, lists: Both<BlockList>, last: bool) -> BlockJoin {
        let operands = Both(lists.0.map(|new| Operand { old: BlockList::default(), new, last }));
        let history = self.clone();
        let count = self.cells.map_or(1, |_| CELLS);
        let of_cell = |cell: usize| {
            Both::from_fn(|side| {
                let flushes = self.flushes[side].iter().filter(|(_, set)| set >> cell & 1 == 1);
                flushes.map(|&(moment, _)| moment).collect()
            })
        };
        let departures: Vec<Both<Vec<Moment>>> = (0..count).map(of_cell).collect();
        BlockJoin::new(&buckets.context, operands).skipping(Arc::new(
            move |rows: Both<&Rows>, pairs| {
                let [left, right] = rows.0.map(|rows| rows.expect_annotation(Annotation::Arrival));
                let keys = rows[Side::Left].norm_keys();
                pairs.retain(|l, r| {
                    let cell = history.cells.map_or(0, |cells| cells.of(keys[l]));
                    !history.have_met(Both([left[l], right[r]]), &departures[cell])
                });
            },
        ))
    }

    fn have_met(&self, arrived: Both<Moment>, departures: &Both<Vec<Moment>>) -> bool {
        let stay = |side: Side| Stay {
            arrived: arrived[side],
            departed: first_after(&departures[side], arrived[side]),
        };
        let early = arrived.least(|&time| time);
        let late = stay(early.other());
        stay(early).overlaps(late)
            || first_after(&self.disk_memory[early], late.arrived) < late.departed
            || self.disk_disk > late.departed
    }
}
