//! The frame of the multiway joins: arriving rows search the memory of all other inputs, depth
//! first, and are then inserted. No intermediate row is stored. A [`MultiwayPolicy`] says where a
//! search goes next and what leaves memory.
//!
//! A stall sends blocks from disk through the same search, one at a time, and a [`Cascade`] joins
//! disk with disk. Memory does not change during a search, so the [`TupleHistory`] can say exactly
//! which tuples these two have to skip.

mod cascade;
mod graph;
mod history;
mod miner;
mod mjoin;
mod store;
mod tuples;

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::RecordBatch;

use self::cascade::Cascade;
pub(crate) use self::graph::{Graph, InputSet};
use self::history::TupleHistory;
use self::store::StoreFlush;
pub(crate) use self::store::{InputStore, Victim};
use self::tuples::Tuples;
use crate::error::Result;
use crate::kernel::table::Cursor;
use crate::operator::{Operator, Progress, Workspace};
use crate::output::Selection;
use crate::row::Rows;
use crate::spec::{Algorithm, InputName};

pub(crate) trait MultiwayPolicy: Send {
    /// The number of the hop by which tuples of the inputs in `bound` go on.
    fn next_hop(&self, graph: &Graph, stores: &[InputStore], bound: InputSet) -> usize;

    /// A hop compared so many `pairs` of a tuple and a row in memory, and so many `passed`.
    fn probed(&mut self, _hop: usize, _pairs: f64, _passed: usize) {}

    /// What to flush: at least one row, of which memory has some.
    fn victims(&mut self, graph: &Graph, stores: &[InputStore]) -> Vec<Victim>;

    /// Whether a stall goes on to join disk with disk.
    fn cascades_in_stalls(&self) -> bool;
}

/// Tuples that are probing the table at the end of a hop.
struct Frame {
    tuples: Tuples,
    hop: usize,
    norm_keys: Vec<u64>,
    cursor: Cursor,
}

/// Rows on their way in.
struct Arrival {
    input: usize,
    rows: Rows,
    searched: bool,
}

pub(crate) struct Multiway {
    graph: Graph,
    workspace: Arc<Workspace>,
    policy: Box<dyn MultiwayPolicy>,
    stores: Vec<InputStore>,
    history: TupleHistory,
    clock: u64,
    arrival: Option<Arrival>,
    frames: Vec<Frame>,
    flushes: Vec<StoreFlush>,
    cascade: Option<Cascade>,
    /// The input and the block at which a stall goes on.
    turn: (usize, usize),
    ready: VecDeque<Selection>,
}

impl Multiway {
    pub fn new(graph: Graph, workspace: &Arc<Workspace>, policy: Box<dyn MultiwayPolicy>) -> Self {
        let stores = graph.nodes.iter().map(|node| InputStore::new(node, workspace)).collect();
        Self {
            graph,
            workspace: Arc::clone(workspace),
            policy,
            stores,
            history: TupleHistory::default(),
            clock: 0,
            arrival: None,
            frames: Vec::new(),
            flushes: Vec::new(),
            cascade: None,
            turn: (0, 0),
            ready: VecDeque::new(),
        }
    }

    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    fn others(&self, input: usize) -> impl Iterator<Item = &InputStore> {
        self.stores[..input].iter().chain(&self.stores[input + 1..])
    }

    fn start_search(&mut self, input: usize, rows: Rows) -> Result<()> {
        if self.others(input).all(|store| store.parts.rows() > 0) {
            let mut tuples = Tuples::aligned(&self.graph, [(input, rows)]);
            tuples.check(&self.graph, 1 << input, None, self.workspace.limits)?;
            self.descend(tuples);
        }
        Ok(())
    }

