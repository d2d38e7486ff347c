//! A join on `A OR B OR …`, as one *branch* for each alternative: an ordinary hash or sweep join.
//!
//! The inputs are read once, and every row goes to every branch. A branch returns the pairs that
//! its own alternative accepts and no earlier one does. So a matching pair comes out once, from the
//! first alternative that accepts it, and no branch looks at a pair that its keys or ranges rule
//! out. Whether a row has a match at all is settled by the [`tally`].
//!
//! ```text
//! A OR B OR C  =  A  ∪  (B and not A)  ∪  (C and not A and not B)
//! ```
//!
//! Each worker has its part of every branch, and gives them turns. The branches divide the budget
//! evenly, and each spills on its own.

mod alternative;
mod tally;
mod widen;

use std::sync::Arc;

use arrow::array::RecordBatch;

pub use self::alternative::Alternative;
pub(crate) use self::alternative::BranchSpec;
use self::alternative::Gate;
use self::tally::Tally;
use crate::error::Result;
use crate::join::shared::BinaryJoin;
use crate::operator::{Operator, Progress, Workspace};
use crate::side::Side;
use crate::spec::{InputName, JoinSpec};

/// One operator for each worker of `workspace`. `start_join` does that for a branch.
pub(crate) fn start(
    whole: &JoinSpec,
    branches: &[BranchSpec],
    workspace: &Arc<Workspace>,
    start_join: impl Fn(&JoinSpec, &Arc<Workspace>) -> Result<Vec<BinaryJoin>>,
) -> Result<Vec<Disjunction>> {
    let tally = Tally::new(whole.join_type, branches.len(), whole.output()?.0, &workspace.budget);
    let tally = Arc::new(tally);
    let worker = |_| Disjunction { branches: Vec::new(), tally: Arc::clone(&tally), turn: 0 };
    let mut workers: Vec<_> = (0..workspace.workers).map(worker).collect();
    for BranchSpec { join, gate } in branches {
        let parts = start_join(join, &workspace.share(branches.len()))?;
        for (worker, join) in workers.iter_mut().zip(parts) {
            let gate = gate.clone();
            let progress = Progress::Busy;
            worker.branches.push(Branch { join, gate, waiting: None, progress });
        }
    }
    Ok(workers)
}

/// One worker's part of a branch.
struct Branch {
    join: BinaryJoin,
    gate: Gate,
    /// The next rows of an input, or its end, until the join accepts them.
    waiting: Option<(usize, Option<RecordBatch>)>,
    /// What its last step said.
    progress: Progress<usize>,
}

impl Branch {
    /// The input that it prefers, if it accepts any.
    fn wanted(&self) -> Option<usize> {
        match self.progress {
            Progress::AcceptsInput(input) | Progress::NeedsInput(input) => Some(input),
            _ => None,
        }
    }

    /// Takes a step, and says whether it has done something or could go on at once.
    fn step(&mut self, stalled: bool) -> Result<bool> {
        let delivery = self.wanted().and_then(|_| self.waiting.take());
        match &delivery {
            Some((input, Some(batch))) => {
                let eligible = self.gate.test(Side::BOTH[*input], batch);
                self.join.push_eligible(Side::BOTH[*input], batch, eligible)?;
            }
            Some((input, None)) => self.join.end(*input)?,
            None => {}
        }
        if self.progress != Progress::Done {
            self.progress = self.join.step(stalled && self.waiting.is_none())?;
        }
        if self.progress == Progress::Done {
            self.waiting = None;
        }
        Ok(delivery.is_some()
            || matches!(self.progress, Progress::Busy | Progress::AcceptsInput(_))
            || (self.waiting.is_some() && self.wanted().is_some()))
    }
}

/// One worker of the join.
pub(crate) struct Disjunction {
    branches: Vec<Branch>,
    tally: Arc<Tally>,
    /// The branch that steps next. It keeps the turn while it is busy, and its rows in the cache.
    turn: usize,
}

impl Disjunction {
    fn deliver(&mut self, input: usize, batch: Option<RecordBatch>) {
        for branch in &mut self.branches {
            debug_assert!(branch.waiting.is_none(), "input is accepted only when none waits");
            branch.waiting = Some((input, batch.clone()));
        }
    }
}

impl Operator for Disjunction {
    fn input_name(&self, input: usize) -> InputName {
        InputName::Side(Side::BOTH[input])
    }

    /// A branch has only its share of a morsel, so the widest decides.
    fn admitted_bytes(&self, input: usize, batch: &RecordBatch, rows: usize) -> usize {
        let Ok(wide) = widen::batch(&batch.slice(0, rows), 0) else { return 0 };
        let bytes =
            self.branches.iter().map(|branch| branch.join.admitted_bytes(input, &wide, rows));
        bytes.max().unwrap_or(0) * self.branches.len()
    }

    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()> {
        let first_id = self.tally.new_ids(Side::BOTH[input], batch.num_rows())?;
        self.deliver(input, Some(widen::batch(batch, first_id)?));
        Ok(())
    }

    fn end(&mut self, input: usize) -> Result<()> {
        self.deliver(input, None);
        Ok(())
    }

    fn step(&mut self, stalled: bool) -> Result<Progress<usize>> {
        // The worker may sleep only if all branches have found nothing to do within this one step.
        // What a branch said earlier may have been overtaken by another worker.
        let mut has_work = self.turn > 0;
        while let Some(branch) = self.branches.get_mut(self.turn) {
            has_work |= branch.step(stalled)?;
            if branch.progress == Progress::Busy {
                return Ok(Progress::Busy);
            }
            self.turn += 1;
        }
        self.turn = 0;
        let has_room = self.branches.iter().all(|branch| branch.waiting.is_none());
        Ok(match self.branches.iter().find_map(Branch::wanted).filter(|_| has_room) {
            Some(input) if has_work => Progress::AcceptsInput(input),
            Some(input) => Progress::NeedsInput(input),
            None if self.branches.iter().all(|b| b.progress == Progress::Done) => Progress::Done,
            None if has_work => Progress::Busy,
            None => Progress::Blocked,
        })
    }

    fn has_batch(&self) -> bool {
        self.branches.iter().any(|branch| branch.join.has_batch())
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let ready = self.branches.iter_mut().find(|branch| branch.join.has_batch());
        let batch = ready.map_or(Ok(None), |branch| branch.join.next_batch())?;
        batch.map_or(Ok(None), |batch| self.tally.select(batch))
    }
}
