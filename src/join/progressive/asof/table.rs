//! Right rows in memory, with one row for each key and time, and the lookup of left rows in them.

use std::cmp::Ordering;

use arrow::array::{DynComparator, make_comparator};
use arrow::compute::SortOptions;

use super::Shared;
use super::rule::Rule;
use crate::error::Result;
use crate::join::shared::time::{Timelines, times};
use crate::kernel::pairs::Pairs;
use crate::memory::Reservation;
use crate::operator::END;
use crate::output::Output;
use crate::row::Rows;
use crate::side::{Both, Side};

pub(super) struct AsofTable {
    pub rows: Rows,
    pub index: Timelines,
    /// `None` for a table in the workspace.
    reservation: Option<Reservation>,
}

impl AsofTable {
    pub fn new(shared: &Shared, rows: Rows, mut reservation: Option<Reservation>) -> Result<Self> {
        let mut index = Timelines::new(&shared.context.plan.layout, &rows);
        let comparator = |&column: &usize| {
            let values = &rows.columns()[column];
            make_comparator(values, values, SortOptions { descending: false, nulls_first: true })
        };
        let order: Vec<DynComparator> =
            shared.tie_columns.iter().map(comparator).collect::<Result<_, _>>()?;
        index.break_ties(|a, b| {
            let mut verdicts = order.iter().map(|compare| compare(a, b));
            verdicts.find(|verdict| verdict.is_ne()) == Some(Ordering::Greater)
        });
        if let Some(reservation) = &mut reservation {
            reservation.resize(reservation.bytes().min(rows.bytes() + index.bytes()));
        }
        Ok(Self { rows, index, reservation })
    }

    pub fn is_reserved(&self) -> bool {
        self.reservation.is_some()
    }

    /// Emits the `left` rows that the right `watermark` settles, and returns the others.
    pub fn probe(&self, rule: &Rule, left: &Rows, watermark: i128, out: &mut Output) -> Vec<u32> {
        let index = &self.index;
        let times = times(left);
        let len = left.len() as u32;
        let hits = index.find(&out.plan().layout, &self.rows, left, 0..len);
        let nexts = index.seek::<false>(&hits, |row| times[row]);

        let mut hits = hits.iter().zip(nexts).peekable();
        let mut pairs: Pairs = Both::from_fn(|_| Vec::with_capacity(hits.len()));
        let mut unmatched = Vec::new();
        let mut waiting = Vec::new();
        for (row, &time) in (0..len).zip(times) {
            let best = hits.next_if(|(hit, _)| hit.row == row).and_then(|(hit, next)| {
                let (start, end) = (hit.start as usize, hit.end as usize);
                Some(start + rule.choose(time, &index.times[start..end], next as usize - start)?)
            });
            if watermark < END && watermark <= rule.last_rival(time, best.map(|at| index.times[at]))
            {
                waiting.push(row);
            } else if let Some(at) = best {
                pairs[Side::Left].push(row);
                pairs[Side::Right].push(at as u32);
            } else {
                unmatched.push(row);
            }
        }
        pairs[Side::Right].iter_mut().for_each(|at| *at = index.rows[*at as usize]);
        out.matches(Both([left, &self.rows]), pairs, &[]);
        out.unmatchable(Side::Left, left, unmatched.into_iter());
        waiting
    }

    /// The rows that a left row can still need. See [`Rule::first_needed`].
    pub fn needed(&self, rule: &Rule, floor: i128) -> Vec<u32> {
        let Timelines { times, rows, .. } = &self.index;
        let lines = self.index.all();
        let needed =
            lines.map(|at| at.start + rule.first_needed(&times[at.clone()], floor)..at.end);
        needed.flat_map(|at| &rows[at]).copied().collect()
    }
}
