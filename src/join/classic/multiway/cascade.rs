//! Joins the blocks on disk of all inputs, adding one input in each *stage* along the graph's tree.
//!
//! Blocks are written in hash partitions of the key by which their input enters the tree. So a
//! stage is one independent join for each partition, and the workers share those. The tuples of a
//! stage go to disk as the left operand of the next, partitioned by that stage's key:
//!
//! ```text
//! | normalised key of the next stage | columns and stamps of input 0 | of the next input | ...
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use arrow::datatypes::{Field, Schema};

use super::MultiwayContext;
use super::flush::partitions;
use super::graph::Graph;
use super::history::{StampedBlock, TupleHistory};
use super::tuples::Tuples;
use crate::error::Result;
use crate::join::classic::stamps::Moment;
use crate::join::shared::{BlockJoin, JoinContext, Operand, Task};
use crate::output::Output;
use crate::row::{Annotation, Annotations, Pending, Rows};
use crate::side::{Both, Side};
use crate::spec::JoinSpec;
use crate::spill::{BlockList, Disk};

/// The blocks of one operand, by partition.
type Partitioned = Vec<BlockList>;

/// What the shares of one stage have in common.
struct Stage {
    /// The number of its hop in the graph's tree.
    number: usize,
    join: Arc<JoinContext>,
    /// The files of its result.
    disk: Disk,
    history: Arc<TupleHistory>,
}

/// The scheduler's record of a cascade.
pub(super) struct Cascade {
    pub began: Moment,
    inputs: Vec<Partitioned>,
    stage: Arc<Stage>,
    /// The operands of the partitions that no worker has taken.
    waiting: Vec<Both<BlockList>>,
    running: usize,
    /// The result of the stage so far.
    written: Partitioned,
}

/// The inputs that have been joined after so many stages, in the order of their columns.
fn inputs_after(graph: &Graph, stages: usize) -> impl Iterator<Item = usize> {
    std::iter::once(0).chain(graph.tree[..stages].iter().map(|hop| hop.to.input))
}

/// The columns of an input's rows on disk, without rows.
fn no_rows(graph: &Graph, input: usize) -> Result<Vec<ArrayRef>> {
    let node = &graph.nodes[input];
    let rows = node.admit(&RecordBatch::new_empty(Arc::clone(&node.schema)))?.compact()?;
    let stamped = rows.annotate(Annotation::Arrival, Vec::new());
    Ok(stamped.annotate(Annotation::Departure, Vec::new()).columns().to_vec())
}

impl Stage {
    /// Both operands start with their normalised key, so their blocks are already laid out as a
    /// join of two inputs on that column stores them.
    fn new(
        context: &MultiwayContext,
        number: usize,
        history: Arc<TupleHistory>,
    ) -> Result<Arc<Self>> {
        let graph = &context.graph;
        let right = no_rows(graph, graph.tree[number].to.input)?;
        let mut left = if number == 0 { Vec::new() } else { vec![Arc::clone(&right[0])] };
        for input in inputs_after(graph, number) {
            left.extend(no_rows(graph, input)?);
        }
        let [left, right] = [left, right].map(|columns| {
            let field = |column: &ArrayRef| Field::new("", column.data_type().clone(), true);
            Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
        });
        let spec = JoinSpec { keys: vec![Both([0, 0])], ..JoinSpec::new(left, right) };
        let join = JoinContext::new(&spec, &context.workspace)?;
        Ok(Arc::new(Self { number, join, disk: context.workspace.new_disk(), history }))
    }
}

impl Cascade {
    /// A cascade over the `blocks` of each input. The previous one began at `cascaded`.
    pub fn new(
        context: &MultiwayContext,
        blocks: &[&[StampedBlock]],
        cascaded: Moment,
        began: Moment,
    ) -> Result<Self> {
        let mut inputs =
            vec![vec![BlockList::default(); 1 << context.partition_bits]; blocks.len()];
        for (lists, blocks) in inputs.iter_mut().zip(blocks) {
            blocks.iter().for_each(|stamped| lists[stamped.partition].push(stamped.block.clone()));
        }
        let history = Arc::new(TupleHistory::new(blocks.iter().copied().flatten(), cascaded));
        let stage = Stage::new(context, 0, history)?;
        let written = std::mem::take(&mut inputs[0]);
        let mut cascade = Self { began, inputs, stage, waiting: Vec::new(), running: 0, written };
        cascade.deal_partitions(&context.graph);
        Ok(cascade)
    }

    /// Pairs what has been written with the input that the stage adds.
    fn deal_partitions(&mut self, graph: &Graph) {
        let right = std::mem::take(&mut self.inputs[graph.tree[self.stage.number].to.input]);
        let left = std::mem::replace(&mut self.written, vec![BlockList::default(); right.len()]);
        self.waiting =
            left.into_iter().zip(right).map(|(left, right)| Both([left, right])).collect();
    }

