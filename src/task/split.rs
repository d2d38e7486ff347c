//! Repartitions two operands on disk with a fresh hash. Old rows stay old and new rows new.

use super::block_join::Operand;
use super::context::Context;
use crate::error::Result;
use crate::kernel::partition::seed;
use crate::spec::{Both, Side};
use crate::storage::{Piece, Pile};

/// A wider split would write blocks too small to be worth their headers.
const LEAST_BLOCK: usize = 8 << 10;

pub(super) struct Split {
    seed: u64,
    bits: u32,
    /// The piles still to split, each with its side and whether it is old.
    piles: Vec<(Side, bool, Pile)>,
    /// The next piece of the last pile.
    next: usize,
    parts: Vec<Both<Operand>>,
}

impl Split {
    /// Splits into about `parts` parts, with the hash of `pass`.
    pub fn new(context: &Context, operands: &Both<Operand>, pass: u32, parts: usize) -> Self {
        let bits = parts.min(context.unit / LEAST_BLOCK).clamp(4, 64).next_power_of_two().ilog2();
        let piles = Side::BOTH.into_iter().flat_map(|side| {
            [(side, true, operands[side].old.clone()), (side, false, operands[side].new.clone())]
        });
        let empty =
            Both::from_fn(|side| Operand { last: operands[side].last, ..Operand::default() });
        let piles = piles.filter(|(_, _, pile)| !pile.is_empty()).collect();
        Self { seed: seed(pass), bits, piles, next: 0, parts: vec![empty; 1 << bits] }
    }

    pub fn is_done(&self) -> bool {
        self.piles.is_empty()
    }

    pub fn step(&mut self, context: &Context) -> Result<()> {
        let Some((side, old, pile)) = self.piles.last() else { return Ok(()) };
        let end = pile.run_end(self.next..pile.pieces().len(), |_, bytes| bytes <= context.unit);
        let (rows, offsets) =
            Piece::load(&pile.pieces()[self.next..end])?.partition(self.seed, self.bits)?;
        for (part, range) in self.parts.iter_mut().zip(offsets.windows(2)) {
            if range[0] < range[1] {
                let block =
                    context.set_aside(*side, &rows.slice(range[0] as usize..range[1] as usize))?;
                let operand = &mut part[*side];
                if *old { &mut operand.old } else { &mut operand.new }.push(block);
            }
        }
        self.next = end;
        if end == pile.pieces().len() {
            self.piles.pop();
            self.next = 0;
        }
        Ok(())
    }

    pub fn finish(self) -> Vec<Both<Operand>> {
        self.parts
    }
}
