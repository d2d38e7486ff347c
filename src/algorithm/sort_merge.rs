//! `sort-merge`: an external sort of each input, joined during the last merge.
//!
//! Rows meet only in that merge, so every pair comes out once, and an inner equi-join comes out in
//! key order. The inputs share one fan-in, so earlier merges shorten whichever has more runs. Input
//! that is sorted already stays one run and needs none. After Blasgen and Eswaran (1977), with the
//! join in the last merge as in Negri and Pelagatti (1985).

use std::sync::Arc;

use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::output::Output;
use crate::spec::{Both, Side};
use crate::task::sorted::{Load, Merge, Run, reduce_runs};
use crate::task::{Context, Machine, Progress, Task};

struct SortMerge {
    context: Arc<Context>,
    load: Load,
    runs: Both<Vec<Run>>,
    merge: Option<Merge>,
    joined: bool,
}

pub(super) fn machine(context: &Arc<Context>) -> Box<dyn Machine> {
    let load = Load::new(context, false);
    Box::new(SortMerge {
        context: Arc::clone(context),
        load,
        runs: Both::default(),
        merge: None,
        joined: false,
    })
}

impl Machine for SortMerge {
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
            return Ok(Progress::Starved(Side::Left));
        } else if let Some(merge) =
            reduce_runs(&self.context, &mut self.runs, self.context.fan_in())
        {
            self.merge = Some(merge);
        } else {
            let merge = Merge::of(&self.context, std::mem::take(&mut self.runs))
                .with(self.load.take_both());
            (self.merge, self.joined) = (Some(merge.joining().settling()), true);
        }
        Ok(Progress::Busy)
    }
}
