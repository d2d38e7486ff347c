//! Set operations, duplicate elimination and grouping: one pass if the groups fit, and otherwise as
//! many as needed.
//!
//! A hash table takes new keys until memory is full. After that it takes only rows whose keys it
//! already has, and the other rows go to the [overflow](Overflow). So the rows of one key are
//! either all in the table or all outside it.
//!
//! A set operation counts, for each key, how many copies it has returned. It returns more whenever
//! it can see all rows of the key so far. For a key in the table that is at once. For a key in the
//! overflow it is during a *pass*, which reads the overflow back in a stall or at the end.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::Int64Type;

use super::accumulator::Accumulator;
use super::keys::{Groups, split_columns};
use super::level::Level;
use super::plan::GroupPlan;
use super::{hashing, sorting};
use crate::error::Result;
use crate::operator::{Operator, Progress, Workspace};
use crate::output::Selection;
use crate::row::Rows;
use crate::side::Side;
use crate::spec::{InputName, SetOperator, SpillMethod};

/// What one step of a pass gave.
pub(super) enum Passed {
    Nothing,
    /// Some groups, each merged from all its rows that had overflowed when the pass began.
    Groups(Rows),
    Over,
}

/// Keeps the groups that the table has no room for.
pub(super) trait Overflow: Send {
    /// Takes up to a morsel of partial groups.
    fn add(&mut self, rows: Rows) -> Result<()>;

    /// Starts a pass over the groups that have grown since the last.
    fn start_pass(&mut self) -> Result<()>;

    fn step(&mut self) -> Result<Passed>;

    /// Keeps the groups of the last step for a later pass.
    fn put_back(&mut self, groups: &Rows) -> Result<()>;
}

/// Rows to return, each some number of times.
struct Copies {
    rows: Rows,
    counts: Vec<i64>,
    next: usize,
}

/// A pass over the overflow.
#[derive(Clone, Copy)]
struct Pass {
    /// Whether the right input had ended when the pass began.
    right_ended: bool,
    /// Whether all inputs had ended when the pass began.
    last: bool,
}

/// What is being done with the overflow.
#[derive(Clone, Copy)]
enum OverflowState {
    Collecting,
    Passing(Pass),
    /// The last pass is over.
    Finished,
}

/// A checked grouping or set operation.
#[derive(Debug)]
pub(crate) struct GrouperSpec {
    pub plan: GroupPlan,
    /// `None` for a grouping with aggregates.
    pub set: Option<SetOperator>,
    pub inputs: usize,
    pub method: SpillMethod,
}

impl GrouperSpec {
    /// The operator of its one worker.
    pub fn operators(self, workspace: &Arc<Workspace>) -> Result<Vec<Grouper>> {
        Ok(vec![Grouper::new(self, workspace)?])
    }
}

pub(crate) struct Grouper {
    plan: GroupPlan,
    /// `None` for aggregates. A set operation has three states: left, right and returned copies.
    set: Option<SetOperator>,
    workspace: Arc<Workspace>,
    live: Level,
    /// The next group of the table to look at, after an input has ended.
    sweep: Option<usize>,
    overflow: Box<dyn Overflow>,
    overflowed: bool,
    /// Whether the overflow may hold rows that have become certain since the last pass.
    has_certain_rows: bool,
    state: OverflowState,
    arrived: Vec<u64>,
    ended: Vec<bool>,
    copies: VecDeque<Copies>,
    ready: VecDeque<Selection>,
}

