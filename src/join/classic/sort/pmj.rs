//! `pmj`, the progressive merge join: both inputs share each memory load, and the two runs made
//! from it are joined as they are written.
//!
//! Later merges take whole pairs of runs and join only rows of different pairs, so every pair of
//! rows comes out once. After Dittrich, Seeger, Taylor and Widmayer (2002).

use std::sync::Arc;

use super::load::Load;
use crate::error::Result;
use crate::join::shared::sorted::{Merge, RunPairs};
use crate::join::shared::{JoinAlgorithm, JoinContext, Task};
use crate::operator::Progress;
use crate::output::Output;
use crate::row::Rows;
use crate::side::{Both, Side};

struct Pmj {
    context: Arc<JoinContext>,
    load: Load,
    pairs: RunPairs,
    merge: Option<Merge>,
    last: bool,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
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
            Some(self.pairs.merge_all(&self.context).with(unmet).joining().emitting_unmatched())
        })
    }
}

impl JoinAlgorithm for Pmj {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        self.load.push(side, rows)
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.load.end(side)
    }

    fn step(&mut self, _: bool, out: &mut Output) -> Result<Progress> {
        match self.merge.take().or_else(|| if self.last { None } else { self.next_merge() }) {
            None if self.last => return Ok(Progress::Done),
            None => return Ok(Progress::NeedsInput(self.context.behind(self.load.arrived))),
            Some(merge) if merge.is_done() => self.pairs.push(merge.finish()),
            Some(merge) => self.merge.insert(merge).step(out)?,
        }
        Ok(Progress::Busy)
    }
}
