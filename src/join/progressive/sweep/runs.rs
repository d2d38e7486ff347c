//! The sorted runs of one input, and how a job over them is cut into shares.

use std::ops::{Index, IndexMut};

use crate::join::shared::JoinContext;
use crate::row::{KeyRange, SortKey};
use crate::spill::SortedRun;

/// A share of a job should have at least this many rows.
const SHARE_ROWS: u64 = 16 << 10;

/// Runs of one input that are all old or all new.
#[derive(Default)]
pub(super) struct RunSet {
    pub memory: Vec<SortedRun>,
    pub disk: Vec<SortedRun>,
}

impl RunSet {
    pub fn runs(&self) -> Vec<SortedRun> {
        self.disk.iter().chain(&self.memory).cloned().collect()
    }
}

/// Whether a run has been in a round.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Age {
    Old,
    New,
}

/// The runs of one input.
#[derive(Default)]
pub(super) struct RunsByAge {
    pub old: RunSet,
    pub new: RunSet,
}

impl Index<Age> for RunsByAge {
    type Output = RunSet;

    fn index(&self, age: Age) -> &RunSet {
        match age {
            Age::Old => &self.old,
            Age::New => &self.new,
        }
    }
}

impl IndexMut<Age> for RunsByAge {
    fn index_mut(&mut self, age: Age) -> &mut RunSet {
        match age {
            Age::Old => &mut self.old,
            Age::New => &mut self.new,
        }
    }
}

pub(super) fn total(runs: &[SortedRun]) -> u64 {
    runs.iter().map(SortedRun::rows).sum()
}

/// Key ranges that cover everything, with about as many rows of `runs` in each.
pub(super) fn key_ranges(context: &JoinContext, runs: &[SortedRun]) -> Vec<KeyRange> {
    let least = SHARE_ROWS.min(context.morsel_bytes as u64 / 16);
    let count = (total(runs) / least).clamp(1, 8 * context.workers as u64) as usize;
    let segments = runs.iter().flat_map(SortedRun::segments);
    let stride = (segments.clone().count() / (64 * count)) | 1;
    let mut keys: Vec<&SortKey> = segments.step_by(stride).map(|segment| &segment.first).collect();
    keys.sort_unstable();
    let mut cuts: Vec<_> =
        (1..count).map(|share| Some(keys[share * keys.len() / count].clone())).collect();
    cuts.dedup();
    let starts = std::iter::once(None).chain(cuts.clone());
    starts.zip(cuts.into_iter().chain([None])).map(|(start, end)| KeyRange { start, end }).collect()
}
