//! One input's part of one bucket: a growing set of rows in memory, and what has gone to disk.

use std::borrow::Cow;

use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::kernel::table::Table;
use crate::output::Bits;
use crate::spec::Side;
use crate::storage::{Held, Piece, Pile, Reservation};
use crate::task::Context;
use crate::task::probe::Index;

/// What a row costs in a growing table: its entry, its slots, and their room to grow.
const TABLE_BYTES_PER_ROW: usize = 32;

pub(crate) struct Cell {
    side: Side,
    /// The rows in memory in order of arrival, and the number of the first row of each part.
    parts: Vec<Rows>,
    starts: Vec<u32>,
    bytes: usize,
    /// `None` for a cell that only collects rows for later.
    table: Option<Table>,
    reached: Option<Bits>,
    reservation: Reservation,
    pub disk: Pile,
    /// Whether any row has left memory.
    pub spilled: bool,
}

impl Cell {
    pub(super) fn new(context: &Context, side: Side) -> Self {
        Self {
            side,
            parts: Vec::new(),
            starts: Vec::new(),
            bytes: 0,
            table: Some(Table::default()),
            reached: context.plan.marks_by_key(side).then(|| Bits::new(0)),
            reservation: context.budget.reservation(),
            disk: Pile::default(),
            spilled: false,
        }
    }

    /// The rows in memory.
    pub fn rows(&self) -> usize {
        self.parts.last().map_or(0, |last| self.starts[self.starts.len() - 1] as usize + last.len())
    }

    /// The memory that it holds.
    pub fn memory(&self) -> usize {
        self.reservation.bytes()
    }

    pub fn is_indexed(&self) -> bool {
        self.table.is_some()
    }

    /// Drops the table: nothing will probe this cell any more.
    pub fn stop_indexing(&mut self) {
        self.table = None;
        self.reservation.resize(self.bytes);
    }

    fn memory_for(&self, more_rows: usize, more_bytes: usize) -> usize {
        let table =
            if self.is_indexed() { (self.rows() + more_rows) * TABLE_BYTES_PER_ROW } else { 0 };
        self.bytes + more_bytes + table
    }

    pub(super) fn try_make_room(&mut self, rows: &Rows) -> bool {
        self.rows() + rows.len() < u32::MAX as usize
            && self.reservation.try_resize(self.memory_for(rows.len(), rows.bytes()))
    }

    pub(super) fn insert(&mut self, rows: Rows, context: &Context) -> Result<()> {
        let len = self.rows();
        if let Some(table) = &mut self.table {
            table.extend(rows.codes());
        }
        if let Some(reached) = &mut self.reached {
            reached.grow(len + rows.len());
        }
        self.starts.push(len as u32);
        self.bytes += rows.bytes();
        self.parts.push(rows);
        // Parts of a like size merge, so that they stay few however small the batches are.
        while let [.., a, b] = &self.parts[..]
            && a.len() <= 2 * b.len()
            && a.bytes() + b.bytes() <= context.unit
        {
            let merged = Rows::concat(&[a.clone(), b.clone()])?;
            self.bytes = self.bytes + merged.bytes() - a.bytes() - b.bytes();
            self.parts.truncate(self.parts.len() - 2);
            self.parts.push(merged);
            self.starts.pop();
        }
        self.reservation.resize(self.memory_for(0, 0));
        Ok(())
    }

    /// The rows in memory as they are now.
    pub fn snapshot(&self) -> Pile {
        self.parts.iter().map(|rows| Held::new(rows.clone())).collect()
    }

    /// All rows, on disk and in memory.
    pub fn everything(&self) -> Pile {
        let mut pile = self.disk.clone();
        pile.append(self.snapshot());
        pile
    }

    /// Empties the memory, and hands over its rows with the reservation that pays for them.
    pub fn take(&mut self) -> (Vec<Rows>, Reservation) {
        self.reservation.resize(std::mem::take(&mut self.bytes));
        self.starts.clear();
        self.table = self.table.take().map(|_| Table::default());
        self.reached = self.reached.take().map(|_| Bits::new(0));
        (std::mem::take(&mut self.parts), self.reservation.take())
    }

    /// Moves the rows in memory to disk.
    pub fn flush(&mut self, context: &Context) -> Result<()> {
        let (pile, mut next) = (self.snapshot(), 0);
        while next < pile.pieces().len() {
            let end = pile.run_end(next..pile.pieces().len(), |_, bytes| bytes <= context.unit);
            self.disk
                .push(context.disk.write(self.side, &Piece::load(&pile.pieces()[next..end])?)?);
            (self.spilled, next) = (true, end);
        }
        self.take();
        Ok(())
    }
}

impl Index for Cell {
    fn side(&self) -> Side {
        self.side
    }

    fn table(&self) -> &Table {
        self.table.as_ref().expect("only indexed cells are probed")
    }

    fn reached(&self) -> Option<&Bits> {
        self.reached.as_ref()
    }

    fn resolve(&self, found: &mut Vec<u32>) -> Result<(Cow<'_, Rows>, Option<Vec<u32>>)> {
        if let [only] = &self.parts[..] {
            return Ok((Cow::Borrowed(only), None));
        }
        let place = |&row: &u32| {
            let part = self.starts.partition_point(|&start| start <= row) - 1;
            (part, (row - self.starts[part]) as usize)
        };
        let rows = Rows::interleave(&self.parts, &found.iter().map(place).collect::<Vec<_>>())?;
        let numbers = std::mem::replace(found, (0..rows.len() as u32).collect());
        Ok((Cow::Owned(rows), Some(numbers)))
    }

    fn widest_row(&self) -> Option<usize> {
        self.parts.iter().map(|part| part.range_bytes(0..part.len()) / part.len()).max()
    }
}
