//! The rows of one input: in memory with a table for each key, and in blocks on disk.

use super::graph::Node;
use crate::error::Result;
use crate::kernel::table::Table;
use crate::memory::Reservation;
use crate::operator::Workspace;
use crate::row::{Annotation, Parts, Pending, Rows};
use crate::side::Side;
use crate::spill::{Block, Disk};

pub(crate) struct InputStore {
    pub parts: Parts,
    pub(super) tables: Vec<Table>,
    /// How often probes have found each row. It halves at each flush.
    pub hits: Vec<u8>,
    reservation: Reservation,
    disk: Disk,
    /// Each block with its time of departure.
    pub(super) blocks: Vec<(u64, Block)>,
    pub(super) arrived: u64,
    pub(super) last_arrival: u64,
    pub(super) ended: bool,
}

/// The rows of `input` whose normalised key for `key` is one that `leaves`.
pub(crate) struct Victim {
    pub input: usize,
    pub key: usize,
    pub leaves: Box<dyn Fn(u64) -> bool + Send>,
}

/// A flush under way. The store is rebuilt from the rows that stay, a part at a time.
pub(super) struct StoreFlush {
    pub victim: Victim,
    /// The parts not sorted out yet, last first, with their hits.
    parts: Vec<Rows>,
    hits: std::vec::IntoIter<u8>,
    memory: Reservation,
    leaving: Pending,
}

impl InputStore {
    pub(super) fn new(node: &Node, workspace: &Workspace) -> Self {
        Self {
            parts: Parts::default(),
            tables: node.keys.iter().map(|_| Table::default()).collect(),
            hits: Vec::new(),
            reservation: workspace.budget.reservation(),
            disk: workspace.new_disk(),
            blocks: Vec::new(),
            arrived: 0,
            last_arrival: 0,
            ended: false,
        }
    }

    pub fn memory(&self) -> usize {
        self.reservation.bytes()
    }

    fn memory_for(&self, more_rows: usize, more_bytes: usize) -> usize {
        let indexes =
            (self.parts.rows() + more_rows) * (2 + self.tables.len() * Table::GROWING_ROW_BYTES);
        self.parts.bytes() + more_bytes + indexes
    }

    pub(super) fn try_make_room(&mut self, rows: &Rows) -> bool {
        self.parts.rows() + rows.len() < u32::MAX as usize
            && self.reservation.try_resize(self.memory_for(rows.len(), rows.bytes()))
    }

    pub(super) fn insert(&mut self, node: &Node, rows: Rows, morsel_bytes: usize) -> Result<()> {
        for (table, key) in self.tables.iter_mut().zip(&node.keys) {
            table.extend(rows.words(key.stored.start));
        }
        self.parts.push(rows, morsel_bytes)?;
        self.hits.resize(self.parts.rows(), 0);
        self.reservation.resize(self.memory_for(0, 0));
        Ok(())
    }

    pub(super) fn write(&mut self, rows: &Rows, clock: &mut u64) -> Result<()> {
        *clock += 1;
        self.blocks.push((
            *clock,
            self.disk.write(
                Side::Left,
                &rows.annotate(Annotation::Departure, vec![*clock; rows.len()]),
            )?,
        ));
        Ok(())
    }

    pub(super) fn start_flush(&mut self, victim: Victim) -> StoreFlush {
        self.tables.fill_with(Table::default);
        self.reservation.resize(self.parts.bytes());
        let parts = std::mem::take(&mut self.parts).into_all().into_iter().rev().collect();
        let hits = std::mem::take(&mut self.hits).into_iter();
        StoreFlush {
            victim,
            parts,
            hits,
            memory: self.reservation.take(),
            leaving: Pending::default(),
        }
    }

    /// Says whether there is more to do.
    pub(super) fn continue_flush(
        &mut self,
        flush: &mut StoreFlush,
        node: &Node,
        morsel_bytes: usize,
        clock: &mut u64,
    ) -> Result<bool> {
        let part = flush.parts.pop();
        if let Some(rows) = &part {
            flush.memory.resize(flush.memory.bytes() - rows.bytes());
            let (mut stay, mut go) = (Vec::new(), Vec::new());
            let norm_keys = rows.words(node.keys[flush.victim.key].stored.start);
            for ((row, &norm_key), hits) in (0..).zip(norm_keys).zip(&mut flush.hits) {
                if (flush.victim.leaves)(norm_key) {
                    go.push(row);
                } else {
                    stay.push(row);
                    self.hits.push(hits / 2);
                }
            }
            if !go.is_empty() {
                flush.leaving.push(rows.gather(go)?)?;
            }
            if !stay.is_empty() {
                self.insert(node, rows.gather(stay)?, morsel_bytes)?;
            }
        }
        if (part.is_none() || flush.leaving.bytes() >= morsel_bytes / 2)
            && let Some(rows) = flush.leaving.take()?
        {
            for range in rows.cut(morsel_bytes / 2) {
                self.write(&rows.slice(range), clock)?;
            }
        }
        Ok(part.is_some())
    }
}
