//! `sort-merge`: an external sort of each input, joined during the last merge.
//!
//! Rows meet only in that merge, so every pair comes out once, and an inner equi-join comes out in
//! key order. The inputs share one fan-in, so earlier merges shorten whichever has more runs. Input
//! that is sorted already stays one run and needs none. After Blasgen and Eswaran (1977), with the
//! join in the last merge as in Negri and Pelagatti (1985).

use std::sync::Arc;

use super::load::Load;
use crate::error::Result;
use crate::join::shared::sorted::{Merge, reduce_runs};
use crate::join::shared::{JoinAlgorithm, JoinContext, Task};
use crate::operator::Progress;
use crate::output::Output;
use crate::row::Rows;
use crate::side::{Both, Side};
use crate::spill::SortedRun;

struct SortMerge {
    context: Arc<JoinContext>,
    load: Load,
    runs: Both<Vec<SortedRun>>,
    merge: Option<Merge>,
    joined: bool,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let load = Load::new(context, false);
    Box::new(SortMerge {
        context: Arc::clone(context),
        load,
        runs: Both::default(),
        merge: None,
        joined: false,
    })
}

impl JoinAlgorithm for SortMerge {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        self.load.push(side, rows)
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.load.end(side)
    }

    fn step(&mut self, _: bool, out: &mut Output) -> Result<Progress> {
        if let Some(merge) = &mut self.merge {
            merge.step(out)?;
            if let Some(merge) = self.merge.take_if(|merge| merge.is_done()) {
                merge
                    .finish()
                    .0
                    .into_iter()
                    .zip(&mut self.runs.0)
                    .for_each(|(run, runs)| run.add_to(runs));
            }
        } else if self.joined {
            return Ok(Progress::Done);
        } else if let Some(side) = self.load.full() {
            self.merge = Some(Merge::of_one(&self.context, side, self.load.take(side)));
        } else if !self.load.is_complete() {
            return Ok(Progress::NeedsInput(Side::Left));
        } else if let Some(merge) =
            reduce_runs(&self.context, &mut self.runs, self.context.fan_in())
        {
            self.merge = Some(merge);
        } else {
            let merge = Merge::of(&self.context, std::mem::take(&mut self.runs))
                .with(self.load.take_both());
            self.merge = Some(merge.joining().emitting_unmatched());
            self.joined = true;
        }
        Ok(Progress::Busy)
    }
}
