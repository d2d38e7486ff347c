//! What has been read of one input. Blocks are dealt out to a few *replicates*, each of which is a
//! random sample in its own right, so that a variance needs only a total for each.

use super::key_skew::KeySample;

pub(crate) const REPLICATES: usize = 32;

#[derive(Debug, Default)]
pub(crate) struct Sample {
    /// Whether its blocks come in random order.
    pub shuffled: bool,
    pub total_rows: Option<u64>,
    pub ended: bool,
    blocks: usize,
    /// The rows of the source behind each replicate, before any filter.
    pub(super) rows: [u64; REPLICATES],
    pub keys: KeySample,
}

impl Sample {
    /// Counts a block, and says which replicate it belongs to.
    pub fn add_block(&mut self, rows: u64) -> usize {
        let replicate = self.blocks % REPLICATES;
        self.rows[replicate] += rows;
        self.blocks += 1;
        replicate
    }

    pub fn rows_read(&self) -> u64 {
        self.rows.iter().sum()
    }

    pub(super) fn replicates(&self) -> usize {
        self.blocks.min(REPLICATES)
    }

    /// Its size, unless that is unknown or has proved too small.
    pub fn size(&self) -> Option<u64> {
        if self.ended {
            Some(self.rows_read())
        } else {
            self.total_rows.filter(|&total| total >= self.rows_read())
        }
    }

    /// The share that has been read, if the rest is like it.
    pub(super) fn share(&self) -> Option<f64> {
        let size = self.size()?;
        if size == self.rows_read() {
            return Some(1.0);
        }
        (self.shuffled && self.rows_read() > 0).then(|| self.rows_read() as f64 / size as f64)
    }
}
