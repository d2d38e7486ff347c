//! `pmj`, the progressive merge join: both inputs share each memory load, and the two runs made
//! from it are joined as they are written.
//!
//! Later merges take whole pairs of runs and join only rows of different pairs, so every pair of
//! rows comes out once. After Dittrich, Seeger, Taylor and Widmayer (2002).

use std::sync::Arc;

use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::output::Output;
use crate::spec::{Both, Side};
use crate::task::sorted::{Load, Merge, RunPairs};
use crate::task::{Context, Machine, Progress, Task};

struct Pmj {
    context: Arc<Context>,
    load: Load,
    pairs: RunPairs,
    merge: Option<Merge>,
    last: bool,
}

pub(super) fn machine(context: &Arc<Context>) -> Box<dyn Machine> {
    let load = Load::new(context, true);
    Box::new(Pmj {
        context: Arc::clone(context),
        load,
        pairs: RunPairs::default(),
        merge: None,
        last: false,
    })
}

impl Pmj {
    fn next_merge(&mut self) -> Option<Merge> {
        if self.load.full().is_some() {
            return Some(Merge::of(&self.context, self.load.take_both()).joining().writing());
        }
        if !self.load.is_complete() {
            return None;
        }
        self.pairs.reduce(&self.context).or_else(|| {
            self.last = true;
            let unmet: Both<_> = self.load.take_both();
            Some(self.pairs.merge_all(&self.context).with(unmet).joining().settling())
        })
    }
}

impl Machine for Pmj {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        self.load.push(side, rows)
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.load.end(side)
    }

    fn step(&mut self, _: bool, out: &mut Output) -> Result<Progress> {
        match self.merge.take().or_else(|| if self.last { None } else { self.next_merge() }) {
            None if self.last => return Ok(Progress::Done),
            None => return Ok(Progress::Starved(self.context.behind(self.load.arrived))),
            Some(merge) if merge.is_done() => self.pairs.push(merge.finish()),
            Some(merge) => self.merge.insert(merge).step(out)?,
        }
        Ok(Progress::Busy)
    }
}
