//! References to blocks of stored rows, which are read in the same way from memory and from disk.

use std::ops::Range;
use std::sync::Arc;

use super::disk::Block;
use crate::error::Result;
use crate::memory::ReservedBatch;
use crate::row::{Packing, Rows};

/// Consecutive rows of one block, in memory or on disk.
#[derive(Clone)]
pub(crate) enum BlockRef {
    Memory(Arc<ReservedBatch>, Range<usize>),
    Disk(Block, Range<usize>),
}

impl From<Block> for BlockRef {
    fn from(block: Block) -> Self {
        let rows = 0..block.len();
        Self::Disk(block, rows)
    }
}

impl From<Arc<ReservedBatch>> for BlockRef {
    fn from(batch: Arc<ReservedBatch>) -> Self {
        let rows = 0..batch.rows.len();
        Self::Memory(batch, rows)
    }
}

impl BlockRef {
    pub fn len(&self) -> usize {
        let (Self::Memory(_, range) | Self::Disk(_, range)) = self;
        range.len()
    }

    /// The memory that loading the block takes.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Memory(batch, range) => {
                batch.rows.range_bytes(range.clone()) + batch.packing.saved_per_row() * range.len()
            }
            Self::Disk(block, _) => block.bytes(),
        }
    }

    /// The same rows in memory.
    pub fn fetch(&self) -> Result<Self> {
        Ok(match self {
            Self::Memory(..) => self.clone(),
            Self::Disk(block, range) => {
                let batch = ReservedBatch::packed(block.read_packed()?, block.packing().clone());
                Self::Memory(batch, range.clone())
            }
        })
    }

    /// One or more blocks as one set of rows.
    pub fn load(block_refs: &[Self]) -> Result<Rows> {
        let blocks = block_refs.iter().filter_map(|block_ref| match block_ref {
            Self::Disk(block, _) => Some(block.read_packed()),
            Self::Memory(..) => None,
        });
        let read: Vec<Rows> = blocks.collect::<Result<_>>()?;
        let mut reads = 0;
        let parts = block_refs.iter().map(|block_ref| match block_ref {
            Self::Memory(batch, range) => (&batch.rows, &batch.packing, range.clone()),
            Self::Disk(block, range) => {
                reads += 1;
                (&read[reads - 1], block.packing(), range.clone())
            }
        });
        let mut parts: Vec<_> = parts.collect();
        // One part alone is not copied, and would keep its narrow columns alive beside the restored
        // ones, since a message is one buffer.
        if let ([Self::Disk(..)], [(rows, packing, _)]) = (block_refs, &parts[..])
            && packing.saved_per_row() > 0
        {
            parts.push((*rows, *packing, 0..0));
        }
        Packing::concat(&parts)
    }
}

/// A list of blocks, none of them empty, with running totals.
#[derive(Clone, Default)]
pub(crate) struct BlockList {
    block_refs: Vec<BlockRef>,
    /// The rows and bytes up to the end of each block.
    ends: Vec<(usize, usize)>,
}

impl BlockList {
    pub fn push(&mut self, block_ref: impl Into<BlockRef>) {
        let block_ref = block_ref.into();
        if block_ref.len() > 0 {
            self.ends.push((self.rows() + block_ref.len(), self.bytes() + block_ref.bytes()));
            self.block_refs.push(block_ref);
        }
    }

    pub fn append(&mut self, other: Self) {
        let (rows, bytes) = self.before(self.block_refs.len());
        self.ends.extend(other.ends.iter().map(|end| (rows + end.0, bytes + end.1)));
        self.block_refs.extend(other.block_refs);
    }

    pub fn block_refs(&self) -> &[BlockRef] {
        &self.block_refs
    }

    pub fn is_empty(&self) -> bool {
        self.block_refs.is_empty()
    }

    pub fn rows(&self) -> usize {
        self.before(self.block_refs.len()).0
    }

    pub fn bytes(&self) -> usize {
        self.before(self.block_refs.len()).1
    }

    /// The rows and bytes of the blocks before the one at `index`.
    pub fn before(&self, index: usize) -> (usize, usize) {
        index.checked_sub(1).map_or((0, 0), |last| self.ends[last])
    }

    /// Takes blocks from the start of `block_refs` for as long as their total rows and bytes `fit`,
    /// but one at least, and returns where it stopped.
    pub fn run_end(&self, block_refs: Range<usize>, fit: impl Fn(usize, usize) -> bool) -> usize {
        let (rows, bytes) = self.before(block_refs.start);
        let fitting =
            self.ends[block_refs.clone()].partition_point(|end| fit(end.0 - rows, end.1 - bytes));
        block_refs.start + fitting.max(1)
    }
}

impl<P: Into<BlockRef>> FromIterator<P> for BlockList {
    fn from_iter<I: IntoIterator<Item = P>>(block_refs: I) -> Self {
        let mut list = Self::default();
        block_refs.into_iter().for_each(|block_ref| list.push(block_ref));
        list
    }
}
