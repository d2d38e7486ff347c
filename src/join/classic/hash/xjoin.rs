//! `xjoin`: memory against memory while rows arrive, disk against memory in stalls, and disk
//! against disk at the end.
//!
//! Arrival and departure stamps, with the log of second-stage runs, say which pairs are out already
//! (see [`BucketHistory`]); each stage skips those. After Urhan and Franklin (1999).

use std::sync::Arc;

use super::buckets::{BucketJoin, BucketPolicy, Buckets};
use super::history::BucketHistory;
use crate::error::Result;
use crate::join::shared::{BlockJoin, JoinAlgorithm, JoinContext};
use crate::row::Rows;
use crate::side::Side;

struct XJoin {
    histories: Vec<BucketHistory>,
    /// The second stage visits the halves in turn.
    turn: usize,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let buckets = Buckets::new(context);
    let histories = vec![BucketHistory::default(); buckets.all.len()];
    Box::new(BucketJoin::new(buckets, XJoin { histories, turn: 0 }))
}

impl BucketPolicy for XJoin {
    type Task = BlockJoin;
    const STAMPS: bool = true;

    fn storing(&mut self, buckets: &Buckets, index: usize, side: Side, rows: &Rows) {
        self.histories[index].stored(&buckets.all[index], side, rows.len());
    }

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        if let Some((index, side)) = buckets.largest(|_| true) {
            self.histories[index].flush(buckets, index, side)?;
        }
        Ok(None)
    }

    fn in_stall(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        for _ in 0..2 * self.histories.len() {
            self.turn = (self.turn + 1) % (2 * self.histories.len());
            let index = self.turn / 2;
            let side = Side::BOTH[self.turn % 2];
            if self.histories[index].unjoined_disk_memory[side] > 0.0 {
                return Ok(Some(self.histories[index].disk_memory(buckets, index, side)));
            }
        }
        Ok(None)
    }

    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(BlockJoin, bool)> {
        Ok((self.histories[index].remainder(buckets, index), true))
    }
}
