//! The rows of one input that are in memory, and the choice of which to flush.
//!
//! The values fall into three regions: the block of rows with the lowest values, the block with the
//! highest, and the middle. A flush takes a block from the region whose rows have recently given
//! the fewest pairs each. In the middle region it picks rows as a clock cache does, passing over
//! those that have given more pairs than the average.

use crate::error::Result;
use crate::join::shared::JoinContext;
use crate::memory::Reservation;
use crate::row::{Rows, should_merge};

/// A flush takes at most one in this many of the rows in memory.
const BLOCKS: usize = 8;

/// Sorted rows, and how many pairs each has given lately.
pub(super) struct SortedPart {
    pub rows: Rows,
    pub hits: Vec<u16>,
}

pub(super) struct InputMemory {
    pub parts: Vec<SortedPart>,
    reservation: Reservation,
    /// The clock hand: the part at which the next search for victims starts.
    hand: usize,
}

impl InputMemory {
    pub fn new(context: &JoinContext) -> Self {
        Self { parts: Vec::new(), reservation: context.budget.reservation(), hand: 0 }
    }

    /// The memory of the rows, with that of their counters and of the flags that an eviction needs.
    pub fn bytes(&self) -> usize {
        self.parts.iter().map(|part| part.rows.bytes() + 4 * part.hits.len()).sum()
    }

    pub fn try_reserve(&mut self) -> bool {
        self.reservation.try_resize(self.bytes())
    }

    pub fn pop(&mut self) -> Option<Rows> {
        let part = self.parts.pop()?;
        self.reservation.resize(self.bytes());
        Some(part.rows)
    }

    pub fn insert(&mut self, context: &JoinContext, rows: Rows, hits: Vec<u16>) -> Result<()> {
        self.parts.push(SortedPart { rows, hits });
        // Parts of a like size merge, so that an arrival has few to sweep.
        loop {
            self.parts.sort_by_key(|part| std::cmp::Reverse(part.rows.len()));
            let alike = |pair: &[SortedPart]| {
                should_merge(&pair[0].rows, &pair[1].rows, context.morsel_bytes)
            };
            let Some(first) = self.parts.windows(2).rposition(alike) else { return Ok(()) };
            let (rows, hits): (Vec<_>, Vec<_>) =
                self.parts.drain(first..first + 2).map(|part| (part.rows, part.hits)).unzip();
            let merged = SortedPart { rows: Rows::concat(&rows)?, hits: hits.concat() };
            let order = context.order().permutation(&merged.rows);
            self.parts.push(match order {
                Some(order) => merged.gather(order)?,
                None => merged,
            });
        }
    }

    /// Takes a sorted block out of the region with the least benefit. The memory must not be empty.
    pub fn evict(&mut self, context: &JoinContext) -> Result<Rows> {
        let rows: usize = self.parts.iter().map(|part| part.rows.len()).sum();
        let block = (rows / BLOCKS).min(context.morsel_bytes * rows / self.bytes()).max(1);
        let (lower, upper) =
            (self.end_region(context, block, false), self.end_region(context, block, true));

        // Each part is sorted, so its rows in a region are consecutive.
        let mut benefit = [(0.0, 0.0); 3];
        let regions = |index: usize, len: usize| {
            let middle = lower[index]..(len - upper[index]).max(lower[index]);
            [0..middle.start, middle.end..len, middle]
        };
        for (index, part) in self.parts.iter().enumerate() {
            for (region, rows) in benefit.iter_mut().zip(regions(index, part.hits.len())) {
                region.0 +=
                    part.hits[rows.clone()].iter().map(|&hits| f64::from(hits)).sum::<f64>();
                region.1 += rows.len() as f64;
            }
        }
        let per_row = |region: usize| benefit[region].0 / benefit[region].1;
        let chosen = (0..3)
            .filter(|&region| benefit[region].1 > 0.0)
            .min_by(|&a, &b| per_row(a).total_cmp(&per_row(b)))
            .unwrap_or(0);

        let mut leaving: Vec<Vec<bool>> =
            self.parts.iter().map(|part| vec![false; part.hits.len()]).collect();
        let count = self.parts.len();
        let mut wanted = block;
        let spared_above = if chosen == 2 { per_row(2) } else { f64::MAX };
        for index in (0..count).map(|turn| (self.hand + turn) % count) {
            let hits = &self.parts[index].hits;
            let rows = regions(index, hits.len())[chosen]
                .clone()
                .filter(|&row| f64::from(hits[row]) <= spared_above);
            for row in rows.take(wanted) {
                leaving[index][row] = true;
                wanted -= 1;
            }
        }
        self.hand += 1;

        let mut victims = Vec::new();
        for (mut part, leaving) in std::mem::take(&mut self.parts).into_iter().zip(leaving) {
            let (gone, kept): (Vec<u32>, Vec<u32>) =
                (0..leaving.len() as u32).partition(|&row| leaving[row as usize]);
            if !gone.is_empty() {
                victims.push(part.rows.gather(gone)?);
                part = part.gather(kept)?;
            }
            // Old pairs count half after each few flushes, so that the regions follow a drift.
            let fades = self.hand.is_multiple_of(BLOCKS);
            part.hits.iter_mut().for_each(|hits| *hits >>= u16::from(fades));
            self.parts.extend((!part.hits.is_empty()).then_some(part));
        }
        self.reservation.resize(self.bytes().min(self.reservation.bytes()));
        context.order().merge(&victims)
    }

    /// How many rows of each part are among the `block` lowest, or highest.
    fn end_region(&self, context: &JoinContext, block: usize, highest: bool) -> Vec<usize> {
        let keys: Vec<_> = self.parts.iter().map(|part| context.order().keys(&part.rows)).collect();
        // A heap of each part's next row; negated where the heap's greatest must be the lowest.
        let next = |index: usize, taken: usize| {
            let last = self.parts[index].hits.len().checked_sub(taken + 1)?;
            let row = if highest { last } else { taken };
            let norm_key = keys[index].norm_keys[row] as i64;
            let low = keys[index].extent.map_or(0, |(lows, _)| lows[row]);
            Some(if highest { (norm_key, low, index) } else { (!norm_key, !low, index) })
        };
        let mut heap: std::collections::BinaryHeap<_> =
            (0..keys.len()).filter_map(|index| next(index, 0)).collect();
        let mut taken = vec![0; keys.len()];
        for _ in 0..block {
            let Some((_, _, index)) = heap.pop() else { break };
            taken[index] += 1;
            heap.extend(next(index, taken[index]));
        }
        taken
    }
}

impl SortedPart {
    fn gather(&self, order: Vec<u32>) -> Result<Self> {
        Ok(Self {
            hits: order.iter().map(|&row| self.hits[row as usize]).collect(),
            rows: self.rows.gather(order)?,
        })
    }
}
