//! One thread's probes of a [`JoinTable`]: look a whole batch up, then expand the links to pairs.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arrow::array::RecordBatch;

use super::JoinTable;
use crate::error::Result;
use crate::metrics::Phase;
use crate::output::Output;
use crate::row::{Rows, check_batch};
use crate::side::Both;
use crate::spec::InputName;

/// Rows of the table that one step examines for matches.
const UNMATCHED_ROWS: usize = 1 << 16;

/// Turns batches of the probe side into output, in bounded steps.
pub struct Prober {
    table: Arc<JoinTable>,
    output: Output,
    work: Work,
    phase: Phase,
}

enum Work {
    None,
    /// A batch of the probe side, and those of its rows that have candidates left.
    Expanding(Rows, VecDeque<Candidates>),
    /// The rows of the table that have not been examined for matches yet.
    Unmatched(Range<usize>),
}

/// The rows of the table that one probing row has not met yet.
struct Candidates {
    row: u32,
    link: u32,
    positions: Range<u32>,
}

impl Prober {
    /// A prober with nothing to do.
    pub fn new(table: Arc<JoinTable>) -> Self {
        let output = Output::new(Arc::clone(&table.plan), Arc::clone(&table.marks), table.limits);
        Self { table, output, work: Work::None, phase: Phase::Arriving }
    }

    /// Whether all that was pushed has come out.
    pub fn is_idle(&self) -> bool {
        matches!(self.work, Work::None) && !self.output.has_batch()
    }

