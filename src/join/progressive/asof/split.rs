//! Cuts a round whose right rows do not fit into memory into smaller ones.
//!
//! It cuts at *pivots* in the order of keys and then times, so it works for one frequent key as for
//! many rare ones. Each left row goes to the one range that it lies in. Its match is either in the
//! same range or next to a pivot, so each range also gets a copy of the *borders*: the last right
//! row before it and the first after it, if they have the key of the pivot there.

use super::Shared;
use super::partition::{Afterwards, Round};
use super::piece::{Piece, Place, load, rows_of, store, take_last};
use super::table::AsofTable;
use crate::error::Result;
use crate::join::shared::time::times;
use crate::row::Rows;
use crate::side::{Both, Side};

pub(super) struct Split {
    /// The pieces that have not been read yet.
    pub round: Round,
    right_rows: usize,
    /// Range `i` starts at pivot `i - 1`, and ends before pivot `i`.
    pivots: Vec<Place>,
    ranges: Vec<Both<Vec<Piece>>>,
    /// The borders among the right rows so far.
    borders: Rows,
}

impl Split {
    /// A split into at most `ways` ranges with about as many right rows each.
    pub fn new(shared: &Shared, mut round: Round, ways: usize) -> Self {
        let rights = &round.pieces[Side::Right];
        let mut samples: Vec<_> = rights.iter().map(|p| (p.sample, p.block.len())).collect();
        samples.sort_unstable();
        let right_rows = rows_of(rights);
        let mut passed = 0;
        let mut pivots = Vec::new();
        for (sample, rows) in samples {
            let share = |rows: usize| rows * ways / (right_rows + 1);
            if share(passed + rows) > share(passed) && pivots.last() != Some(&sample) {
                pivots.push(sample);
            }
            passed += rows;
        }
        if round.terms.afterwards == Afterwards::KeepTable {
            round.terms.afterwards = Afterwards::Nothing;
        }
        let ranges = vec![Both::default(); pivots.len() + 1];
        Self { round, right_rows, pivots, ranges, borders: shared.no_rows.clone() }
    }

    /// Moves some rows to their ranges. After the last, it returns the smaller rounds.
    pub fn step(&mut self, shared: &Shared) -> Result<Option<Vec<Round>>> {
        let bytes = shared.context.morsel_bytes;
        // Two pieces at least, so that ties meet and drop out even if each is a piece of its own.
        let rights = take_last(&mut self.round.pieces[Side::Right], bytes / 2, 2);
        if !rights.is_empty() {
            let table = AsofTable::new(shared, load(&rights)?, None)?;
            let kept = table.index.all().flat_map(|at| &table.index.rows[at]).copied();
            self.route(shared, Side::Right, &table.rows, self.homes(&table.rows, kept))?;
            let both = Rows::concat(&[self.borders.clone(), self.border_rows(&table)?])?;
            self.borders = self.border_rows(&AsofTable::new(shared, both, None)?)?;
            return Ok(None);
        }
        let lefts = take_last(&mut self.round.pieces[Side::Left], bytes, 1);
        if !lefts.is_empty() {
            let rows = load(&lefts)?;
            self.route(shared, Side::Left, &rows, self.homes(&rows, 0..rows.len() as u32))?;
            return Ok(None);
        }

        let table = AsofTable::new(shared, self.borders.clone(), None)?;
        self.route(shared, Side::Right, &table.rows, self.borders_in(&table))?;
        let Round { terms, futile_splits, .. } = self.round;
        let round = |pieces: Both<Vec<Piece>>| {
            let is_futile = rows_of(&pieces[Side::Right]) >= self.right_rows;
            Round { pieces, terms, futile_splits: futile_splits + u32::from(is_futile) }
        };
        Ok(Some(std::mem::take(&mut self.ranges).into_iter().map(round).collect()))
    }

    /// The `chosen` rows, each after the number of the range that it lies in.
    fn homes(&self, rows: &Rows, chosen: impl Iterator<Item = u32>) -> Vec<(u32, u32)> {
        let keys = rows.norm_keys();
        let times = times(rows);
        let wide = |(key, time): Place| u128::from(key) << 64 | u128::from(time);
        let home = |row: u32| {
            let place = wide((keys[row as usize], times[row as usize]));
            (self.pivots.partition_point(|&pivot| wide(pivot) <= place) as u32, row)
        };
        chosen.map(home).collect()
    }

    /// The borders in `table`, each after the number of the range that needs a copy.
    fn borders_in(&self, table: &AsofTable) -> Vec<(u32, u32)> {
        let index = &table.index;
        let mut borders = Vec::new();
        for (range, &(norm_key, time)) in (0..).zip(&self.pivots) {
            for at in index.with_norm_key(norm_key) {
                let next = at.start + index.times[at.clone()].partition_point(|&own| own < time);
                borders.extend((next > at.start).then(|| (range + 1, index.rows[next - 1])));
                borders.extend((next < at.end).then(|| (range, index.rows[next])));
            }
        }
        borders
    }

    fn border_rows(&self, table: &AsofTable) -> Result<Rows> {
        let mut rows: Vec<_> = self.borders_in(table).into_iter().map(|(_, row)| row).collect();
        rows.sort_unstable();
        rows.dedup();
        table.rows.gather(rows)
    }

    /// Stores rows in the ranges that `homes` name.
    fn route(
        &mut self,
        shared: &Shared,
        side: Side,
        rows: &Rows,
        homes: Vec<(u32, u32)>,
    ) -> Result<()> {
        let mut offsets = vec![0; self.ranges.len() + 1];
        homes.iter().for_each(|&(range, _)| offsets[range as usize + 1] += 1);
        (1..offsets.len()).for_each(|range| offsets[range] += offsets[range - 1]);
        let mut cursors = offsets.clone();
        let mut order = vec![0; homes.len()];
        for (range, row) in homes {
            order[cursors[range as usize] as usize] = row;
            cursors[range as usize] += 1;
        }
        for (range, piece) in
            store(&shared.context, side, &rows.gather(order)?, &offsets, |_| true)?
        {
            self.ranges[range][side].push(piece);
        }
        Ok(())
    }
}
