//! Joins two lists of stored blocks, of any size, inside the budget.
//!
//! The smaller list is the build side, and the other one probes it. If the build side does not fit,
//! both are split with a fresh hash. If no hash can split it, as with a single huge key, they are
//! joined by block nested loops. Every pair comes out once, except the pairs of two old rows, which
//! have met before.

use std::sync::Arc;

use super::algorithm::Task;
use super::context::JoinContext;
use super::probe::{Indexed, PairFilter, Probe};
use super::split::Split;
use crate::error::Result;
use crate::kernel::table::KeyTable;
use crate::memory::Reservation;
use crate::output::Output;
use crate::side::{Both, Side};
use crate::spill::{BlockList, BlockRef};

/// The most memory for one indexed block. A larger one would miss every cache.
const GREATEST_BLOCK: usize = 64 << 20;
/// Probing rows are loaded this many bytes at a time, to leave the cache to the index.
const PROBE_BYTES: usize = 256 << 10;
/// Splitting writes and reads both block lists once more, which only pays when it saves more
/// passes.
const PASSES_BEFORE_SPLIT: usize = 3;

/// One input of a [`BlockJoin`].
#[derive(Clone, Default)]
pub(crate) struct Operand {
    /// Rows that have already met the other operand's old rows.
    pub old: BlockList,
    pub new: BlockList,
    /// Whether these rows will meet no others afterwards.
    pub last: bool,
}

impl Operand {
    fn rows(&self) -> usize {
        self.old.rows() + self.new.rows()
    }

    fn cost(&self) -> usize {
        BlockJoin::memory_for(self.rows(), self.old.bytes() + self.new.bytes())
    }
}

/// Two operands that are still to be joined. `pass` counts the splits so far, and is `None` when
/// the last split left them nearly whole, so that another would be of no use.
struct PartitionPair {
    operands: Both<Operand>,
    pass: Option<u32>,
}

enum BlockJoinState {
    Idle,
    Split(Split, Box<PartitionPair>),
    BlockLoops(Box<BlockLoops>),
}

pub(crate) struct BlockJoin {
    context: Arc<JoinContext>,
    filter: Option<PairFilter>,
    jobs: Vec<PartitionPair>,
    stage: BlockJoinState,
}

impl BlockJoin {
    pub fn new(context: &Arc<JoinContext>, operands: Both<Operand>) -> Self {
        let jobs = vec![PartitionPair { operands, pass: Some(0) }];
        Self { context: Arc::clone(context), filter: None, jobs, stage: BlockJoinState::Idle }
    }

    /// The memory to load and index some rows. It covers the blocks and their joined copy, or else
    /// that copy and its table.
    pub fn memory_for(rows: usize, bytes: usize) -> usize {
        bytes + bytes.max(KeyTable::bytes_for(rows))
    }

    /// The memory that the workspace always has for the build side.
    pub fn assured_memory(context: &JoinContext) -> usize {
        3 * context.morsel_bytes
    }

    /// Leaves out the pairs that `filter` drops.
    pub fn skipping(self, filter: PairFilter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    fn plan(&self, mut job: PartitionPair) -> BlockJoinState {
        let context = &self.context;
        let operands = &mut job.operands;
        for side in Side::BOTH {
            operands[side].last &= context.plan.join_type.returns_unmatched(side);
        }
        // Rows with nothing to meet are not even read, unless their unmatched rows are due.
        for side in Side::BOTH {
            if !operands[side].last && operands[side.other()].new.is_empty() {
                operands[side].old = BlockList::default();
            }
        }
        for side in Side::BOTH {
            if !operands[side].last && operands[side.other()].rows() == 0 {
                operands[side].new = BlockList::default();
            }
        }

        let side = operands.least(Operand::cost);
        let cost = operands[side].cost();
        let assured = Self::assured_memory(context);
        let mut extra = context.budget.reservation();
        let mut wanted = cost.min(GREATEST_BLOCK);
        while wanted > assured && !extra.try_resize(wanted - assured) {
            wanted = wanted * 3 / 4;
        }
        let capacity = assured + extra.bytes();
        match job.pass {
            Some(pass) if cost > PASSES_BEFORE_SPLIT * capacity => BlockJoinState::Split(
                Split::new(context, operands, pass + 1, 2 * cost / capacity),
                Box::new(job),
            ),
            _ => BlockJoinState::BlockLoops(Box::new(BlockLoops::new(
                job.operands,
                side,
                capacity,
                extra,
            ))),
        }
    }
}

impl Task for BlockJoin {
    fn is_done(&self) -> bool {
        self.jobs.is_empty() && matches!(self.stage, BlockJoinState::Idle)
    }

