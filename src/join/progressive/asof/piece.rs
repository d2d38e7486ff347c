//! Stored rows, in memory or on disk, with what a round must know of them without reading them.

use std::sync::Arc;

use crate::error::Result;
use crate::join::shared::time::{Period, TimeContext, Timelines, times};
use crate::memory::ReservedBatch;
use crate::row::Rows;
use crate::side::Side;
use crate::spill::BlockRef;

/// A place in the order of normalised keys and then times.
pub(super) type Place = (u64, u64);

/// At most half a morsel of rows, or one row.
#[derive(Clone)]
pub(super) struct Piece {
    pub block: BlockRef,
    pub period: Period,
    /// The place of one of its rows.
    pub sample: Place,
    /// Whether its rows have not been in a round.
    pub is_new: bool,
}

impl Piece {
    pub fn is_on_disk(&self) -> bool {
        matches!(self.block, BlockRef::Disk(..))
    }
}

pub(super) fn rows_of<'a>(pieces: impl IntoIterator<Item = &'a Piece>) -> usize {
    pieces.into_iter().map(|piece| piece.block.len()).sum()
}

pub(super) fn bytes_of(pieces: &[Piece]) -> usize {
    pieces.iter().map(|piece| piece.block.bytes()).sum()
}

/// The most memory that making a table of `pieces` takes. They are read, and then concatenated.
pub(super) fn table_bytes(pieces: &[Piece]) -> usize {
    2 * bytes_of(pieces) + Timelines::ROW_BYTES * rows_of(pieces)
}

/// Whether `bytes` more may stay in memory. The rest of the budget is left for building tables.
pub(super) fn may_stay(context: &TimeContext, bytes: usize) -> bool {
    context.budget.used() + bytes <= context.budget.limit() / 8 * 5
}

/// Stores `rows`, which share no buffer with others. Those from `offsets[i]` to `offsets[i + 1]`
/// go to home `i`, if that `is_wanted`. Returns the pieces, each with its home.
pub(super) fn store(
    context: &TimeContext,
    side: Side,
    rows: &Rows,
    offsets: &[u32],
    is_wanted: impl Fn(usize) -> bool,
) -> Result<Vec<(usize, Piece)>> {
    let homes = offsets.windows(2).map(|ends| ends[0] as usize..ends[1] as usize).enumerate();
    let homes: Vec<_> = homes.filter(|(home, at)| !at.is_empty() && is_wanted(*home)).collect();
    let batch = ReservedBatch::new(rows.clone());
    let bytes = rows.bytes() + homes.len() * size_of::<Piece>();
    let stays =
        !homes.is_empty() && may_stay(context, bytes) && batch.try_reserve(&context.budget, bytes);

    let mut pieces = Vec::new();
    for (home, at) in homes {
        for part in rows.slice(at.clone()).cut(context.morsel_bytes / 2) {
            let at = at.start + part.start..at.start + part.end;
            let middle = at.start.midpoint(at.end);
            let piece = Piece {
                period: Period::of(&times(rows)[at.clone()]),
                sample: (rows.norm_keys()[middle], times(rows)[middle]),
                is_new: true,
                block: match stays {
                    true => BlockRef::Memory(Arc::clone(&batch), at),
                    false => context.spill.write(side, &rows.slice(at))?.into(),
                },
            };
            pieces.push((home, piece));
        }
    }
    Ok(pieces)
}

/// Stores the `chosen` of `rows` for a later round.
pub(super) fn store_again(
    context: &TimeContext,
    side: Side,
    rows: &Rows,
    chosen: Vec<u32>,
) -> Result<Vec<Piece>> {
    if chosen.is_empty() {
        return Ok(Vec::new());
    }
    let offsets = [0, chosen.len() as u32];
    let pieces = store(context, side, &rows.gather(chosen)?, &offsets, |_| true)?;
    Ok(pieces.into_iter().map(|(_, piece)| Piece { is_new: false, ..piece }).collect())
}

/// Removes the last of `pieces`: as many as fit into `bytes`, and at `least` so many.
pub(super) fn take_last(pieces: &mut Vec<Piece>, bytes: usize, least: usize) -> Vec<Piece> {
    let mut total = 0;
    let fitting = pieces.iter().rev().take_while(|piece| {
        total += piece.block.bytes();
        total <= bytes
    });
    let count = fitting.count().max(least);
    pieces.split_off(pieces.len().saturating_sub(count))
}

/// One or more pieces as one set of rows.
pub(super) fn load(pieces: &[Piece]) -> Result<Rows> {
    BlockRef::load(&pieces.iter().map(|piece| piece.block.clone()).collect::<Vec<_>>())
}
