//! The sweep area of one input: rows behind the frontier of a merge that can still match rows
//! ahead of it. It spills, so a key group or an area of any size stays inside the budget.

use crate::error::Result;
use crate::join::shared::context::JoinContext;
use crate::memory::ReservedBatch;
use crate::output::Output;
use crate::row::{Rows, SortKey};
use crate::side::Side;
use crate::spill::{BlockRef, Segment};

#[derive(Default)]
pub(super) struct Area {
    /// The newest rows, sorted, in the workspace.
    recent: Option<Rows>,
    /// Older rows. A block leaves only when none of its rows can match any more.
    blocks: Vec<Segment>,
}

impl Area {
    pub fn is_empty(&self) -> bool {
        self.recent.is_none() && self.blocks.is_empty()
    }

    /// Sorted blocks that hold all its rows.
    pub fn block_refs(&self) -> impl Iterator<Item = BlockRef> {
        let recent = self.recent.iter().map(|rows| ReservedBatch::new(rows.clone()).into());
        recent.chain(self.blocks.iter().map(|block| block.block_ref.clone()))
    }

    /// Adds sorted rows that lie behind `frontier`, and returns all that cannot match from there
    /// on.
    pub fn advance(
        &mut self,
        context: &JoinContext,
        side: Side,
        added: Option<Rows>,
        frontier: Option<&SortKey>,
        out: &mut Output,
    ) -> Result<Vec<BlockRef>> {
        let order = context.order();
        let passed =
            self.blocks.extract_if(.., |block| frontier.is_none_or(|key| !block.reaches(key)));
        let mut expired: Vec<BlockRef> = passed.map(|block| block.block_ref).collect();
        let emits_unmatched = context.plan.join_type.returns_unmatched(side);

        let mut staying = Vec::new();
        for rows in self.recent.take().into_iter().chain(added) {
            let keys = order.keys(&rows);
            let start = frontier.map_or(rows.len(), |key| keys.group_start(0..rows.len(), key));
            let reach = frontier.map_or(0, |key| key.low);
            let mut stay: Vec<u32> = (start..rows.len())
                .filter(|&row| keys.high(row) >= reach)
                .map(|row| row as u32)
                .collect();
            // A tested row is finished with at its first match.
            if context.plan.join_type.tested() == Some(side) {
                out.with_marks(side, &rows, |marks| stay.retain(|&row| !marks.has_matched(row)));
            }
            if emits_unmatched && stay.len() < rows.len() {
                let mut staying = stay.iter().peekable();
                let gone = (0..rows.len() as u32).filter(|row| staying.next_if_eq(&row).is_none());
                expired.push(
                    ReservedBatch::new(if stay.is_empty() {
                        rows.clone()
                    } else {
                        rows.gather(gone.collect())?
                    })
                    .into(),
                );
            }
            if !stay.is_empty() {
                staying.push(rows.gather(stay)?);
            }
        }

        if !staying.is_empty() {
            let rows = order.merge(&staying)?;
            if rows.range_bytes(0..rows.len()) <= context.morsel_bytes / 4 {
                self.recent = Some(rows);
            } else {
                self.blocks.push(Segment::new(
                    order,
                    &rows,
                    0..rows.len(),
                    context.keep(side, &rows)?,
                ));
            }
        }
        Ok(expired)
    }
}
