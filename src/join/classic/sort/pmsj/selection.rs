//! Replacement selection, a stretch of keys at a time.
//!
//! When memory is full, only the next stretch of keys after the end of the current run is written.
//! Rows that arrive in its place join the same run if their keys are still ahead, so on shuffled
//! input a run grows to almost twice the memory.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::error::Result;
use crate::join::classic::sort::load::Load;
use crate::join::shared::JoinContext;
use crate::join::shared::sorted::Merge;
use crate::row::{KeyRange, Rows, SortKey};
use crate::side::Side;
use crate::spill::{BlockRef, SortedRun};

/// A stretch is about one in this many of the rows in memory.
const STRETCHES: usize = 8;
/// Keys sampled from each segment to place the end of a stretch.
const SAMPLES: usize = 8;

#[derive(Default)]
pub(super) struct ReplacementSelection {
    run: SortedRun,
    /// The stretch being written, or the last one.
    stretch: KeyRange,
}

impl ReplacementSelection {
    /// The merge that writes the next stretch of `side`.
    pub fn next_stretch(&mut self, context: &Arc<JoinContext>, side: Side, load: &Load) -> Merge {
        let mut samples: Vec<SortKey> = Vec::new();
        for segment in load.runs(side).iter().flat_map(SortedRun::segments) {
            if let BlockRef::Memory(batch, range) = &segment.block_ref {
                let keys = context.order().keys(&batch.rows);
                samples.extend(
                    range.clone().step_by(range.len().div_ceil(SAMPLES)).map(|row| keys.key(row)),
                );
            }
        }
        let start = self.stretch.end.take();
        let length = samples.len() / STRETCHES;
        samples.retain(|key| Some(key) > start.as_ref());
        samples.sort_unstable();
        self.stretch = KeyRange { start, end: samples.into_iter().nth(length) };
        Merge::of_one(context, side, load.runs(side).to_vec()).within(self.stretch.clone())
    }

    /// Takes the stretch that was written out of `load`. Returns the run if that was its end.
    pub fn wrote(
        &mut self,
        context: &JoinContext,
        side: Side,
        written: SortedRun,
        load: &mut Load,
    ) -> Result<SortedRun> {
        self.run.append(written);
        for run in load.take(side) {
            let mut kept = Vec::new();
            for segment in run.into_segments() {
                let rows = BlockRef::load(&[segment.block_ref])?;
                let place = |key: &SortKey| {
                    context.order().keys(&rows).search(0..rows.len(), key, Ordering::is_lt)
                };
                let stretch = self.stretch.start.as_ref().map_or(0, place)
                    ..self.stretch.end.as_ref().map_or(rows.len(), place);
                kept.extend(
                    [0..stretch.start, stretch.end..rows.len()]
                        .into_iter()
                        .filter(|part| !part.is_empty())
                        .map(|part| rows.slice(part)),
                );
                if kept.iter().map(Rows::bytes).sum::<usize>() > context.morsel_bytes {
                    load.add(side, Rows::concat(&std::mem::take(&mut kept))?.compact()?);
                }
            }
            if !kept.is_empty() {
                let rest = Rows::concat(&kept)?.compact()?;
                drop(kept);
                load.add(side, rest);
            }
        }
        Ok(if self.stretch.end.is_none() { self.close() } else { SortedRun::default() })
    }

    pub fn close(&mut self) -> SortedRun {
        std::mem::take(self).run
    }
}
