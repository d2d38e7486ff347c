//! Looks up one set of rows in the index of another, and hands the pairs to the output.

use std::borrow::Cow;
use std::sync::Arc;

use crate::error::Result;
use crate::kernel::pairs::Pairs;
use crate::kernel::table::{Cursor, KeyTable};
use crate::output::{Bits, JoinPlan, Output};
use crate::row::Rows;
use crate::side::{Both, Side};

/// Drops the pairs that an algorithm knows to have been returned already.
pub(crate) type PairFilter = Arc<dyn Fn(Both<&Rows>, &mut Pairs) + Send + Sync>;

/// Rows of one input that can be looked up by normalised key.
pub(crate) trait Index {
    fn side(&self) -> Side;
    fn table(&self) -> &KeyTable;
    /// One bit for each row, which is set when a probe reaches it. It exists only for a join that
    /// merely asks whether these rows have a key match.
    fn reached(&self) -> Option<&Bits>;
    /// Returns rows that include those numbered in `found`. If they are a copy, `found` is
    /// renumbered to fit it, and the original numbers are returned too.
    fn resolve(&self, found: &mut Vec<u32>) -> Result<(Cow<'_, Rows>, Option<Vec<u32>>)>;
    /// About how wide the rows are, if resolving copies them.
    fn widest_row(&self) -> Option<usize> {
        None
    }
}

/// An index over one block.
pub(crate) struct Indexed {
    pub side: Side,
    pub rows: Rows,
    table: KeyTable,
    reached: Option<Bits>,
}

impl Indexed {
    pub fn new(plan: &JoinPlan, side: Side, rows: Rows, table: KeyTable) -> Self {
        Self { side, reached: plan.marks_by_key(side).then(|| Bits::new(rows.len())), rows, table }
    }
}

impl Index for Indexed {
    fn side(&self) -> Side {
        self.side
    }

    fn table(&self) -> &KeyTable {
        &self.table
    }

    fn reached(&self) -> Option<&Bits> {
        self.reached.as_ref()
    }

    fn resolve(&self, _: &mut Vec<u32>) -> Result<(Cow<'_, Rows>, Option<Vec<u32>>)> {
        Ok((Cow::Borrowed(&self.rows), None))
    }
}

/// A lookup under way.
pub(crate) struct Probe {
    pub rows: Rows,
    cursor: Cursor,
    /// Probing rows that can stop, because another probe with the same key reached their matches
    /// first.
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

    /// Finds about one batch of candidates, and says how many.
    pub fn step(
        &mut self,
        index: &impl Index,
        filter: Option<&PairFilter>,
        out: &mut Output,
    ) -> Result<usize> {
        let indexed = index.side();
        let side = index.side().other();
        let limit = out.pairs_at_once(index.widest_row().unwrap_or(0));
        let capacity = limit.min(2 * self.rows.len());
        let mut found = Vec::with_capacity(capacity);
        let mut probing = Vec::with_capacity(capacity);
        index.table().probe(
            self.rows.norm_keys(),
            &mut self.cursor,
            limit,
            &mut found,
            &mut probing,
        );
        let count = found.len();
        if count == 0 {
            return Ok(0);
        }
        if count == self.rows.len() && !self.rows.has_fixed_width() {
            keep_probe_order(&mut found, &mut probing);
        }
        let (found_rows, numbers) = index.resolve(&mut found)?;
        let mut pairs = Both::with(indexed, found, probing);
        let rows = Both::with(indexed, found_rows.as_ref(), &self.rows);
        let tested = out.plan().join_type.tested();
        if let (Some(filter), None) = (filter, tested) {
            filter(rows, &mut pairs);
        }

        // A semi, anti or mark join must not walk all m × n pairs of a frequent key.
        if let Some(reached) = index.reached() {
            // Probes of one key meet its rows in one order, so the first to arrive marks them all.
            out.plan().layout.confirm_keys(rows, &mut pairs);
            let overtaken = &*self.overtaken.get_or_insert_with(|| Bits::new(self.rows.len()));
            pairs.retain(|l, r| {
                let pair = Both([l, r]);
                let number =
                    numbers.as_ref().map_or(pair[indexed] as u32, |numbers| numbers[pair[indexed]]);
                let first = !overtaken.get(pair[side] as u64) && reached.set(number.into());
                if !first {
                    overtaken.set(pair[side] as u64);
                }
                first
            });
            self.cursor.retain(|row| !overtaken.get(row.into()));
            out.equal_keys(rows, pairs)?;
        } else {
            out.candidates(rows, pairs)?;
        }
        if tested == Some(side) {
            out.with_marks(side, &self.rows, |marks| {
                self.cursor.retain(|row| !marks.has_matched(row))
            });
        }
        Ok(count)
    }
}

/// Sorts as many pairs as there are probing rows by that row, if each row has one. Then the output
/// can return the probing rows without a copy.
fn keep_probe_order(found: &mut Vec<u32>, probing: &mut [u32]) {
    let mut ordered = vec![u32::MAX; found.len()];
    probing.iter().zip(&*found).for_each(|(&row, &partner)| ordered[row as usize] = partner);
    if !ordered.contains(&u32::MAX) {
        *found = ordered;
        probing.iter_mut().zip(0..).for_each(|(row, i)| *row = i);
    }
}
