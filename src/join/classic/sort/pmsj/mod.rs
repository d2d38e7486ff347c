//! `pmsj`, the progressive mergesort join: the merges along the left spine of the merge tree also
//! join, and each takes twice the rows of the one before.
//!
//! The *spine* is one run of each input, whose rows have all met. No other run has met any. A
//! join-during-merge node skips the pairs within the spine and makes a new spine of all its runs,
//! so every pair comes out once. After Dittrich, Seeger, Taylor and Widmayer, "On Producing Join
//! Results Early" (2003).

mod selection;

use std::sync::Arc;

use self::selection::ReplacementSelection;
use super::load::Load;
use crate::error::Result;
use crate::join::shared::sorted::{Merge, reduce_runs};
use crate::join::shared::{JoinAlgorithm, JoinContext, Task};
use crate::operator::Progress;
use crate::output::Output;
use crate::row::Rows;
use crate::side::{Both, Side};
use crate::spec::PmsjOptions;
use crate::spill::SortedRun;

/// How many of the first loads hold both inputs and are joined at once. Two of them make a spine as
/// long as a leaf.
const JOINED_LEAVES: usize = 2;
/// Loads are measured in bytes, so a run counts as being as long as another when it has this share
/// of its rows.
const NEARLY: f64 = 0.9;

/// What a merge is for.
enum NodeKind {
    Spine,
    Regular,
    ReplacementSelection(Side),
    Root,
}

struct Pmsj {
    context: Arc<JoinContext>,
    options: PmsjOptions,
    /// The fan-in of a regular node: a power of two that leaves room for the spine.
    fan_in: usize,
    load: Load,
    spine: Both<SortedRun>,
    spine_nodes: usize,
    regular: Both<Vec<SortedRun>>,
    /// The rows of the longest leaf so far, which sets the size of each level of the tree.
    leaf_rows: u64,
    selections: Both<ReplacementSelection>,
    node: Option<(Merge, NodeKind)>,
    /// Where the spine's rows go when the result is to be sorted.
    early: Option<Output>,
    done: bool,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let options = context.pmsj.clone();
    Box::new(Pmsj {
        fan_in: 1 << options.fan_in.unwrap_or(usize::MAX).min(context.fan_in() - 2).max(2).ilog2(),
        early: options.early_rows.as_ref().map(|_| context.output()),
        options,
        context: Arc::clone(context),
        load: Load::new(context, true),
        spine: Both::default(),
        spine_nodes: 0,
        regular: Both::default(),
        leaf_rows: 1,
        selections: Both::default(),
        node: None,
        done: false,
    })
}

impl Pmsj {
    fn regular_rows(&self, side: Side) -> u64 {
        self.regular[side].iter().map(SortedRun::rows).sum()
    }

    /// The rows of `side` outside the spine, as a share of those in it. At 1 a merge would double
    /// the spine.
    fn growth(&self, side: Side) -> f64 {
        self.regular_rows(side) as f64 / self.spine[side].rows().max(1) as f64
    }

    /// The input to read next. A leaf holds only one input, so that its run is as long as memory
    /// allows.
    fn preferred(&self) -> Side {
        if self.spine_nodes < JOINED_LEAVES {
            return self.context.behind(self.load.arrived);
        }
        let filling = self.load.bytes.least(|&bytes| bytes).other();
        if self.load.bytes[filling] > 2 * self.context.morsel_bytes {
            filling
        } else {
            Both::from_fn(|side| self.growth(side)).least(|&growth| growth)
        }
    }

    fn spine_node_is_due(&self) -> bool {
        let sum = |rows: &dyn Fn(Side) -> u64| Side::BOTH.into_iter().map(rows).sum::<u64>() as f64;
        let spine = sum(&|side| self.spine[side].rows());
        let regular = sum(&|side| self.regular_rows(side));
        // A node that takes most of the input would only repeat the root. The variant without the
        // top intermediate nodes stops at the last full level below the root.
        let total = self.context.expected_rows.iter().copied().sum::<Option<u64>>();
        let share = if self.options.skip_top_nodes { 1.2 / self.fan_in as f64 } else { 0.6 };
        regular > 0.0
            && regular >= NEARLY * spine
            && Side::BOTH.iter().all(|&side| self.load.ended[side] || self.growth(side) >= NEARLY)
            && total.is_none_or(|total| {
                spine + regular <= share * total as f64 || spine + regular > 2.0 * total as f64
            })
    }

