//! The stored rows of one input: a log of chunks, whose oldest part may have moved to disk.
//!
//! Within a partition, rows keep their order of arrival through every flush. A point in the log is
//! therefore both a chunk number, for rows in memory, and a row count, for rows on disk.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::chunk::Chunk;
use super::flush::Written;
use crate::join::shared::{JoinContext, Operand};
use crate::row::Rows;
use crate::spill::{Block, BlockList, BlockRef};

#[derive(Clone, Default)]
struct Partition {
    /// Rows stored so far, and how many of them rounds have covered.
    rows: u64,
    joined: u64,
    /// The blocks on disk, each with the number of its first row.
    blocks: Vec<(u64, Block)>,
    /// Rows that have left memory.
    departed: u64,
    /// Former [residents](super::resident), which stand outside the log and are old from the start.
    adopted: BlockList,
}

/// The rows of one input for a round. Finding them in each chunk is left to the worker, since there
/// can be thousands of chunks, and the scheduler's lock is held.
pub(super) struct RoundRows {
    /// The rows that need no search, such as those on disk.
    found: Operand,
    chunks: Arc<[Chunk]>,
    partitions: Range<usize>,
    /// The old chunks that the round reads. All chunks after them are new.
    old: Range<usize>,
}

impl RoundRows {
    pub fn into_operand(self) -> Operand {
        let Self { found: mut operand, chunks, partitions, old } = self;
        let block_ref = |chunk: &Chunk| chunk.block_ref(&partitions);
        chunks[old.end..].iter().for_each(|chunk| operand.new.push(block_ref(chunk)));
        chunks[old].iter().for_each(|chunk| operand.old.push(block_ref(chunk)));
        operand
    }
}

impl From<Operand> for RoundRows {
    fn from(found: Operand) -> Self {
        Self { found, chunks: Arc::default(), partitions: 0..0, old: 0..0 }
    }
}

pub(super) struct ChunkLog {
    chunks: VecDeque<Chunk>,
    /// A copy of `chunks` that the rounds share, until those change.
    shared: Option<Arc<[Chunk]>>,
    /// The number of the first chunk in memory.
    first: usize,
    partitions: Vec<Partition>,
    /// Whether some chunk has no reservation yet.
    overdrawn: bool,
    /// Totals over all rows ever stored.
    pub rows: u64,
    pub bytes: u64,
    pub norm_keys: (i64, i64),
    pub memory_bytes: usize,
    pub spilled: bool,
    /// The buffers of released chunks, for a worker to free once it has left the scheduler's lock.
    pub released: Vec<Rows>,
}

impl ChunkLog {
    pub fn new(bits: u32) -> Self {
        Self {
            chunks: VecDeque::new(),
            shared: None,
            first: 0,
            partitions: vec![Partition::default(); 1 << bits],
            overdrawn: false,
            rows: 0,
            bytes: 0,
            norm_keys: (i64::MAX, i64::MIN),
            memory_bytes: 0,
            spilled: false,
            released: Vec::new(),
        }
    }

    /// How many chunks were ever stored.
    pub fn end(&self) -> usize {
        self.first + self.chunks.len()
    }

    pub fn push(&mut self, chunk: Chunk, context: &JoinContext) {
        for (partition, rows) in self.partitions.iter_mut().zip(chunk.counts()) {
            partition.rows += rows;
        }
        self.rows += chunk.len() as u64;
        self.bytes += chunk.loaded_bytes() as u64;
        self.memory_bytes += chunk.bytes;
        self.norm_keys =
            (self.norm_keys.0.min(chunk.norm_keys.0), self.norm_keys.1.max(chunk.norm_keys.1));
        self.overdrawn |= !chunk.try_reserve(context);
        self.chunks.push_back(chunk);
        self.shared = None;
    }

    /// Whether any row is still stored, in memory or on disk.
    pub fn holds_rows(&self) -> bool {
        let on_disk = |p: &Partition| !p.blocks.is_empty() || !p.adopted.is_empty();
        !self.chunks.is_empty() || self.partitions.iter().any(on_disk)
    }

