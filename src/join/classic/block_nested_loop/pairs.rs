//! Tests pairs of blocks, on all workers. The first worker offers them, and any worker takes them.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::Result;
use crate::join::shared::JoinAlgorithm;
use crate::operator::Progress;
use crate::output::Output;
use crate::row::Rows;
use crate::side::{Both, Side};

/// Normalised keys compared in one step.
const WORK: usize = 1 << 20;

#[derive(Default)]
pub(super) struct PairQueue {
    pub waiting: VecDeque<Both<Rows>>,
    /// How many pairs have been taken and are not finished.
    pub running: usize,
    /// Whether no more will be offered.
    pub is_closed: bool,
}

/// One worker's share of the pairs. On its own it is a worker that takes no input.
pub(super) struct PairTester {
    pub queue: Arc<Mutex<PairQueue>>,
    loops: Option<RowLoops>,
}

impl PairTester {
    pub fn new(queue: &Arc<Mutex<PairQueue>>) -> Self {
        Self { queue: Arc::clone(queue), loops: None }
    }

    /// Does one step of a pair, and says whether there was one.
    pub fn test(&mut self, out: &mut Output) -> Result<bool> {
        if self.loops.is_none() {
            let mut queue = self.queue.lock();
            let Some(rows) = queue.waiting.pop_front() else { return Ok(false) };
            queue.running += 1;
            drop(queue);
            self.loops = Some(RowLoops::new(rows, out));
        }
        if let Some(loops) = self.loops.as_mut().filter(|loops| !loops.is_done()) {
            loops.step(out)?;
        }
        if self.loops.take_if(|loops| loops.is_done()).is_some() {
            self.queue.lock().running -= 1;
        }
        Ok(true)
    }
}

impl JoinAlgorithm for PairTester {
    fn push(&mut self, _: Side, _: Rows) -> Result<()> {
        unreachable!("it never accepts input")
    }

    fn end(&mut self, _: Side) -> Result<()> {
        unreachable!("it never accepts input")
    }

    fn step(&mut self, _: bool, out: &mut Output) -> Result<Progress> {
        Ok(match self.test(out)? {
            true => Progress::Busy,
            false if self.queue.lock().is_closed => Progress::Done,
            false => Progress::Blocked,
        })
    }
}

/// The pairs of two blocks. The inner rows of a semi, anti or mark join drop out as they match.
struct RowLoops {
    rows: Both<Rows>,
    inner_side: Side,
    inner: Vec<u32>,
    /// The next outer row, and where in `inner` it goes on.
    next: (usize, usize),
}

impl RowLoops {
    fn new(rows: Both<Rows>, out: &mut Output) -> Self {
        let tested = out.plan().join_type.tested();
        let inner_side = tested.unwrap_or(rows.least(Rows::len).other());
        let inner = match tested {
            Some(side) => out.unmatched(side, &rows[side]),
            None => (0..rows[inner_side].len() as u32).collect(),
        };
        Self { rows, inner_side, inner, next: (0, 0) }
    }

    fn is_done(&self) -> bool {
        self.inner.is_empty() || self.next.0 == self.rows[self.inner_side.other()].len()
    }

    fn step(&mut self, out: &mut Output) -> Result<()> {
        let side = self.inner_side;
        let limit = out.pairs_at_once(0);
        let inner_keys = self.rows[side].norm_keys();
        let outer_keys = self.rows[side.other()].norm_keys();
        let mut inner = Vec::new();
        let mut outer = Vec::new();
        let mut work = 0;
        while !self.is_done() && inner.len() < limit && work < WORK {
            let (row, start) = self.next;
            let norm_key = outer_keys[self.next.0];
            let end = self.inner.len().min(start + limit);
            let some = &self.inner[start..end];
            // A slice of normalised keys is searched with vector instructions, and most have no
            // match.
            if inner_keys[some[0] as usize..=some[some.len() - 1] as usize].contains(&norm_key) {
                inner.extend(some.iter().filter(|&&other| inner_keys[other as usize] == norm_key));
                outer.resize(inner.len(), row as u32);
            }
            work += some.len() + 16;
            self.next = if end == self.inner.len() { (row + 1, 0) } else { (row, end) };
        }
        out.candidates(Both::from_fn(|side| &self.rows[side]), Both::with(side, inner, outer))?;
        if out.plan().join_type.tested().is_some() && !self.is_done() {
            let resume = self.inner[self.next.1];
            out.with_marks(side, &self.rows[side], |marks| {
                self.inner.retain(|&row| !marks.has_matched(row))
            });
            self.next.1 = self.inner.partition_point(|&row| row < resume);
            if self.next.1 == self.inner.len() {
                self.next = (self.next.0 + 1, 0);
            }
        }
        Ok(())
    }
}
