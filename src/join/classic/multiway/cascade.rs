//! Joins the blocks on disk of all inputs, one input after another along the graph's tree.
//!
//! The tuples of one stage go to disk as the left operand of the next: the normalised key of that
//! stage's key, and then the stored columns of each input so far. Stamps travel with them.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Field, Schema};

use super::graph::Graph;
use super::store::InputStore;
use super::tuples::Tuples;
use crate::error::Result;
use crate::join::shared::{BlockJoin, JoinContext, Operand, Task};
use crate::operator::Workspace;
use crate::output::Output;
use crate::row::{Annotation, Annotations, Pending, Rows};
use crate::side::{Both, Side};
use crate::spec::JoinSpec;
use crate::spill::{BlockList, Disk};

pub(super) struct Cascade {
    pub began: u64,
    lists: Vec<BlockList>,
    /// The number of the hop of the tree that is being joined.
    stage: usize,
    join: Option<(BlockJoin, Output)>,
    /// The left operand of the next stage, as it is made.
    disk: Disk,
    pending: Pending,
    written: BlockList,
}

fn inputs_after(graph: &Graph, stages: usize) -> impl Iterator<Item = usize> {
    std::iter::once(0).chain(graph.tree[..stages].iter().map(|hop| hop.to.input))
}

/// The columns of an input's rows on disk, without rows.
fn no_rows(graph: &Graph, input: usize) -> Result<Vec<ArrayRef>> {
    let node = &graph.nodes[input];
    let rows = node.admit(&RecordBatch::new_empty(Arc::clone(&node.schema)), 0)?;
    Ok(rows.annotate(Annotation::Departure, Vec::new()).columns().to_vec())
}

impl Cascade {
    pub fn new(stores: &[InputStore], workspace: &Workspace, began: u64) -> Self {
        let list =
            |store: &InputStore| store.blocks.iter().map(|(_, block)| block.clone()).collect();
        let mut lists: Vec<BlockList> = stores.iter().map(list).collect();
        let written = std::mem::take(&mut lists[0]);
        Self {
            began,
            lists,
            stage: 0,
            join: None,
            disk: workspace.new_disk(),
            pending: Pending::default(),
            written,
        }
    }

    pub fn is_done(&self, graph: &Graph) -> bool {
        self.stage == graph.tree.len()
    }

    /// Returns complete tuples when it has some.
    pub fn step(&mut self, graph: &Graph, workspace: &Arc<Workspace>) -> Result<Option<Tuples>> {
        let Some((join, out)) = &mut self.join else {
            return self.start_stage(graph, workspace).map(|()| None);
        };
        if let Some(batch) = out.next_batch()? {
            let tuples = self.tuples(graph, &batch, workspace)?;
            match graph.tree.get(self.stage + 1) {
                None => return Ok(Some(tuples)),
                Some(_) if tuples.len == 0 => {}
                Some(next) => {
                    let gather = |input| {
                        let (rows, chosen) = tuples.of(input);
                        rows.gather(chosen.to_vec())
                    };
                    let norm_keys =
                        tuples.words(next.from.input, graph.key(next.from).stored.start);
                    let mut columns: Vec<ArrayRef> =
                        vec![Arc::new(arrow::array::UInt64Array::from_iter_values(norm_keys))];
                    for input in inputs_after(graph, self.stage + 1) {
                        columns.extend_from_slice(gather(input)?.columns());
                    }
                    self.pending.push(Rows::new(columns))?;
                    self.write(workspace.morsel_bytes / 4)?;
                }
            }
        } else if join.is_done() {
            self.write(0)?;
            (self.stage, self.join, self.disk) = (self.stage + 1, None, workspace.new_disk());
        } else {
            join.step(out)?;
        }
        Ok(None)
    }

    fn write(&mut self, least_bytes: usize) -> Result<()> {
        if self.pending.bytes() >= least_bytes
            && let Some(rows) = self.pending.take()?
        {
            self.written.push(self.disk.write(Side::Left, &rows)?);
        }
        Ok(())
    }

    /// Both operands start with their normalised key, so their columns are already as a join stores
    /// them.
    fn start_stage(&mut self, graph: &Graph, workspace: &Arc<Workspace>) -> Result<()> {
        let input = graph.tree[self.stage].to.input;
        let right = no_rows(graph, input)?;
        let mut left = right[..usize::from(self.stage > 0)].to_vec();
        for input in inputs_after(graph, self.stage) {
            left.extend(no_rows(graph, input)?);
        }
        let [left, right] = [left, right].map(|columns| {
            let field = |column: &ArrayRef| Field::new("", column.data_type().clone(), true);
            Arc::new(Schema::new(columns.iter().map(field).collect::<Vec<_>>()))
        });
        let context = JoinContext::new(
            &JoinSpec { keys: vec![Both([0, 0])], ..JoinSpec::new(left, right) },
            workspace,
        )?;
        let lists = [&mut self.written, &mut self.lists[input]].map(std::mem::take);
        let operands = Both(lists.map(|new| Operand { new, ..Operand::default() }));
        self.join = Some((BlockJoin::new(&context, operands), context.output()));
        Ok(())
    }

    fn tuples(&self, graph: &Graph, batch: &RecordBatch, workspace: &Workspace) -> Result<Tuples> {
        let mut columns = batch.columns().iter().skip(usize::from(self.stage > 0)).cloned();
        let part = |input: usize| {
            let own = columns.by_ref().take(graph.nodes[input].width() + 1).collect();
            (input, Rows::annotated(own, Annotations::default().with(Annotation::Departure)))
        };
        let mut tuples = Tuples::aligned(graph, inputs_after(graph, self.stage + 1).map(part));
        let hop = graph.tree[self.stage];
        let added = if self.stage == 0 { tuples.bound } else { 1 << hop.to.input };
        tuples.check(graph, added, Some(hop), workspace.limits)?;
        Ok(tuples)
    }
}