    pub fn is_overdrawn(&self) -> bool {
        self.overdrawn
    }

    /// Asks again for the memory that was refused.
    pub fn retry_reservations(&mut self, context: &JoinContext) {
        self.overdrawn =
            self.overdrawn && !self.chunks.iter().all(|chunk| chunk.try_reserve(context));
    }

    pub fn rows_in(&self, partitions: &Range<usize>) -> u64 {
        self.partitions[partitions.clone()].iter().map(|p| p.rows + p.adopted.rows() as u64).sum()
    }

    pub fn has_new_rows(&self, partitions: &Range<usize>) -> bool {
        self.partitions[partitions.clone()]
            .iter()
            .any(|partition| partition.joined < partition.rows)
    }

    /// The rows of `partitions`, for a round that follows one which ended at chunk `seen`.
    pub fn rows_for(
        &mut self,
        partitions: &Range<usize>,
        seen: usize,
        with_old: bool,
        last: bool,
    ) -> RoundRows {
        let mut operand = Operand { last, ..Operand::default() };
        for partition in &self.partitions[partitions.clone()] {
            if with_old {
                operand.old.append(partition.adopted.clone());
            }
            for (start, block) in &partition.blocks {
                let old = partition.joined.saturating_sub(*start).min(block.len() as u64) as usize;
                if with_old {
                    operand.old.push(BlockRef::Disk(block.clone(), 0..old));
                }
                operand.new.push(BlockRef::Disk(block.clone(), old..block.len()));
            }
        }
        let chunks = self.shared.get_or_insert_with(|| self.chunks.iter().cloned().collect());
        let old = seen.saturating_sub(self.first);
        let first = if with_old { 0 } else { old };
        RoundRows {
            found: operand,
            chunks: Arc::clone(chunks),
            partitions: partitions.clone(),
            old: first..old,
        }
    }

    /// Records that a round covers all rows of `partitions`; `last` if no round will need them
    /// again.
    pub fn note_round(&mut self, partitions: &Range<usize>, last: bool) {
        for partition in &mut self.partitions[partitions.clone()] {
            debug_assert!(
                partition.joined <= partition.rows && partition.departed <= partition.rows
            );
            partition.joined = partition.rows;
            if last {
                partition.blocks = Vec::new();
                partition.adopted = BlockList::default();
            }
        }
    }

    /// Takes the chunks before number `end` out of memory.
    pub fn release(&mut self, end: usize) {
        for chunk in self.chunks.drain(..end.saturating_sub(self.first)) {
            self.memory_bytes -= chunk.bytes;
            self.shared = None;
            self.released.push(chunk.batch.rows.clone());
            for (partition, rows) in self.partitions.iter_mut().zip(chunk.counts()) {
                partition.departed += rows;
            }
        }
        self.first = self.first.max(end);
        self.overdrawn &= self.chunks.iter().any(|chunk| !chunk.batch.is_reserved());
    }

    pub fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.chunks.iter()
    }

    /// Gives up all rows, none of which is on disk. Chunks keep their numbering.
    pub fn hand_over(&mut self) -> Vec<Chunk> {
        let empty =
            Self { first: self.end(), spilled: true, ..Self::new(self.partitions.len().ilog2()) };
        std::mem::replace(self, empty).chunks.into()
    }

    /// Takes rows that have met each other, and can match none that a round has covered.
    pub fn adopt(&mut self, written: Written) {
        for (partition, block) in written {
            self.rows += block.len() as u64;
            self.bytes += block.bytes() as u64;
            self.partitions[partition].adopted.push(block);
        }
    }

    /// Replaces the chunks before number `end` by the blocks that were written from them.
    pub fn commit(&mut self, end: usize, mut written: Written) {
        written.sort_by_key(|(partition, _)| *partition);
        for blocks in written.chunk_by(|a, b| a.0 == b.0) {
            let partition = &mut self.partitions[blocks[0].0];
            let mut start = partition.departed;
            for (_, block) in blocks {
                partition.blocks.push((start, block.clone()));
                start += block.len() as u64;
            }
        }
        self.spilled = true;
        self.release(end);
    }
}
