//! States of groups on disk, divided by a hash of their keys so that each group is in one partition.

use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::error::Result;
use earlyjoin::internals::SpilledBatch;

use crate::host::batches::MeteredSpill;
use crate::host::stream::from_core;

const FAN_OUT_BITS: u32 = 5;

/// Partitions that are being written. They share a file, since a query can have many aggregates.
pub(super) struct Partitions {
    file: MeteredSpill,
    blocks: Vec<Vec<SpilledBatch>>,
    /// How often these groups have been split before.
    depth: u32,
}

/// The blocks of one partition that have not been read yet, in the order of their writing.
pub(super) struct Partition {
    blocks: std::vec::IntoIter<SpilledBatch>,
    pub depth: u32,
}

impl Partition {
    /// Whether the hash has bits left that no split has used.
    pub fn can_split(&self) -> bool {
        (self.depth + 1) * FAN_OUT_BITS <= u64::BITS
    }

    pub fn read(&mut self) -> Result<Option<Vec<ArrayRef>>> {
        self.blocks.next().map(|block| block.read().map_err(from_core)).transpose()
    }
}

impl Partitions {
    pub fn new(file: MeteredSpill, depth: u32) -> Self {
        Self { file, blocks: (0..1 << FAN_OUT_BITS).map(|_| Vec::new()).collect(), depth }
    }

    /// Writes `states`, of which the first `keys` columns are the keys, in blocks of `block_rows`.
    pub fn write(&mut self, states: &[ArrayRef], keys: usize, block_rows: usize) -> Result<()> {
        let mut hashes = vec![0; states[0].len()];
        // An exchange below has used the seed 0, and left only some of its hashes.
        create_hashes(&states[..keys], &RandomState::with_seed(0x9e37_79b9), &mut hashes)?;
        let mut rows = vec![Vec::new(); self.blocks.len()];
        for (row, hash) in (0..).zip(hashes) {
            let mixed = hash
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .rotate_left((self.depth + 1) * FAN_OUT_BITS);
            rows[mixed as usize % (1 << FAN_OUT_BITS)].push(row);
        }
        for (partition, rows) in rows.iter().enumerate() {
            for rows in rows.chunks(block_rows) {
                let columns = take_arrays(states, &UInt32Array::from(rows.to_vec()), None)?;
                self.blocks[partition].push(self.file.write(&columns, rows.len())?);
            }
        }
        Ok(())
    }

    pub fn finish(self) -> impl Iterator<Item = Partition> {
        let depth = self.depth + 1;
        self.blocks.into_iter().map(move |blocks| Partition { blocks: blocks.into_iter(), depth })
    }
}