    /// Sends tuples to their next table, or to the output if they are complete.
    fn descend(&mut self, mut tuples: Tuples) {
        if tuples.len == 0 {
            return;
        }
        if tuples.bound.count_ones() as usize == self.stores.len() {
            // A search with rows from disk is the last thing that the clock has counted.
            if self.arrival.is_none() {
                self.history.drop_repeats(&self.graph, &mut tuples, self.clock);
            }
            self.ready.extend((tuples.len > 0).then(|| Selection::new(tuples.inputs)));
            return;
        }
        let hop = self.policy.next_hop(&self.graph, &self.stores, tuples.bound);
        let from = self.graph.hops[hop].from;
        let norm_keys = tuples.words(from.input, self.graph.key(from).stored.start).collect();
        self.policy.probed(
            hop,
            tuples.len as f64 * self.stores[self.graph.hops[hop].to.input].parts.rows() as f64,
            0,
        );
        self.frames.push(Frame { tuples, hop, norm_keys, cursor: Cursor::new(0) });
    }

    fn search(&mut self, mut frame: Frame) -> Result<()> {
        let (number, hop) = (frame.hop, self.graph.hops[frame.hop]);
        let (store, limits) = (&mut self.stores[hop.to.input], self.workspace.limits);
        let limit = limits.candidates(store.parts.widest_row() * self.graph.tree.len());
        let (mut found, mut probing) = (Vec::new(), Vec::new());
        store.tables[hop.to.key].probe(
            &frame.norm_keys,
            &mut frame.cursor,
            limit,
            &mut found,
            &mut probing,
        );
        let mut tuples = frame.tuples.pick(&probing);
        if !frame.cursor.is_done(frame.norm_keys.len()) {
            self.frames.push(frame);
        }
        if found.is_empty() {
            return Ok(());
        }
        for &row in &found {
            store.hits[row as usize] = store.hits[row as usize].saturating_add(1);
        }
        let rows = store.parts.pick(&mut found)?.0.into_owned();
        tuples.inputs[hop.to.input] = Some((rows, found.into()));
        tuples.bound |= 1 << hop.to.input;
        tuples.check(&self.graph, 1 << hop.to.input, Some(hop), limits)?;
        self.policy.probed(number, 0.0, tuples.len);
        self.descend(tuples);
        Ok(())
    }

    fn continue_arrival(&mut self, Arrival { input, rows, searched }: Arrival) -> Result<()> {
        if !searched {
            self.arrival = Some(Arrival { input, rows: rows.clone(), searched: true });
            return self.start_search(input, rows);
        }
        // Rows that have met the whole of all other inputs need not be kept.
        if self.others(input).all(|store| store.ended && store.blocks.is_empty()) {
            return Ok(());
        }
        if self.stores[input].try_make_room(&rows) {
            return self.stores[input].insert(
                &self.graph.nodes[input],
                rows,
                self.workspace.morsel_bytes,
            );
        }
        if self.stores.iter().all(|store| store.parts.rows() == 0) {
            return self.stores[input].write(&rows, &mut self.clock);
        }
        let victims = self.policy.victims(&self.graph, &self.stores);
        self.flush(victims);
        self.arrival = Some(Arrival { input, rows, searched });
        Ok(())
    }

    fn flush(&mut self, victims: Vec<Victim>) {
        self.flushes = victims
            .into_iter()
            .map(|victim| self.stores[victim.input].start_flush(victim))
            .collect();
    }

    /// Sends the next block that memory has news for through a search. Says whether there was one.
    fn join_disk_with_memory(&mut self) -> Result<bool> {
        let count = self.stores.len();
        for round in 0..=count {
            let input = (self.turn.0 + round) % count;
            if self.others(input).any(|store| store.parts.rows() == 0) {
                continue;
            }
            let news = self.others(input).map(|store| store.last_arrival).max().unwrap_or(0);
            let mut blocks = self.stores[input].blocks.iter().enumerate().skip(if round == 0 {
                self.turn.1
            } else {
                0
            });
            if let Some((index, (name, block))) =
                blocks.find(|(_, (name, _))| self.history.last_run(*name) < news)
            {
                let (name, rows, now) = (*name, block.read()?, self.tick());
                self.history.note_run(name, now);
                self.turn = (input, index + 1);
                return self.start_search(input, rows).map(|()| true);
            }
        }
        Ok(false)
    }

