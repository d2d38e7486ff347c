//! The sweep area of one input: rows behind the frontier of a merge that can still match rows
//! ahead of it. It spills, so a key group or an area of any size stays inside the budget.

use super::run::Segment;
use crate::error::Result;
use crate::kernel::order::Key;
use crate::kernel::rows::Rows;
use crate::output::Output;
use crate::spec::Side;
use crate::storage::{Held, Piece};
use crate::task::Context;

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

    /// Sorted pieces that hold all its rows.
    pub fn pieces(&self) -> impl Iterator<Item = Piece> {
        let recent = self.recent.iter().map(|rows| Held::new(rows.clone()).into());
        recent.chain(self.blocks.iter().map(|block| block.piece.clone()))
    }

    /// Adds sorted rows that lie behind `frontier`, and returns all that cannot match from there on.
    pub fn advance(
        &mut self,
        context: &Context,
        side: Side,
        added: Option<Rows>,
        frontier: Option<&Key>,
        out: &mut Output,
    ) -> Result<Vec<Piece>> {
        let order = context.order();
        let passed =
            self.blocks.extract_if(.., |block| frontier.is_none_or(|key| !block.reaches(key)));
        let mut expired: Vec<Piece> = passed.map(|block| block.piece).collect();
        let settles = context.plan.join_type.returns_unmatched(side);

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
            if settles && stay.len() < rows.len() {
                let mut staying = stay.iter().peekable();
                let gone = (0..rows.len() as u32).filter(|row| staying.next_if_eq(&row).is_none());
                expired.push(
                    Held::new(if stay.is_empty() {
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
            if rows.range_bytes(0..rows.len()) <= context.unit / 4 {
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
