//! Looks up one set of rows in the index of another, and hands the pairs to the output.

use std::sync::Arc;

use crate::error::Result;
use crate::kernel::pairs::Pairs;
use crate::kernel::rows::Rows;
use crate::kernel::table::{Cursor, Table};
use crate::output::{Bits, Output, Plan};
use crate::spec::{Both, Side};

/// Drops the pairs that an algorithm knows to have been returned already.
pub(crate) type PairFilter = Arc<dyn Fn(Both<&Rows>, &mut Pairs) + Send + Sync>;

/// Rows of one input with a table over their codes.
pub(crate) struct Indexed {
    pub side: Side,
    pub rows: Rows,
    table: Table,
    /// For a join that only asks whether these rows have a key match: those that a probe has reached.
    reached: Option<Bits>,
}

impl Indexed {
    pub fn new(plan: &Plan, side: Side, rows: Rows, table: Table) -> Self {
        let tested = plan.join_type.tested() == Some(side) && plan.keys_decide();
        Self { side, reached: tested.then(|| Bits::new(rows.len())), rows, table }
    }
}

/// A lookup under way.
pub(crate) struct Probe {
    pub rows: Rows,
    cursor: Cursor,
    /// Probing rows that met a row which another had reached first.
    overtaken: Option<Bits>,
}

impl Probe {
    /// Looks `rows` up among the indexed rows after the first `skip`.
    pub fn new(rows: Rows, skip: usize) -> Self {
        Self { rows, cursor: Cursor::new(skip), overtaken: None }
    }

    pub fn is_done(&self) -> bool {
        self.cursor.is_done(self.rows.len())
    }

    /// Finds about one batch of pairs.
    pub fn step(
        &mut self,
        index: &Indexed,
        filter: Option<&PairFilter>,
        out: &mut Output,
    ) -> Result<()> {
        let limit = out.pairs_at_once();
        let capacity = limit.min(2 * self.rows.len());
        let (mut found, mut probing) = (Vec::with_capacity(capacity), Vec::with_capacity(capacity));
        index.table.probe(self.rows.codes(), &mut self.cursor, limit, &mut found, &mut probing);
        let mut pairs = Both::with(index.side, found, probing);
        let rows = Both::with(index.side, &index.rows, &self.rows);
        let tested = out.plan().join_type.tested();
        if let (Some(filter), None) = (filter, tested) {
            filter(rows, &mut pairs);
        }

        // A semi, anti or mark join must not walk all m × n pairs of a frequent key.
        let side = index.side.other();
        if let Some(reached) = &index.reached {
            // Probes of one key meet its rows in one order, so the first to arrive marks them all.
            out.plan().layout.confirm_keys(rows, &mut pairs);
            let overtaken = &*self.overtaken.get_or_insert_with(|| Bits::new(self.rows.len()));
            pairs.retain(|l, r| {
                let pair = Both([l as u64, r as u64]);
                let first = !overtaken.get(pair[side]) && reached.set(pair[index.side]);
                if !first {
                    overtaken.set(pair[side]);
                }
                first
            });
            self.cursor.retain(|row| !overtaken.get(row.into()));
            return out.equal_keys(rows, pairs);
        }
        out.candidates(rows, pairs)?;
        if tested == Some(side) {
            out.with_marks(side, &self.rows, |marks| {
                self.cursor.retain(|row| !marks.has_matched(row))
            });
        }
        Ok(())
    }
}
