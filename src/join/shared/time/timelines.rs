//! An index by key and time: for each key, its rows in the order of their times.
//!
//! ```text
//! row   key  time          key -> timeline        position  time  row
//!  0     a    30            a      0..3              0       10    2
//!  1     b    20            b      3..4              1       30    0
//!  2     a    10                                     2       40    3
//!  3     a    40                                     3       20    1
//! ```
//!
//! Keys that differ never share a timeline, even if their normalised keys are equal. The hash table
//! then leads to the first of them, and `collisions` from each to the next.

use std::hint::select_unpredictable;
use std::ops::Range;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::times;
use crate::kernel::hash::mix;
use crate::row::{Layout, Rows};
use crate::side::Both;

/// So many binary searches advance together, which lets their cache misses overlap.
const LANES: usize = 32;

/// The positions of the rows of one key.
#[derive(Clone, Copy)]
struct Timeline {
    norm_key: u64,
    start: u32,
    end: u32,
}

/// A row that was looked up, and the positions in its timeline that are still of interest.
#[derive(Clone, Copy)]
pub(crate) struct Hit {
    pub row: u32,
    pub start: u32,
    pub end: u32,
}

pub(crate) struct Timelines {
    table: HashTable<u32>,
    lines: Vec<Timeline>,
    collisions: foldhash::HashMap<u32, u32>,
    /// The time at each position.
    pub times: Vec<u64>,
    /// The row at each position.
    pub rows: Vec<u32>,
}

fn hash(norm_key: u64) -> u64 {
    // The table takes its slot from the low bits, and the high bits of a product are the better.
    mix(norm_key, 0x5851_F42D_4C95_7F2D).rotate_left(26)
}

impl Timelines {
    /// The most that a row costs, while the index is built or afterwards.
    pub const ROW_BYTES: usize = 48;

    pub fn new(layout: &Layout, rows: &Rows) -> Self {
        let mut index = Self {
            table: HashTable::with_capacity(rows.len().min(1 << 17)),
            lines: Vec::with_capacity(rows.len()),
            collisions: foldhash::HashMap::default(),
            times: vec![0; rows.len()],
            rows: vec![0; rows.len()],
        };
        let homes = index.assign(layout, rows);
        let table = &mut index.table;
        let lines = &mut index.lines;
        lines.shrink_to_fit();
        if lines.len() < table.capacity() / 8 {
            table.shrink_to_fit(|&line| hash(lines[line as usize].norm_key));
        }

        homes.iter().for_each(|&home| lines[home as usize].end += 1);
        let mut start = 0;
        for line in lines.iter_mut() {
            (line.start, line.end, start) = (start, start, start + line.end);
        }
        let times = times(rows);
        for ((row, home), &time) in (0..).zip(homes).zip(times) {
            let end = &mut lines[home as usize].end;
            index.times[*end as usize] = time;
            index.rows[*end as usize] = row;
            *end += 1;
        }
        if !times.is_sorted() {
            index.sort();
        }
        index
    }

    /// Makes the timelines, each with its first row as its `start`, and gives that of each row.
    fn assign(&mut self, layout: &Layout, rows: &Rows) -> Vec<u32> {
        let Self { table, lines, collisions, .. } = self;
        let keys = rows.norm_keys();
        let home = |(row, &norm_key): (u32, &u64)| {
            let is_own = |&line: &u32| lines[line as usize].norm_key == norm_key;
            match table.entry(hash(norm_key), is_own, |&line| hash(lines[line as usize].norm_key)) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(free) => {
                    lines.push(Timeline { norm_key, start: row, end: 0 });
                    *free.insert(lines.len() as u32 - 1).get()
                }
            }
        };
        let mut homes: Vec<u32> = (0..).zip(keys).map(home).collect();