    fn step(&mut self, out: &mut Output) -> Result<()> {
        self.stage = match std::mem::replace(&mut self.stage, BlockJoinState::Idle) {
            BlockJoinState::Idle => {
                self.jobs.pop().map_or(BlockJoinState::Idle, |job| self.plan(job))
            }
            BlockJoinState::Split(mut split, job) if !split.is_done() => {
                split.step(&self.context)?;
                BlockJoinState::Split(split, job)
            }
            BlockJoinState::Split(split, job) => {
                let smaller =
                    |operands: &Both<Operand>| operands[operands.least(Operand::cost)].rows();
                self.jobs.extend(split.finish().into_iter().map(|operands| {
                    let shrank = smaller(&operands) * 10 < smaller(&job.operands) * 9;
                    PartitionPair {
                        operands,
                        pass: job.pass.filter(|_| shrank).map(|pass| pass + 1),
                    }
                }));
                BlockJoinState::Idle
            }
            BlockJoinState::BlockLoops(mut loops) => {
                match loops.step(&self.context, self.filter.as_ref(), out)? {
                    true => BlockJoinState::BlockLoops(loops),
                    false => BlockJoinState::Idle,
                }
            }
        };
        Ok(())
    }
}

/// An operand as one block list, old blocks first.
struct OperandScan {
    list: BlockList,
    old: usize,
    last: bool,
    next: usize,
}

impl OperandScan {
    fn new(Operand { old: mut list, new, last }: Operand) -> Self {
        let old = list.block_refs().len();
        list.append(new);
        Self { list, old, last, next: 0 }
    }

    fn len(&self) -> usize {
        self.list.block_refs().len()
    }
}

/// Block nested loops; in the usual case there is one block.
struct BlockLoops {
    side: Side,
    inner: OperandScan,
    outer: OperandScan,
    capacity: usize,
    _extra: Reservation,
    /// What has been read so far of the rows to index next.
    fetched: Vec<BlockRef>,
    /// The current block, and how many of its rows are old.
    block: Option<(Indexed, usize)>,
    probe: Option<Probe>,
}

impl BlockLoops {
    fn new(operands: Both<Operand>, side: Side, capacity: usize, extra: Reservation) -> Self {
        let [left, right] = operands.0.map(OperandScan::new);
        let (inner, outer) = if side == Side::Left { (left, right) } else { (right, left) };
        Self {
            side,
            inner,
            outer,
            capacity,
            _extra: extra,
            fetched: Vec::new(),
            block: None,
            probe: None,
        }
    }

    /// Says whether there is more to do.
    fn step(
        &mut self,
        context: &JoinContext,
        filter: Option<&PairFilter>,
        out: &mut Output,
    ) -> Result<bool> {
        let last_block = self.inner.next == self.inner.len();
        let Some((block, old_rows)) = &self.block else {
            if !last_block {
                self.load_block(context)?;
            } else if self.inner.len() == 0 && self.outer.next < self.outer.len() {
                let end = self.outer.next + 1;
                out.emit_unmatched(
                    self.side.other(),
                    &BlockRef::load(&self.outer.list.block_refs()[self.outer.next..end])?,
                );
                self.outer.next = end;
            } else {
                return Ok(false);
            }
            return Ok(true);
        };

        let emits_unmatched = last_block && self.outer.last;
        if self.probe.is_none() {
            let outer = &mut self.outer;
            if *old_rows == block.rows.len() && !emits_unmatched {
                outer.next = outer.next.max(outer.old);
            }
            if outer.next == outer.len() {
                if self.inner.last {
                    out.emit_unmatched(self.side, &block.rows);
                }
                self.block = None;
                outer.next = 0;
                return Ok(!last_block);
            }
            let (end, skip) =
                if outer.next < outer.old { (outer.old, *old_rows) } else { (outer.len(), 0) };
            let most = PROBE_BYTES.min(context.morsel_bytes / 2);
            let end = outer.list.run_end(outer.next..end, |_, bytes| bytes <= most);
            self.probe =
                Some(Probe::new(BlockRef::load(&outer.list.block_refs()[outer.next..end])?, skip));
            outer.next = end;
        }
        if let Some(probe) = &mut self.probe {
            probe.step(block, filter, out)?;
        }
        if let Some(probe) = self.probe.take_if(|probe| probe.is_done())
            && emits_unmatched
        {
            out.emit_unmatched(self.side.other(), &probe.rows);
        }
        Ok(true)
    }

    /// Reads a morsel of the rows to index next, and builds their table once they are all in
    /// memory.
    fn load_block(&mut self, context: &JoinContext) -> Result<()> {
        let list = &self.inner.list;
        let start = self.inner.next;
        let fits = |rows, bytes| BlockJoin::memory_for(rows, bytes) <= self.capacity;
        let end = list.run_end(start..self.inner.len(), fits);
        let mut read = 0;
        for block_ref in &list.block_refs()[start + self.fetched.len()..end] {
            if read > context.morsel_bytes {
                return Ok(());
            }
            read += if matches!(block_ref, BlockRef::Disk(..)) { block_ref.bytes() } else { 0 };
            self.fetched.push(block_ref.fetch()?);
        }
        let rows = BlockRef::load(&std::mem::take(&mut self.fetched))?;
        let old_rows = list.before(self.inner.old.clamp(start, end)).0 - list.before(start).0;
        let table = KeyTable::hashed(rows.norm_keys());
        self.block = Some((Indexed::new(&context.plan, self.side, rows, table), old_rows));
        self.inner.next = end;
        Ok(())
    }
}
