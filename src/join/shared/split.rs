//! Repartitions two operands on disk with a fresh hash. Old rows stay old and new rows new.

use super::block_join::Operand;
use super::context::JoinContext;
use crate::error::Result;
use crate::kernel::partition::seed;
use crate::side::{Both, Side};
use crate::spill::{BlockList, BlockRef};

/// A wider split would write blocks too small to be worth their headers.
const LEAST_BLOCK: usize = 8 << 10;

pub(super) struct Split {
    seed: u64,
    bits: u32,
    /// The block lists still to split, each with its side and whether it is old.
    lists: Vec<(Side, bool, BlockList)>,
    /// The next block of the last block list.
    next: usize,
    parts: Vec<Both<Operand>>,
}

impl Split {
    /// Splits into about `parts` parts, with the hash of `pass`.
    pub fn new(context: &JoinContext, operands: &Both<Operand>, pass: u32, parts: usize) -> Self {
        let bits =
            parts.min(context.morsel_bytes / LEAST_BLOCK).clamp(4, 64).next_power_of_two().ilog2();
        let lists = Side::BOTH.into_iter().flat_map(|side| {
            [(side, true, operands[side].old.clone()), (side, false, operands[side].new.clone())]
        });
        let empty =
            Both::from_fn(|side| Operand { last: operands[side].last, ..Operand::default() });
        let lists = lists.filter(|(_, _, list)| !list.is_empty()).collect();
        Self { seed: seed(pass), bits, lists, next: 0, parts: vec![empty; 1 << bits] }
    }

    pub fn is_done(&self) -> bool {
        self.lists.is_empty()
    }

    pub fn step(&mut self, context: &JoinContext) -> Result<()> {
        let Some((side, old, list)) = self.lists.last() else { return Ok(()) };
        let end = list
            .run_end(self.next..list.block_refs().len(), |_, bytes| bytes <= context.morsel_bytes);
        let (rows, offsets) =
            BlockRef::load(&list.block_refs()[self.next..end])?.partition(self.seed, self.bits)?;
        for (part, range) in self.parts.iter_mut().zip(offsets.windows(2)) {
            if range[0] < range[1] {
                let block =
                    context.set_aside(*side, &rows.slice(range[0] as usize..range[1] as usize))?;
                let operand = &mut part[*side];
                if *old { &mut operand.old } else { &mut operand.new }.push(block);
            }
        }
        self.next = end;
        if end == list.block_refs().len() {
            self.lists.pop();
            self.next = 0;
        }
        Ok(())
    }

    pub fn finish(self) -> Vec<Both<Operand>> {
        self.parts
    }
}
