//! The stored rows of one input: a log of chunks, whose oldest part may have moved to disk.
//!
//! Within a partition, rows keep their order of arrival through every flush. A point in the log is
//! therefore both a chunk number, for rows in memory, and a row count, for rows on disk.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::kernel::hash::code_range;
use crate::kernel::partition::seed;
use crate::kernel::rows::Rows;
use crate::spec::Side;
use crate::storage::{Block, Held, Piece, Pile};
use crate::task::{Context, Operand};

/// Immutable rows, grouped by partition.
#[derive(Clone)]
pub(super) struct Chunk {
    pub held: Arc<Held>,
    offsets: Arc<[u32]>,
    bytes: usize,
    codes: (i64, i64),
}

impl Chunk {
    pub fn new(context: &Context, side: Side, rows: Rows, bits: u32) -> Result<Self> {
        let codes = code_range(rows.codes());
        let (rows, offsets) = rows.partition(seed(0), bits)?;
        let rows = context.label(side, rows)?;
        let bytes = rows.bytes() + 4 * offsets.len();
        Ok(Self { held: Held::new(rows), offsets: offsets.into(), bytes, codes })
    }

    fn piece(&self, partitions: &Range<usize>) -> Piece {
        let rows = self.offsets[partitions.start] as usize..self.offsets[partitions.end] as usize;
        Piece::Memory(Arc::clone(&self.held), rows)
    }

    /// Moves the chunk from a worker's workspace into the budget, if there is room.
    fn try_fund(&self, context: &Context) -> bool {
        self.held.try_fund(&context.budget, self.bytes)
    }
}

#[derive(Clone, Default)]
struct Partition {
    /// Rows stored so far, and how many of them rounds have covered.
    rows: u64,
    joined: u64,
    /// The blocks on disk, each with the number of its first row.
    blocks: Vec<(u64, Block)>,
    /// Rows that have left memory.
    departed: u64,
}

pub(super) struct Store {
    chunks: VecDeque<Chunk>,
    /// The number of the first chunk in memory.
    first: usize,
    partitions: Vec<Partition>,
    /// Whether some chunk has no reservation yet.
    overdrawn: bool,
    /// Totals over all rows ever stored.
    pub rows: u64,
    pub bytes: u64,
    pub codes: (i64, i64),
    pub memory_bytes: usize,
    pub spilled: bool,
}

impl Store {
    pub fn new(bits: u32) -> Self {
        Self {
            chunks: VecDeque::new(),
            first: 0,
            partitions: vec![Partition::default(); 1 << bits],
            overdrawn: false,
            rows: 0,
            bytes: 0,
            codes: (i64::MAX, i64::MIN),
            memory_bytes: 0,
            spilled: false,
        }
    }

    /// How many chunks were ever stored.
    pub fn end(&self) -> usize {
        self.first + self.chunks.len()
    }

    pub fn push(&mut self, chunk: Chunk, context: &Context) {
        for (partition, range) in self.partitions.iter_mut().zip(chunk.offsets.windows(2)) {
            partition.rows += u64::from(range[1] - range[0]);
        }
        self.rows += chunk.held.rows.len() as u64;
        self.bytes += chunk.bytes as u64;
        self.memory_bytes += chunk.bytes;
        self.codes = (self.codes.0.min(chunk.codes.0), self.codes.1.max(chunk.codes.1));
        self.overdrawn |= !chunk.try_fund(context);
        self.chunks.push_back(chunk);
    }

    /// Whether any row is still stored, in memory or on disk.
    pub fn holds_rows(&self) -> bool {
        !self.chunks.is_empty()
            || self.partitions.iter().any(|partition| !partition.blocks.is_empty())
    }

    pub fn is_overdrawn(&self) -> bool {
        self.overdrawn
    }

    /// Asks again for the memory that was refused.
    pub fn retry_funding(&mut self, context: &Context) {
        self.overdrawn = self.overdrawn && !self.chunks.iter().all(|chunk| chunk.try_fund(context));
    }