        let mut unsure: Vec<u32> = (0..rows.len() as u32).filter(|_| !layout.is_exact()).collect();
        while !unsure.is_empty() {
            let firsts = unsure.iter().map(|&row| lines[homes[row as usize] as usize].start);
            unsure = differing(layout, Both([rows, rows]), &unsure, firsts.collect());
            for &row in &unsure {
                let home = &mut homes[row as usize];
                *home = *collisions.entry(*home).or_insert_with(|| {
                    lines.push(Timeline { norm_key: keys[row as usize], start: row, end: 0 });
                    lines.len() as u32 - 1
                });
            }
        }
        homes
    }

    fn sort(&mut self) {
        let mut scratch = Vec::new();
        for line in &self.lines {
            let times = &mut self.times[line.range()];
            let rows = &mut self.rows[line.range()];
            if !times.is_sorted() {
                scratch.clear();
                scratch.extend(times.iter().copied().zip(rows.iter().copied()));
                scratch.sort_unstable_by_key(|&(time, _)| time);
                for ((time, row), sorted) in times.iter_mut().zip(rows).zip(&scratch) {
                    (*time, *row) = *sorted;
                }
            }
        }
    }

    /// Keeps one row for each key and time. `replaces(a, b)` says whether row `a` is better than `b`.
    pub fn break_ties(&mut self, mut replaces: impl FnMut(usize, usize) -> bool) {
        let Self { lines, times, rows, .. } = self;
        for line in lines {
            let mut last = line.start as usize;
            for next in line.range().skip(1) {
                if times[next] != times[last] {
                    last += 1;
                } else if !replaces(rows[next] as usize, rows[last] as usize) {
                    continue;
                }
                times[last] = times[next];
                rows[last] = rows[next];
            }
            line.end = last as u32 + 1;
        }
    }

    pub fn bytes(&self) -> usize {
        self.table.allocation_size()
            + self.lines.len() * size_of::<Timeline>()
            + self.rows.len() * 12
    }

    /// The positions of each timeline.
    pub fn all(&self) -> impl Iterator<Item = Range<usize>> {
        self.lines.iter().map(Timeline::range)
    }

    /// The positions of each timeline with this normalised key.
    pub fn with_norm_key(&self, norm_key: u64) -> impl Iterator<Item = Range<usize>> {
        std::iter::successors(self.first(norm_key), |line| self.collisions.get(line).copied())
            .map(|line| self.lines[line as usize].range())
    }

    #[inline]
    fn first(&self, norm_key: u64) -> Option<u32> {
        let is_own = |&line: &u32| self.lines[line as usize].norm_key == norm_key;
        self.table.find(hash(norm_key), is_own).copied()
    }

    /// The timelines of the `chosen` rows of `probing` that have one, in order. The index is of `own`.
    pub fn find(
        &self,
        layout: &Layout,
        own: &Rows,
        probing: &Rows,
        chosen: impl Iterator<Item = u32>,
    ) -> Vec<Hit> {
        let keys = probing.norm_keys();
        let hit = |row, line: u32| {
            let Timeline { start, end, .. } = self.lines[line as usize];
            Hit { row, start, end }
        };
        if layout.is_exact() {
            let mut hits = Vec::with_capacity(probing.len());
            hits.extend(chosen.filter_map(|row| Some(hit(row, self.first(keys[row as usize])?))));
            return hits;
        }
        let mut homes = vec![None; probing.len()];
        let mut unsure: Vec<u32> = chosen.collect();
        unsure.iter().for_each(|&row| homes[row as usize] = self.first(keys[row as usize]));
        loop {
            unsure.retain(|&row| homes[row as usize].is_some());
            if unsure.is_empty() {
                return (0..).zip(homes).filter_map(|(row, home)| Some(hit(row, home?))).collect();
            }
            let lines = unsure.iter().filter_map(|&row| homes[row as usize]);
            let firsts = lines.map(|line| self.rows[self.lines[line as usize].start as usize]);
            unsure = differing(layout, Both([probing, own]), &unsure, firsts.collect());
            for &row in &unsure {
                let home = &mut homes[row as usize];
                *home = home.and_then(|line| self.collisions.get(&line).copied());
            }
        }
    }

    /// For each hit, the first of its positions whose time is not before `bound(row)`, or its end.
    /// With `AFTER`, the first whose time is after that.
    pub fn seek<const AFTER: bool>(&self, hits: &[Hit], bound: impl Fn(usize) -> u64) -> Vec<u32> {
        let is_passed = |position: u32, bound: u64| {
            let time = self.times[position as usize];
            if AFTER { time <= bound } else { time < bound }
        };
        let mut found = Vec::with_capacity(hits.len());
        for hits in hits.chunks(LANES) {
            let mut lanes = [(0, 0, 0); LANES];
            let mut longest = 0;
            let lanes = &mut lanes[..hits.len()];
            for (lane, hit) in lanes.iter_mut().zip(hits) {
                debug_assert!(hit.start < hit.end);
                *lane = (hit.start, hit.end - hit.start, bound(hit.row as usize));
                longest = longest.max(lane.1);
            }
            while longest > 1 {
                for (base, len, bound) in lanes.iter_mut() {
                    let middle = *base + *len / 2;
                    *base = select_unpredictable(is_passed(middle, *bound), middle, *base);
                    *len -= *len / 2;
                }
                longest -= longest / 2;
            }
            found.extend(
                lanes.iter().map(|&(base, _, bound)| base + u32::from(is_passed(base, bound))),
            );
        }
        found
    }
}

impl Timeline {
    fn range(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// Those of the rows `chosen` on the left whose keys differ from that of their `partners`.
fn differing(layout: &Layout, rows: Both<&Rows>, chosen: &[u32], partners: Vec<u32>) -> Vec<u32> {
    let mut pairs = Both([chosen.to_vec(), partners]);
    layout.confirm_keys(rows, &mut pairs);
    let mut equal = pairs.0[0].iter().peekable();
    chosen.iter().filter(|row| equal.next_if_eq(row).is_none()).copied().collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{StringArray, UInt64Array};
    use arrow::datatypes::{DataType, Field, Schema};

    use super::*;
    use crate::row::Annotation;
    use crate::spec::JoinSpec;

    #[test]
    fn keys_that_collide_have_timelines_of_their_own() {
        let schema = Arc::new(Schema::new(vec![Field::new("key", DataType::Utf8, false)]));
        let keys = vec![Both([0, 0])];
        let layout =
            Layout::new(&JoinSpec { keys, ..JoinSpec::new(schema.clone(), schema) }).unwrap();
        let colliding = |keys: &[&str], times: &[u64]| {
            let norm_keys = Arc::new(UInt64Array::from(vec![7; keys.len()]));
            let rows = Rows::new(vec![norm_keys, Arc::new(StringArray::from(keys.to_vec()))]);
            rows.annotate(Annotation::Time, times.to_vec())
        };
        let own = colliding(&["a", "b", "c", "b", "a", "c"], &[9, 8, 3, 2, 1, 4]);
        let index = Timelines::new(&layout, &own);
        assert_eq!(index.with_norm_key(7).count(), 3);

        let hits = index.find(&layout, &own, &colliding(&["c", "d", "a", "b"], &[0; 4]), 0..4);
        let rows = |hit: &Hit| (hit.row, &index.rows[hit.start as usize..hit.end as usize]);
        let expected = [(0, &[2, 5][..]), (2, &[4, 0]), (3, &[3, 1])];
        assert_eq!(hits.iter().map(rows).collect::<Vec<_>>(), expected);
    }
}