    /// A full set of runs on one level of the tree, if there is one.
    fn full_level(&mut self, side: Side) -> Option<Vec<SortedRun>> {
        let level = |run: &SortedRun| {
            (run.rows() as f64 / self.leaf_rows as f64).max(1.0).log(self.fan_in as f64).round()
                as u32
        };
        let runs = &mut self.regular[side];
        runs.sort_by_key(level);
        let start = runs
            .windows(self.fan_in)
            .position(|runs| level(&runs[0]) == level(&runs[runs.len() - 1]))?;
        Some(runs.drain(start..start + self.fan_in).collect())
    }

    fn join_during_merge(&mut self, unmet: Both<Vec<SortedRun>>) -> Merge {
        let spine = Both(std::mem::take(&mut self.spine).0.map(|run| vec![run]));
        Merge::of(&self.context, unmet).with_met(spine).joining()
    }

    fn next_node(&mut self) -> Option<(Merge, NodeKind)> {
        if let Some(side) = self.load.full() {
            return Some(if self.spine_nodes < JOINED_LEAVES {
                let load = self.load.take_both();
                (self.join_during_merge(load).writing(), NodeKind::Spine)
            } else if self.options.replacement_selection && self.context.is_limited() {
                (
                    self.selections[side].next_stretch(&self.context, side, &self.load),
                    NodeKind::ReplacementSelection(side),
                )
            } else {
                let runs = self.load.take(side);
                self.leaf_rows = self.leaf_rows.max(runs.iter().map(SortedRun::rows).sum());
                (Merge::of_one(&self.context, side, runs), NodeKind::Regular)
            });
        }
        let complete = self.load.is_complete();
        for side in Side::BOTH {
            if complete {
                self.selections[side].close().add_to(&mut self.regular[side]);
            } else if let Some(runs) = self.full_level(side) {
                return Some((Merge::of_one(&self.context, side, runs), NodeKind::Regular));
            }
        }
        if !complete && !self.spine_node_is_due() {
            return None;
        }
        if let Some(merge) = reduce_runs(&self.context, &mut self.regular, self.fan_in) {
            return Some((merge, NodeKind::Regular));
        }
        let regular = std::mem::take(&mut self.regular);
        if !complete {
            return Some((self.join_during_merge(regular).writing(), NodeKind::Spine));
        }
        // A sorted result repeats the early rows, which went elsewhere.
        let spine =
            if self.early.is_some() { std::mem::take(&mut self.spine) } else { Both::default() };
        let root = self.join_during_merge(regular).with(Both(spine.0.map(|run| vec![run])));
        Some((root.with(self.load.take_both()).emitting_unmatched(), NodeKind::Root))
    }

    fn finish_node(&mut self, merged: Both<SortedRun>, node: NodeKind) -> Result<()> {
        match node {
            NodeKind::Spine => (self.spine, self.spine_nodes) = (merged, self.spine_nodes + 1),
            NodeKind::Regular => merged
                .0
                .into_iter()
                .zip(&mut self.regular.0)
                .for_each(|(run, runs)| run.add_to(runs)),
            NodeKind::ReplacementSelection(side) => {
                let run = self.selections[side].wrote(
                    &self.context,
                    side,
                    merged[side].clone(),
                    &mut self.load,
                )?;
                self.leaf_rows = self.leaf_rows.max(run.rows());
                run.add_to(&mut self.regular[side]);
            }
            NodeKind::Root => self.done = true,
        }
        Ok(())
    }
}

impl JoinAlgorithm for Pmsj {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        self.load.push(side, rows)
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.load.end(side)
    }

    fn step(&mut self, _: bool, out: &mut Output) -> Result<Progress> {
        if let (Some(early), Some(send)) = (&mut self.early, &self.options.early_rows)
            && let Some(batch) = early.next_batch()?
        {
            send(batch);
            return Ok(Progress::Busy);
        }
        if self.done {
            return Ok(Progress::Done);
        }
        match self.node.take().or_else(|| self.next_node()) {
            None => return Ok(Progress::NeedsInput(self.preferred())),
            Some((merge, node)) if merge.is_done() => self.finish_node(merge.finish(), node)?,
            Some(node) => {
                let (merge, node) = self.node.insert(node);
                merge.step(
                    self.early.as_mut().filter(|_| matches!(node, NodeKind::Spine)).unwrap_or(out),
                )?;
            }
        }
        Ok(Progress::Busy)
    }
}
