//! Finds the partners of some rows of one input in the memory of all others, depth first.

use super::snapshot::Snapshot;
use super::tuples::{Binding, Tuples};
use super::{MultiwayContext, MultiwayPolicy};
use crate::error::Result;
use crate::join::classic::stamps::Moment;
use crate::kernel::pairs::Pairs;
use crate::kernel::sharded_table::Matches;
use crate::row::Rows;
use crate::side::Both;

/// Tuples that have probed the table at the end of a hop, and their matches there.
struct Frame {
    tuples: Tuples,
    hop: usize,
    matches: Matches,
}

pub(super) struct Search {
    input: usize,
    snapshot: Snapshot,
    /// For rows from disk, the time up to which they have met the memory.
    met_until: Option<Moment>,
    /// The tuples that have not probed anything yet.
    start: Option<Tuples>,
    frames: Vec<Frame>,
}

impl Search {
    pub fn new(
        context: &MultiwayContext,
        (input, rows): (usize, Rows),
        snapshot: Snapshot,
        met_until: Option<Moment>,
    ) -> Result<Self> {
        let mut start = None;
        if snapshot.iter().enumerate().all(|(other, rows)| other == input || !rows.is_empty()) {
            let tuples = start.insert(Tuples::aligned(snapshot.len(), [(input, rows)]));
            tuples.check(context, 1 << input, None)?;
        }
        Ok(Self { input, snapshot, met_until, start, frames: Vec::new() })
    }

    pub fn is_done(&self) -> bool {
        self.start.is_none() && self.frames.is_empty()
    }

    /// Takes about one batch of tuples one hop further, and returns them if they are complete.
    pub fn step(
        &mut self,
        context: &MultiwayContext,
        policy: &mut dyn MultiwayPolicy,
    ) -> Result<Option<Tuples>> {
        let mut tuples = match (self.start.take(), self.frames.pop()) {
            (Some(start), _) => start,
            (None, Some(frame)) => self.extend(frame, context, policy)?,
            (None, None) => return Ok(None),
        };
        if tuples.is_complete() {
            self.drop_repeats(context, &mut tuples);
            return Ok((tuples.len > 0).then_some(tuples));
        }
        if tuples.len > 0 {
            let number = policy.next_hop(&context.graph, &self.snapshot, tuples.bound);
            let hop = context.graph.hops[number];
            let keys =
                tuples.words(context, hop.from.input, context.graph.key(hop.from).stored.start);
            let matches = context.stores[hop.to.input].table(hop.to.key).look_up(&keys);
            policy.probed(number, tuples.len as f64 * self.snapshot[hop.to.input].len() as f64, 0);
            self.frames.extend((!matches.is_empty()).then_some(Frame {
                tuples,
                hop: number,
                matches,
            }));
        }
        Ok(None)
    }

    /// Pairs the tuples of `frame` with their next matches, and keeps the frame if it has more.
    fn extend(
        &mut self,
        mut frame: Frame,
        context: &MultiwayContext,
        policy: &mut dyn MultiwayPolicy,
    ) -> Result<Tuples> {
        let number = frame.hop;
        let hop = context.graph.hops[frame.hop];
        let store = &context.stores[hop.to.input];
        let visible = &self.snapshot[hop.to.input];
        let limit =
            context.workspace.limits.candidates(store.usual_row_bytes() * context.graph.tree.len());
        let (rows, places) = store.table(hop.to.key).take_pairs(&mut frame.matches, limit);
        let mut pairs: Pairs = Both([rows, places]);
        pairs.retain(|row, _| visible.contains(row as u32));
        let [rows, places] = pairs.0;

        // Without a limit nothing is flushed, so the counts would never be read.
        if policy.counts_hits() && context.workspace.is_limited() {
            store.count_hits(&rows);
        }
        let mut tuples = frame.tuples.pick(&places);
        tuples.bind(hop.to.input, Binding { batch: None, rows: rows.into() });
        tuples.check(context, 1 << hop.to.input, Some(hop))?;
        policy.probed(number, 0.0, tuples.len);
        self.frames.extend((!frame.matches.is_empty()).then_some(frame));
        Ok(tuples)
    }

    /// Drops the tuples whose other rows were all in memory when the block last met it.
    fn drop_repeats(&self, context: &MultiwayContext, tuples: &mut Tuples) {
        let Some(met_until) = self.met_until else { return };
        let mut is_new = vec![false; tuples.len];
        for (input, store) in context.stores.iter().enumerate().filter(|(n, _)| *n != self.input) {
            let arrivals = store.arrivals.read();
            for (is_new, &row) in is_new.iter_mut().zip(&tuples.binding(input).rows) {
                *is_new = *is_new || arrivals.of(row) > met_until;
            }
        }
        tuples.retain(is_new.into_iter());
    }
}