impl Grouper {
    fn new(spec: GrouperSpec, workspace: &Arc<Workspace>) -> Result<Self> {
        let GrouperSpec { plan, set, inputs, method } = spec;
        let states = if set.is_some() {
            vec![Accumulator::Count(Vec::new()); 3]
        } else {
            plan.states.clone()
        };
        let overflow: Box<dyn Overflow> = match method {
            SpillMethod::Hashing => Box::new(hashing::Partitions::new(workspace, &states)),
            SpillMethod::Sorting => Box::new(sorting::Runs::new(workspace, &states)),
        };
        let mut live = Level::new(workspace, &states);
        if set.is_none() {
            live.table = plan.new_table()?;
        }
        let arrived = vec![0; inputs];
        let ended = vec![false; inputs];
        let workspace = Arc::clone(workspace);
        Ok(Self {
            plan,
            set,
            workspace,
            live,
            sweep: None,
            overflow,
            overflowed: false,
            has_certain_rows: false,
            state: OverflowState::Collecting,
            arrived,
            ended,
            copies: VecDeque::new(),
            ready: VecDeque::new(),
        })
    }

    fn right_ended(&self) -> bool {
        self.ended.last() == Some(&true)
    }

    fn all_ended(&self) -> bool {
        !self.ended.contains(&false)
    }

    fn spill(&mut self, rows: Rows) -> Result<()> {
        self.overflowed = true;
        self.has_certain_rows |=
            self.set.is_some_and(|set| !set.waits_for_right() || self.right_ended());
        self.overflow.add(rows)
    }

    fn enqueue(&mut self, groups: &Rows, counts: Vec<i64>) -> Result<()> {
        if !counts.is_empty() {
            self.copies.push_back(Copies { rows: self.plan.finish(groups)?, counts, next: 0 });
        }
        Ok(())
    }

    /// Returns the rows that have become certain for these groups of the table.
    fn return_live(&mut self, groups: &[u32]) -> Result<()> {
        let right_ended = self.right_ended();
        let (
            Some(set),
            [Accumulator::Count(left), Accumulator::Count(right), Accumulator::Count(out)],
        ) = (self.set, &mut self.live.table.states[..])
        else {
            return self.enqueue(&self.live.table.rows(groups), vec![1; groups.len()]);
        };
        let due = |&group: &u32| {
            let index = group as usize;
            let certain = set.certain([left[index], right[index]], right_ended);
            let more = certain - std::mem::replace(&mut out[index], certain);
            (more > 0).then_some((group, more))
        };
        let (groups, counts): (Vec<_>, Vec<_>) =
            groups.iter().filter(|&&group| group != Groups::ABSENT).filter_map(due).unzip();
        self.enqueue(&self.live.table.rows(&groups), counts)
    }

    fn return_passed(&mut self, groups: &Rows, pass: Pass) -> Result<()> {
        let Some(set) = self.set else { return self.enqueue(groups, vec![1; groups.len()]) };
        let (keys, [left_copies, right_copies, returned]) = split_columns(groups) else {
            unreachable!("a set operation has three counts")
        };
        let [left, right, out] = [left_copies, right_copies, returned]
            .map(|counts| counts.as_primitive::<Int64Type>().values());
        let certain: Vec<_> = (0..groups.len())
            .map(|row| set.certain([left[row], right[row]], pass.right_ended))
            .collect();
        let more =
            (0..).zip(certain.iter().zip(out)).map(|(row, (certain, out))| (row, certain - out));
        let (due, counts): (Vec<u32>, Vec<_>) = more.filter(|&(_, more)| more > 0).unzip();
        self.enqueue(&groups.gather(due)?, counts)?;
        if pass.last {
            return Ok(());
        }
        let certain: ArrayRef = Arc::new(Int64Array::from(certain));
        let counts = [Arc::clone(left_copies), Arc::clone(right_copies), certain];
        self.overflow.put_back(&Rows::new([keys, &counts].concat()))
    }

    fn preferred(&self) -> usize {
        match self.set.is_some_and(SetOperator::waits_for_right) {
            true => 1,
            false => (0..self.arrived.len()).min_by_key(|&input| self.arrived[input]).unwrap_or(0),
        }
    }
}

impl Operator for Grouper {
    fn input_name(&self, input: usize) -> InputName {
        if self.ended.len() == 2 {
            InputName::Side(Side::BOTH[input])
        } else {
            InputName::Number(input)
        }
    }