    pub fn rows_in(&self, partitions: &Range<usize>) -> u64 {
        self.partitions[partitions.clone()].iter().map(|partition| partition.rows).sum()
    }

    pub fn has_new_rows(&self, partitions: &Range<usize>) -> bool {
        self.partitions[partitions.clone()]
            .iter()
            .any(|partition| partition.joined < partition.rows)
    }

    /// The rows of `partitions`, for a round that follows one which ended at chunk `seen`.
    pub fn operand(&self, partitions: &Range<usize>, seen: usize, with_old: bool) -> Operand {
        let mut operand = Operand::default();
        for partition in &self.partitions[partitions.clone()] {
            for (start, block) in &partition.blocks {
                let old = partition.joined.saturating_sub(*start).min(block.len() as u64) as usize;
                if with_old {
                    operand.old.push(Piece::Disk(block.clone(), 0..old));
                }
                operand.new.push(Piece::Disk(block.clone(), old..block.len()));
            }
        }
        let old = seen.saturating_sub(self.first);
        if with_old {
            self.chunks.range(..old).for_each(|chunk| operand.old.push(chunk.piece(partitions)));
        }
        self.chunks.range(old..).for_each(|chunk| operand.new.push(chunk.piece(partitions)));
        operand
    }

    /// Records that a round covers all rows of `partitions`; `last` if no round will need them again.
    pub fn note_round(&mut self, partitions: &Range<usize>, last: bool) {
        for partition in &mut self.partitions[partitions.clone()] {
            partition.joined = partition.rows;
            if last {
                partition.blocks = Vec::new();
            }
        }
    }

    /// Takes the chunks before number `end` out of memory.
    pub fn release(&mut self, end: usize) {
        for chunk in self.chunks.drain(..end.saturating_sub(self.first)) {
            self.memory_bytes -= chunk.bytes;
            for (partition, range) in self.partitions.iter_mut().zip(chunk.offsets.windows(2)) {
                partition.departed += u64::from(range[1] - range[0]);
            }
        }
        self.first = self.first.max(end);
        self.overdrawn &= self.chunks.iter().any(|chunk| !chunk.held.is_funded());
    }

    pub fn chunks(&self) -> Arc<[Chunk]> {
        self.chunks.iter().cloned().collect()
    }

    /// Replaces the chunks before number `end` by the blocks that were written from them.
    pub fn commit(&mut self, end: usize, mut written: Vec<(usize, Block)>) {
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

/// One worker's share of a flush: some partitions of all the chunks that are leaving memory.
pub(super) struct Flush {
    side: Side,
    chunks: Arc<[Chunk]>,
    partitions: Range<usize>,
    /// What is left of the first of `partitions`.
    pile: Option<(Pile, usize)>,
    pub written: Vec<(usize, Block)>,
}

impl Flush {
    pub fn new(side: Side, chunks: Arc<[Chunk]>, partitions: Range<usize>) -> Self {
        Self { side, chunks, partitions, pile: None, written: Vec::new() }
    }

    pub fn is_done(&self) -> bool {
        self.partitions.is_empty()
    }

    /// Writes one block.
    pub fn step(&mut self, context: &Context) -> Result<()> {
        let partition = self.partitions.start;
        let (pile, next) = self.pile.get_or_insert_with(|| {
            (self.chunks.iter().map(|chunk| chunk.piece(&(partition..partition + 1))).collect(), 0)
        });
        let pieces = pile.pieces();
        if *next < pieces.len() {
            let end = pile.run_end(*next..pieces.len(), |_, bytes| bytes <= context.unit / 2);
            let block = context.disk.write(self.side, &Piece::load(&pieces[*next..end])?)?;
            self.written.push((partition, block));
            *next = end;
        }
        if *next == pieces.len() {
            self.pile = None;
            self.partitions.start += 1;
        }
        Ok(())
    }
}
