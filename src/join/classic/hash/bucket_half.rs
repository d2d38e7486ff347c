//! One input's part of one bucket: a growing set of rows in memory, and what has gone to disk.

use std::borrow::Cow;

use crate::error::Result;
use crate::join::shared::{Index, JoinContext};
use crate::kernel::table::KeyTable;
use crate::memory::{Reservation, ReservedBatch};
use crate::output::Bits;
use crate::row::{Parts, Pending, Rows};
use crate::side::Side;
use crate::spill::{BlockList, BlockRef};

pub(crate) struct BucketHalf {
    side: Side,
    parts: Parts,
    /// `None` for a half that only collects rows for later.
    table: Option<KeyTable>,
    reached: Option<Bits>,
    reservation: Reservation,
    pub disk: BlockList,
    /// Whether any row has left memory.
    pub spilled: bool,
}

impl BucketHalf {
    pub(super) fn new(context: &JoinContext, side: Side) -> Self {
        Self {
            side,
            parts: Parts::default(),
            table: Some(KeyTable::default()),
            reached: context.plan.marks_by_key(side).then(|| Bits::new(0)),
            reservation: context.budget.reservation(),
            disk: BlockList::default(),
            spilled: false,
        }
    }

    /// The rows in memory.
    pub fn rows(&self) -> usize {
        self.parts.rows()
    }

    /// The memory that it holds.
    pub fn memory(&self) -> usize {
        self.reservation.bytes()
    }

    pub fn is_indexed(&self) -> bool {
        self.table.is_some()
    }

    /// Drops the table: nothing will probe this half any more.
    pub fn stop_indexing(&mut self) {
        self.table = None;
        self.reservation.resize(self.parts.bytes());
    }

    fn memory_for(&self, more_rows: usize, more_bytes: usize) -> usize {
        let table = if self.is_indexed() {
            (self.rows() + more_rows) * KeyTable::GROWING_ROW_BYTES
        } else {
            0
        };
        self.parts.bytes() + more_bytes + table
    }

    pub(super) fn try_make_room(&mut self, rows: &Rows) -> bool {
        self.rows() + rows.len() < u32::MAX as usize
            && self.reservation.try_resize(self.memory_for(rows.len(), rows.bytes()))
    }

    pub(super) fn insert(&mut self, rows: Rows, context: &JoinContext) -> Result<()> {
        let len = self.rows();
        if let Some(table) = &mut self.table {
            table.extend(rows.norm_keys());
        }
        if let Some(reached) = &mut self.reached {
            reached.grow(len + rows.len());
        }
        self.parts.push(rows, context.morsel_bytes)?;
        self.reservation.resize(self.memory_for(0, 0));
        Ok(())
    }

    /// The rows in memory as they are now.
    pub fn snapshot(&self) -> BlockList {
        self.parts.all().iter().map(|rows| ReservedBatch::new(rows.clone())).collect()
    }

    /// All rows, on disk and in memory.
    pub fn everything(&self) -> BlockList {
        let mut list = self.disk.clone();
        list.append(self.snapshot());
        list
    }

    /// Empties the memory, and hands over its rows with the reservation that pays for them.
    pub fn take(&mut self) -> (Vec<Rows>, Reservation) {
        self.reservation.resize(self.parts.bytes());
        self.table = self.table.take().map(|_| KeyTable::default());
        self.reached = self.reached.take().map(|_| Bits::new(0));
        (std::mem::take(&mut self.parts).into_all(), self.reservation.take())
    }

    /// The parts that hold the rows in memory.
    pub fn parts(&self) -> &[Rows] {
        self.parts.all()
    }

    /// Moves to disk the rows in memory whose normalised keys `leave`.
    pub fn flush_keys(&mut self, context: &JoinContext, leave: impl Fn(u64) -> bool) -> Result<()> {
        let (parts, memory) = self.take();
        let mut leaving = Pending::default();
        self.reservation.absorb(memory);
        let mut staying = Vec::new();
        let count = parts.len();
        for (number, part) in parts.into_iter().enumerate() {
            let (gone, kept): (Vec<u32>, Vec<u32>) =
                (0..part.len() as u32).partition(|&row| leave(part.norm_keys()[row as usize]));
            if !gone.is_empty() {
                leaving.push(part.gather(gone)?)?;
            }
            staying.extend((!kept.is_empty()).then(|| part.gather(kept)).transpose()?);
            drop(part);
            if (number + 1 == count || leaving.bytes() >= context.morsel_bytes / 2)
                && let Some(rows) = leaving.take()?
            {
                self.disk.push(context.disk.write(self.side, &rows)?);
                self.spilled = true;
            }
        }
        self.reservation.resize(0);
        staying.into_iter().try_for_each(|rows| self.insert(rows, context))
    }

    /// Moves the rows in memory to disk.
    pub fn flush(&mut self, context: &JoinContext) -> Result<()> {
        let list = self.snapshot();
        let mut next = 0;
        while next < list.block_refs().len() {
            let end = list
                .run_end(next..list.block_refs().len(), |_, bytes| bytes <= context.morsel_bytes);
            self.disk.push(
                context.disk.write(self.side, &BlockRef::load(&list.block_refs()[next..end])?)?,
            );
            self.spilled = true;
            next = end;
        }
        self.take();
        Ok(())
    }
}

impl Index for BucketHalf {
    fn side(&self) -> Side {
        self.side
    }

    fn table(&self) -> &KeyTable {
        self.table.as_ref().expect("only indexed cells are probed")
    }

    fn reached(&self) -> Option<&Bits> {
        self.reached.as_ref()
    }

    fn resolve(&self, found: &mut Vec<u32>) -> Result<(Cow<'_, Rows>, Option<Vec<u32>>)> {
        self.parts.pick(found)
    }

    fn widest_row(&self) -> Option<usize> {
        Some(self.parts.widest_row())
    }
}