    fn admitted_bytes(&self, _: usize, batch: &RecordBatch, rows: usize) -> usize {
        self.plan.admitted_bytes(batch, rows)
    }

    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()> {
        let len = batch.num_rows();
        self.arrived[input] += len as u64;
        let count = |value| Arc::new(Int64Array::from_value(value, len)) as ArrayRef;
        if self.set == Some(SetOperator::UnionAll) {
            self.plan.ordered.observe(batch)?;
            let rows = Rows::new([&[count(0)], batch.columns()].concat());
            self.ready.push_back(Selection::alone(
                Side::Left,
                &rows,
                (0..len as u32).collect(),
                true,
            ));
            return Ok(());
        }
        let mut columns = self.plan.admit(batch)?;
        columns.extend(
            [input == 0, input == 1, false]
                .into_iter()
                .filter(|_| self.set.is_some())
                .map(|one| count(one.into())),
        );
        let rows = Rows::new(columns);
        // Once the other input has ended, a key that it lacks cannot come out, and so gets no
        // group.
        let hopeless = self.set.is_some_and(|set| set.needs(1 - input) && self.ended[1 - input])
            && !self.overflowed;
        let (groups, rest) = if hopeless {
            (self.live.table.merge(&rows, false)?, None)
        } else {
            self.live.absorb(&rows)?
        };
        if self.set.is_some() {
            self.return_live(&groups)?;
        }
        rest.map_or(Ok(()), |rest| self.spill(rest))
    }

    fn end(&mut self, input: usize) -> Result<()> {
        self.ended[input] = true;
        if self.set.is_none_or(|set| set.waits_for_right() && input == 1) {
            self.sweep = Some(0);
            self.has_certain_rows = self.overflowed;
        }
        Ok(())
    }

    fn step(&mut self, stalled: bool) -> Result<Progress<usize>> {
        if let Some(rows) = self.live.evict() {
            self.spill(rows)?;
        } else if let Some(start) = self.sweep {
            let groups = self.live.table.span(start, self.workspace.morsel_bytes / 2);
            self.sweep = (!groups.is_empty()).then_some(start + groups.len());
            self.return_live(&groups)?;
        } else if let OverflowState::Passing(pass) = self.state {
            match self.overflow.step()? {
                Passed::Nothing => {}
                Passed::Groups(groups) => self.return_passed(&groups, pass)?,
                Passed::Over if pass.last => self.state = OverflowState::Finished,
                Passed::Over => self.state = OverflowState::Collecting,
            }
            if !self.all_ended() {
                return Ok(Progress::AcceptsInput(self.preferred()));
            }
        } else if let OverflowState::Finished = self.state {
            return Ok(Progress::Done);
        } else if self.all_ended() || (stalled && self.has_certain_rows) {
            let pass = Pass { right_ended: self.right_ended(), last: self.all_ended() };
            if pass.last {
                self.live.clear();
            }
            self.overflow.start_pass()?;
            self.state = OverflowState::Passing(pass);
            self.has_certain_rows = false;
        } else {
            return Ok(Progress::NeedsInput(self.preferred()));
        }
        Ok(Progress::Busy)
    }

    fn has_batch(&self) -> bool {
        !self.ready.is_empty() || !self.copies.is_empty()
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        if let Some(Copies { rows, counts, next }) =
            self.copies.front_mut().filter(|_| self.ready.is_empty())
        {
            let most = self.workspace.limits.candidates(0);
            let mut chosen = Vec::new();
            while *next < counts.len() && chosen.len() < most {
                let taken = counts[*next].min((most - chosen.len()) as i64);
                chosen.resize(chosen.len() + taken as usize, *next as u32);
                counts[*next] -= taken;
                *next += usize::from(counts[*next] == 0);
            }
            self.ready.push_back(Selection::alone(Side::Left, rows, chosen, true));
            if *next == counts.len() {
                self.copies.pop_front();
            }
        }
        self.plan.projection.next_batch(&mut self.ready, &self.plan.schema, self.workspace.limits)
    }
}
