//! Pairs of runs, one of each input, whose rows have met within the pair and nowhere else.

use std::sync::Arc;

use super::merge::Merge;
use crate::join::shared::context::JoinContext;
use crate::side::Both;
use crate::spill::SortedRun;

#[derive(Default)]
pub(crate) struct RunPairs(Vec<Both<SortedRun>>);

impl RunPairs {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, pair: Both<SortedRun>) {
        if pair.iter().any(|run| run.rows() > 0) {
            self.0.push(pair);
        }
    }

    /// Joins up to `most` of the shortest pairs with each other, which makes them one pair.
    pub fn merge_smallest(&mut self, context: &Arc<JoinContext>, most: usize) -> Merge {
        self.0.sort_by_key(|pair| std::cmp::Reverse(pair.iter().map(SortedRun::rows).sum::<u64>()));
        let count = most.min(context.fan_in() / 2);
        Self(self.0.split_off(self.0.len().saturating_sub(count)))
            .merge_all(context)
            .joining()
            .writing()
    }

    /// A merge that brings the number of runs closer to what one merge can take, if it is more.
    pub fn reduce(&mut self, context: &Arc<JoinContext>) -> Option<Merge> {
        let excess = self.0.len().checked_sub(context.fan_in() / 2).filter(|&excess| excess > 0)?;
        Some(self.merge_smallest(context, excess + 1))
    }

    pub fn merge_all(&mut self, context: &Arc<JoinContext>) -> Merge {
        let add =
            |merge: Merge, pair: Both<SortedRun>| merge.with_met(Both(pair.0.map(|run| vec![run])));
        self.0.drain(..).fold(Merge::of(context, Both::default()), add)
    }
}