    pub fn next_share(&mut self) -> Option<CascadeShare> {
        let operands = Both(self.waiting.pop()?.0.map(|new| Operand { new, ..Operand::default() }));
        self.running += 1;
        Some(CascadeShare {
            join: BlockJoin::new(&self.stage.join, operands),
            joined: self.stage.join.output(),
            stage: Arc::clone(&self.stage),
            pending: Pending::default(),
            written: vec![BlockList::default(); self.written.len()],
        })
    }

    /// Takes a share back, and says whether it was the last of the whole cascade.
    pub fn finish_share(&mut self, context: &MultiwayContext, share: CascadeShare) -> Result<bool> {
        self.written.iter_mut().zip(share.written).for_each(|(all, more)| all.append(more));
        self.running -= 1;
        if self.running > 0 || !self.waiting.is_empty() {
            return Ok(false);
        }
        let next = self.stage.number + 1;
        if next < context.graph.tree.len() {
            self.stage = Stage::new(context, next, Arc::clone(&self.stage.history))?;
            self.deal_partitions(&context.graph);
        }
        Ok(next == context.graph.tree.len())
    }
}

/// The join of one partition in one stage. It can be put aside after any step.
pub(super) struct CascadeShare {
    stage: Arc<Stage>,
    join: BlockJoin,
    joined: Output,
    /// Tuples for the next stage that have not been written yet.
    pending: Pending,
    written: Partitioned,
}

impl CascadeShare {
    fn has_joined_all(&self) -> bool {
        self.join.is_done() && !self.joined.has_batch()
    }

    pub fn is_done(&self) -> bool {
        self.has_joined_all() && self.pending.rows() == 0
    }

    /// Returns complete tuples when it has some that have not come out before.
    pub fn step(&mut self, context: &MultiwayContext) -> Result<Option<Tuples>> {
        if self.has_joined_all() || self.pending.bytes() >= context.workspace.morsel_bytes / 2 {
            if let Some(rows) = self.pending.take()? {
                for (partition, rows) in partitions(context, &rows)? {
                    self.written[partition].push(self.stage.disk.write(Side::Left, &rows)?);
                }
            }
        } else if let Some(batch) = self.joined.next_batch()? {
            let mut tuples = self.tuples(context, &batch)?;
            if tuples.is_complete() {
                self.stage.history.drop_repeats(context.stores.len(), &mut tuples);
                return Ok((tuples.len > 0).then_some(tuples));
            }
            if tuples.len > 0 {
                self.pending.push(self.next_operand(context, &tuples, batch.num_rows())?)?;
            }
        } else {
            self.join.step(&mut self.joined)?;
        }
        Ok(None)
    }

    /// The tuples of a `batch` of the stage's join that meet every condition among their inputs.
    fn tuples(&self, context: &MultiwayContext, batch: &RecordBatch) -> Result<Tuples> {
        let graph = &context.graph;
        let number = self.stage.number;
        let stamps = Annotations::default().with(Annotation::Arrival).with(Annotation::Departure);
        let mut columns = batch.columns().iter().skip(usize::from(number > 0)).cloned();
        let rows_of = |input: usize| {
            let own = columns.by_ref().take(graph.nodes[input].width() + stamps.count());
            (input, Rows::annotated(own.collect(), stamps))
        };
        let mut tuples =
            Tuples::aligned(graph.nodes.len(), inputs_after(graph, number + 1).map(rows_of));
        let hop = graph.tree[number];
        let added = if number == 0 { tuples.bound } else { 1 << hop.to.input };
        tuples.check(context, added, Some(hop))?;
        Ok(tuples)
    }

    /// `tuples`, which are what is left of so many `joined` rows, as rows of the next stage.
    fn next_operand(
        &self,
        context: &MultiwayContext,
        tuples: &Tuples,
        joined: usize,
    ) -> Result<Rows> {
        let graph = &context.graph;
        let next = self.stage.number + 1;
        let from = graph.tree[next].from;
        let keys = tuples.words(context, from.input, graph.key(from).stored.start);
        let mut columns: Vec<ArrayRef> = vec![Arc::new(UInt64Array::from(keys))];
        for binding in inputs_after(graph, next).map(|input| tuples.binding(input)) {
            let batch = binding.batch.as_ref().expect("a cascade reads no store");
            let rows = if tuples.len == joined {
                batch.clone()
            } else {
                batch.gather(binding.rows.to_vec())?
            };
            columns.extend_from_slice(rows.columns());
        }
        Ok(Rows::new(columns))
    }
}