    /// Works on a cascade, or starts one if blocks were written since the last. Says whether it
    /// did.
    fn join_disk_with_disk(&mut self) -> Result<bool> {
        let Some(cascade) = &mut self.cascade else {
            let latest = self.stores.iter().map(|store| store.blocks.last().map(|(time, _)| *time));
            let owed = latest.clone().all(|time| time.is_some())
                && latest.max() > Some(Some(self.history.cascaded));
            if owed {
                let now = self.tick();
                self.cascade = Some(Cascade::new(&self.stores, &self.workspace, now));
            }
            return Ok(owed);
        };
        if cascade.is_done(&self.graph) {
            (self.history.cascaded, self.cascade) = (cascade.began, None);
        } else if let Some(tuples) = cascade.step(&self.graph, &self.workspace)? {
            self.descend(tuples);
        }
        Ok(true)
    }

    fn clean_up(&mut self) -> Result<Progress<usize>> {
        if self.stores.iter().all(|store| store.blocks.is_empty()) {
            return Ok(Progress::Done);
        }
        let filled = (0..self.stores.len()).filter(|&input| self.stores[input].parts.rows() > 0);
        self.flush(
            filled.map(|input| Victim { input, key: 0, leaves: Box::new(|_| true) }).collect(),
        );
        Ok(if !self.flushes.is_empty() || self.join_disk_with_disk()? {
            Progress::Busy
        } else {
            Progress::Done
        })
    }
}

impl Operator for Multiway {
    fn input_name(&self, input: usize) -> InputName {
        InputName::Number(input)
    }

    fn admitted_bytes(&self, input: usize, batch: &RecordBatch, rows: usize) -> usize {
        self.graph.nodes[input].admitted_bytes(batch, rows)
    }

    fn push(&mut self, input: usize, batch: &RecordBatch) -> Result<()> {
        let now = self.tick();
        let (rows, store) = (self.graph.nodes[input].admit(batch, now)?, &mut self.stores[input]);
        (store.arrived, store.last_arrival) = (store.arrived + rows.len() as u64, now);
        self.arrival = (!rows.is_empty()).then_some(Arrival { input, rows, searched: false });
        Ok(())
    }

    fn end(&mut self, input: usize) -> Result<()> {
        self.stores[input].ended = true;
        Ok(())
    }

    fn step(&mut self, stalled: bool) -> Result<Progress<usize>> {
        let open = (0..self.stores.len()).filter(|&input| !self.stores[input].ended);
        let behind = open.min_by_key(|&input| self.stores[input].arrived);
        if let Some(frame) = self.frames.pop() {
            self.search(frame)?;
        } else if let Some(flush) = self.flushes.last_mut() {
            let input = flush.victim.input;
            if !self.stores[input].continue_flush(
                flush,
                &self.graph.nodes[input],
                self.workspace.morsel_bytes,
                &mut self.clock,
            )? {
                self.flushes.pop();
            }
        } else if let Some(arrival) = self.arrival.take() {
            self.continue_arrival(arrival)?;
        } else if self.stores.iter().any(|store| store.ended && store.arrived == 0) {
            return Ok(Progress::Done);
        } else if let Some(input) = behind {
            let cascades = self.policy.cascades_in_stalls();
            if !(stalled
                && (self.join_disk_with_memory()? || (cascades && self.join_disk_with_disk()?)))
            {
                return Ok(Progress::NeedsInput(input));
            }
            if self.frames.is_empty() {
                return Ok(Progress::AcceptsInput(input));
            }
        } else {
            return self.clean_up();
        }
        let between_searches =
            self.frames.is_empty() && self.flushes.is_empty() && self.arrival.is_none();
        Ok(behind.filter(|_| between_searches).map_or(Progress::Busy, Progress::AcceptsInput))
    }

    fn has_batch(&self) -> bool {
        !self.ready.is_empty()
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        self.graph.projection.next_batch(&mut self.ready, &self.graph.schema, self.workspace.limits)
    }
}

/// The policy of `mjoin`, or else of `miner`.
pub(crate) fn multiway_policy(algorithm: Algorithm, graph: &Graph) -> Box<dyn MultiwayPolicy> {
    match algorithm {
        Algorithm::Mjoin => Box::new(mjoin::Mjoin::new(graph)),
        _ => Box::new(miner::Miner::new(graph)),
    }
}
