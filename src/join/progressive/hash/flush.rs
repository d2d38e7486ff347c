//! Writes chunks to disk partition by partition, so that a round reads few and large blocks.

use std::ops::Range;
use std::sync::Arc;

use super::chunk::Chunk;
use super::values::Departed;
use crate::error::Result;
use crate::join::shared::JoinContext;
use crate::side::Side;
use crate::spill::{Block, BlockList, BlockRef};

/// Blocks, each with its partition.
pub(super) type Written = Vec<(usize, Block)>;

/// A flush that the workers share.
pub(super) struct Flushing {
    pub side: Side,
    chunks: Arc<[Chunk]>,
    /// The number of the first chunk that stays in memory.
    pub end: usize,
    /// The partitions that no worker has taken, and how many go into a share.
    left: Range<usize>,
    share: usize,
    running: usize,
    pub written: Written,
}

impl Flushing {
    pub fn new(side: Side, chunks: Arc<[Chunk]>, end: usize, bits: u32, workers: usize) -> Self {
        let left = 0..1_usize << bits;
        let share = left.end.div_ceil(8 * workers);
        Self { side, chunks, end, left, share, running: 0, written: Vec::new() }
    }

    pub fn next_share(&mut self) -> Option<Flush> {
        let share = self.left.start..self.left.end.min(self.left.start + self.share);
        if share.is_empty() {
            return None;
        }
        self.left.start = share.end;
        self.running += 1;
        Some(Flush::new(self.side, Arc::clone(&self.chunks), share, None))
    }

    pub fn finish_share(&mut self, share: Flush) {
        self.written.extend(share.finish());
        self.running -= 1;
    }

    pub fn is_done(&self) -> bool {
        self.running == 0 && self.left.is_empty()
    }
}

/// One worker's part: some partitions of all the chunks that are leaving memory.
pub(super) struct Flush {
    side: Side,
    chunks: Arc<[Chunk]>,
    partitions: Range<usize>,
    /// If this is set, only the rows of these departed values are written.
    only: Option<Arc<Departed>>,
    /// The blocks of the first of `partitions`, and how many of them have been written.
    list: Option<(BlockList, usize)>,
    written: Written,
}

impl Flush {
    pub fn new(
        side: Side,
        chunks: Arc<[Chunk]>,
        partitions: Range<usize>,
        only: Option<Arc<Departed>>,
    ) -> Self {
        Self { side, chunks, partitions, only, list: None, written: Vec::new() }
    }

    pub fn is_done(&self) -> bool {
        self.partitions.is_empty()
    }

    pub fn finish(self) -> Written {
        self.written
    }

    /// Writes one block at most.
    pub fn step(&mut self, context: &JoinContext) -> Result<()> {
        let partition = self.partitions.start;
        let (list, next) = self.list.get_or_insert_with(|| {
            (
                self.chunks
                    .iter()
                    .map(|chunk| chunk.block_ref(&(partition..partition + 1)))
                    .collect(),
                0,
            )
        });
        let block_refs = list.block_refs();
        if *next < block_refs.len() {
            let end =
                list.run_end(*next..block_refs.len(), |_, bytes| bytes <= context.morsel_bytes / 2);
            let mut rows = BlockRef::load(&block_refs[*next..end])?;
            if let Some(departed) = &self.only {
                rows = rows.gather(departed.sort_out(&rows).gone)?;
            }
            if !rows.is_empty() {
                self.written.push((partition, context.disk.write(self.side, &rows)?));
            }
            *next = end;
        }
        if *next == block_refs.len() {
            self.list = None;
            self.partitions.start += 1;
        }
        Ok(())
    }
}
