//! Keeps the rows of productive key values in memory after a join has begun to spill.
//!
//! A value is *resident* until it departs, and it never returns. While it is resident, all its rows
//! are here, and they meet in rounds of their own that read no disk. It departs only when they have
//! all met. They then enter the stores as old rows, which is correct because the stores hold no row
//! that they could match. Rows of that value that arrive later enter the stores as new rows.

use std::ops::Range;
use std::sync::Arc;

use super::chunk::Chunk;
use super::flush::{Flush, Written};
use super::policy;
use super::values::{Departed, Survey};
use crate::error::Result;
use crate::join::shared::{JoinContext, Operand};
use crate::side::{Both, Side};

enum ResidentState {
    Idle,
    /// A round over the first `chunks`, in shares of `share` partitions.
    Round {
        chunks: Both<usize>,
        left: Range<usize>,
        share: usize,
        running: usize,
    },
    /// The evictions that no worker has taken, and the number that have not finished.
    Evicting(Vec<Eviction>, usize),
}

pub(super) struct Residents {
    pub departed: Arc<Departed>,
    chunks: Both<Vec<Chunk>>,
    /// How many of the chunks have met.
    met: Both<usize>,
    partitions: usize,
    work: ResidentState,
    /// Whether all values have departed.
    closed: bool,
}

impl Residents {
    /// `chunks` are all rows so far, and have met.
    pub fn new(chunks: Both<Vec<Chunk>>, bits: u32) -> Self {
        let met = Both::from_fn(|side| chunks[side].len());
        let departed = Arc::default();
        let partitions = 1 << bits;
        Self { departed, chunks, met, partitions, work: ResidentState::Idle, closed: false }
    }

    pub fn push(&mut self, side: Side, chunk: Chunk, context: &JoinContext) {
        chunk.try_reserve(context);
        self.chunks[side].push(chunk);
    }

    fn all(&self) -> impl Iterator<Item = &Chunk> {
        self.chunks.iter().flatten()
    }

    pub fn bytes(&self) -> usize {
        self.all().map(|chunk| chunk.bytes).sum()
    }

    pub fn is_overdrawn(&self) -> bool {
        self.all().any(|chunk| !chunk.batch.is_reserved())
    }

    pub fn retry_reservations(&self, context: &JoinContext) {
        self.all().all(|chunk| chunk.try_reserve(context));
    }

    pub fn is_busy(&self) -> bool {
        !matches!(self.work, ResidentState::Idle)
    }

    pub fn is_evicting(&self) -> bool {
        matches!(self.work, ResidentState::Evicting(..))
    }

    pub fn is_over(&self) -> bool {
        self.closed && !self.is_busy()
    }

    /// The share of the rows that no round has covered.
    pub fn new_share(&self) -> f64 {
        let new = Side::BOTH.into_iter().flat_map(|side| &self.chunks[side][self.met[side]..]);
        let rows = self.all().map(Chunk::len).sum::<usize>();
        new.map(Chunk::len).sum::<usize>() as f64 / rows.max(1) as f64
    }

    /// Starts a round, unless all rows have met, and says whether it did.
    pub fn start_round(&mut self, context: &JoinContext) -> bool {
        let chunks = Both::from_fn(|side| self.chunks[side].len());
        if chunks != self.met {
            let rows = self.all().map(Chunk::len).sum();
            let bytes = self.all().map(Chunk::loaded_bytes).sum();
            let share = (self.partitions / policy::shares(context, rows, bytes)).max(1);
            self.work =
                ResidentState::Round { chunks, left: 0..self.partitions, share, running: 0 };
        }
        chunks != self.met
    }

    pub fn next_share(&mut self) -> Option<Both<Operand>> {
        let ResidentState::Round { chunks, left, share, running } = &mut self.work else {
            return None;
        };
        let partitions = left.start..left.end.min(left.start + *share);
        if partitions.is_empty() {
            return None;
        }
        left.start = partitions.end;
        *running += 1;
        Some(Both::from_fn(|side| {
            let list = |chunks: &[Chunk]| chunks.iter().map(|c| c.block_ref(&partitions)).collect();
            let (old, new) = self.chunks[side][..chunks[side]].split_at(self.met[side]);
            Operand { old: list(old), new: list(new), last: false }
        }))
    }

    pub fn finish_share(&mut self) {
        if let ResidentState::Round { chunks, left, running, .. } = &mut self.work {
            *running -= 1;
            if *running == 0 && left.start == left.end {
                self.met = *chunks;
                self.work = ResidentState::Idle;
            }
        }
    }

    /// Makes the least useful values depart, or `all` of them. All resident rows must have met.
    pub fn start_eviction(&mut self, all: bool) {
        let chunks = Side::BOTH.map(|side| self.chunks[side].iter().map(move |c| (side, c)));
        let survey = (!all).then(|| Survey::new(chunks.into_iter().flatten().collect()));
        let survey = survey.filter(|survey| survey.both_arrive);
        self.closed = survey.is_none();
        self.departed =
            Arc::new(survey.map_or_else(Departed::everything, |s| s.evict(&self.departed)));

        let eviction = |side| {
            let chunks = std::mem::take(&mut self.chunks[side]);
            let departed = &self.departed;
            let only = Some(Arc::clone(departed));
            let flush = Flush::new(side, chunks.as_slice().into(), 0..self.partitions, only);
            let departed = Arc::clone(departed);
            let written = Vec::new();
            let kept = Vec::new();
            Eviction { side, departed, flush: Some(flush), chunks, written, kept }
        };
        self.work = ResidentState::Evicting(Side::BOTH.map(eviction).into(), Side::BOTH.len());
        self.met = Both::default();
    }

    pub fn next_eviction(&mut self) -> Option<Eviction> {
        if let ResidentState::Evicting(waiting, _) = &mut self.work { waiting.pop() } else { None }
    }

    /// Takes back the rows that stay, and returns the blocks of the others.
    pub fn finish_eviction(&mut self, Eviction { side, kept, written, .. }: Eviction) -> Written {
        self.met[side] = kept.len();
        self.chunks[side].splice(..0, kept);
        if let ResidentState::Evicting(_, unfinished) = &mut self.work {
            *unfinished -= 1;
            if *unfinished == 0 {
                self.work = ResidentState::Idle;
            }
        }
        written
    }
}

/// Writes the departing rows of one input to disk, and then takes them out of its chunks.
pub(super) struct Eviction {
    pub side: Side,
    departed: Arc<Departed>,
    flush: Option<Flush>,
    chunks: Vec<Chunk>,
    written: Written,
    kept: Vec<Chunk>,
}

impl Eviction {
    pub fn is_done(&self) -> bool {
        self.flush.is_none() && self.chunks.is_empty()
    }

    pub fn step(&mut self, context: &JoinContext) -> Result<()> {
        if let Some(flush) = self.flush.take_if(|flush| flush.is_done()) {
            self.written = flush.finish();
        } else if let Some(flush) = &mut self.flush {
            flush.step(context)?;
        } else if let Some(chunk) = self.chunks.pop() {
            let staying = self.departed.sort_out(&chunk.batch.rows).staying;
            if !staying.is_empty() {
                self.kept.push(chunk.retain(staying)?);
            }
        }
        Ok(())
    }
}