    /// Takes a batch of the probe side. The prober must be idle.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<()> {
        debug_assert!(self.is_idle());
        let began = Instant::now();
        let table = &*self.table;
        let probing = self.table.side.other();
        check_batch(InputName::Side(probing), &table.probe_schema, batch)?;
        let shared = table.limits.dictionary_bytes();
        let (rows, valid) = table.plan.layout.admit_sharing(probing, batch, shared)?;
        let mut links = table.index.lookup(rows.norm_keys());
        if let Some(valid) = valid {
            (!valid.inner()).set_indices().for_each(|row| links[row] = 0);
        }
        self.resolve(rows, links)?;
        self.table.metrics.note_busy(began.elapsed());
        Ok(())
    }

    /// Makes the unmatched rows of the table come out. One prober does that, after all probes.
    pub fn finish(&mut self) {
        debug_assert!(self.is_idle());
        self.phase = Phase::Finishing;
        if self.table.plan.join_type.returns_unmatched(self.table.side) {
            self.work = Work::Unmatched(0..self.table.rows.len());
        }
    }

    /// Does a bounded amount of work, which may give a batch.
    pub fn step(&mut self) -> Result<Option<RecordBatch>> {
        let began = Instant::now();
        if !self.output.has_batch() {
            match std::mem::replace(&mut self.work, Work::None) {
                Work::None => {}
                Work::Expanding(rows, waiting) => self.expand(rows, waiting)?,
                Work::Unmatched(rest) => {
                    let end = rest.end.min(rest.start + UNMATCHED_ROWS);
                    let rows = self.table.rows.slice(rest.start..end);
                    self.output.emit_unmatched(self.table.side, &rows);
                    if end < rest.end {
                        self.work = Work::Unmatched(end..rest.end);
                    }
                }
            }
        }
        let totalled = self.output.totalled_rows();
        let batch = self.output.next_batch()?;
        if let Some(batch) = &batch {
            self.table.metrics.note_rows(self.phase, totalled.unwrap_or(batch.num_rows()));
        }
        self.table.metrics.note_busy(began.elapsed());
        Ok(batch)
    }

    /// Answers for `rows` at once where their links say enough, and otherwise queues them.
    fn resolve(&mut self, rows: Rows, mut links: Vec<u32>) -> Result<()> {
        let table = &*self.table;
        let probing = self.table.side.other();
        let join_type = table.plan.join_type;
        let hits = rows_where(&links, |link| link != 0);
        if table.plan.keys_decide() {
            if join_type.returns_unmatched(probing) && hits.len() < rows.len() {
                let misses = rows_where(&links, |link| link == 0);
                self.output.unmatchable(probing, &rows, misses.into_iter());
            }
            if join_type.tested() == Some(probing) {
                self.output.matched(probing, &rows, hits);
                return Ok(());
            }
        }
        if !table.index.is_unique() {
            let candidates = |row: u32| {
                let link = links[row as usize];
                Candidates { row, link, positions: table.index.rows_of(link) }
            };
            self.work = Work::Expanding(rows, hits.into_iter().map(candidates).collect());
            return Ok(());
        }
        match hits.len() == links.len() {
            true => links.iter_mut().for_each(|link| *link -= 1),
            false => links = hits.iter().map(|&row| links[row as usize] - 1).collect(),
        }
        self.emit(&rows, links, hits)?;
        self.close(&rows);
        Ok(())
    }

    /// Makes about one batch of pairs.
    fn expand(&mut self, rows: Rows, mut waiting: VecDeque<Candidates>) -> Result<()> {
        let table = &*self.table;
        let probing = self.table.side.other();
        let tested = table.plan.join_type.tested();
        let limit = self.output.pairs_at_once(0);
        let mut found = Vec::with_capacity(limit);
        let mut probes = Vec::with_capacity(limit);
        let mut pair = |row: u32, positions: Range<u32>| {
            table.index.append_rows(positions, &mut found);
            probes.resize(found.len(), row);
        };
        let mut room = limit as u32;
        if tested == Some(probing) {
            // A row drops out at its first match, so the rows take turns with a few candidates each.
            self.output.with_marks(probing, &rows, |marks| {
                let each = (limit / waiting.len().max(1)).max(1) as u32;
                for _ in 0..waiting.len().min(limit) {
                    let Some(mut next) = waiting.pop_front() else { break };
                    if !marks.has_matched(next.row) {
                        pair(next.row, take_front(&mut next.positions, each));
                        waiting.extend((!next.positions.is_empty()).then_some(next));
                    }
                }
            });
        } else if tested == Some(table.side) {
            // Rows of the table that have matched are passed over, lest a frequent key be quadratic.
            self.output.with_marks(table.side, &table.rows, |marks| {
                while let Some(next) = waiting.front_mut().filter(|_| room > 0) {
                    let all = table.index.rows_of(next.link);
                    let decided = &table.decided[next.link as usize - 1];
                    let known = all.start + decided.load(Relaxed);
                    let open = (known..all.end)
                        .find(|&position| !marks.has_matched(table.index.row_at(position)))
                        .unwrap_or(all.end);
                    next.positions.start = next.positions.start.max(open);
                    let some = take_front(&mut next.positions, room);
                    // Where keys decide, a candidate is as good as matched.
                    let reached = if table.plan.keys_decide() { some.end } else { open };
                    if reached > known {
                        decided.fetch_max(reached - all.start, Relaxed);
                    }
                    room -= some.len() as u32;
                    pair(next.row, some);
                    if next.positions.is_empty() {
                        waiting.pop_front();
                    }
                }
            });
        } else {
            while let Some(next) = waiting.front_mut().filter(|_| room > 0) {
                let some = take_front(&mut next.positions, room);
                room -= some.len() as u32;
                pair(next.row, some);
                if next.positions.is_empty() {
                    waiting.pop_front();
                }
            }
        }
        self.emit(&rows, found, probes)?;
        match waiting.is_empty() {
            true => self.close(&rows),
            false => self.work = Work::Expanding(rows, waiting),
        }
        Ok(())
    }

    fn emit(&mut self, rows: &Rows, found: Vec<u32>, probes: Vec<u32>) -> Result<()> {
        let table = &*self.table;
        let rows = Both::with(table.side, &table.rows, rows);
        let pairs = Both::with(table.side, found, probes);
        if table.plan.keys_decide() && table.plan.join_type.tested().is_none() {
            self.output.matches(rows, pairs, &[table.side]);
            return Ok(());
        }
        self.output.candidates(rows, pairs)
    }

    /// Called after the last pair of `rows`.
    fn close(&mut self, rows: &Rows) {
        if !self.table.plan.keys_decide() {
            self.output.emit_unmatched(self.table.side.other(), rows);
        }
    }
}

fn take_front(positions: &mut Range<u32>, most: u32) -> Range<u32> {
    let start = positions.start;
    positions.start = positions.end.min(start.saturating_add(most));
    start..positions.start
}

fn rows_where(links: &[u32], wanted: impl Fn(u32) -> bool) -> Vec<u32> {
    let count = links.iter().filter(|&&link| wanted(link)).count();
    if count == links.len() {
        return (0..count as u32).collect();
    }
    let mut rows = vec![0; count + 1];
    let mut next = 0;
    for (row, &link) in links.iter().enumerate() {
        rows[next] = row as u32;
        next += usize::from(wanted(link));
    }
    rows.truncate(count);
    rows
}
