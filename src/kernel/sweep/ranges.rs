//! The same sweep for the common case: all pairs of one dimension, in any order.
//!
//! A plain sweep mispredicts twice for each row: which block's row comes next, and where its scan
//! ends. Here a merge without branches first finds where the scans of many rows start. Each scan
//! then tests and writes [`LANES`] partners at once, and keeps as many as overlap.

use std::ops::Range;

use multiversion::multiversion;

use super::{Line, Pairs, WORK};
use crate::side::{Both, Side};

/// The partners that a scan tests at once.
const LANES: usize = 8;
/// The rows that the sweep line passes before their scans run.
const STRIDE: usize = 512;

/// How far a sweep has come.
#[derive(Default)]
pub struct RangeCursor {
    scans: Both<Scans>,
}

/// The scans of one block's rows in the last stride.
#[derive(Default)]
struct Scans {
    /// The rows that the line has passed and that have yet to scan.
    rows: Range<usize>,
    /// For each row, at its number modulo the stride, the next partner to test.
    starts: Vec<u32>,
    /// Whether few rows of the last stride had a partner, as is usual for points.
    sparse: bool,
}

impl RangeCursor {
    pub fn is_done(&self, rows: Both<usize>) -> bool {
        self.scans.iter().all(|scans| scans.rows.is_empty())
            && Side::BOTH.iter().any(|&side| self.scans[side].rows.end >= rows[side])
    }

    /// Up to `limit` of the pairs in which one row starts within the extent of the other.
    pub fn advance(&mut self, lines: Both<Line<'_>>, limit: usize) -> Pairs {
        let rows = Both::from_fn(|side| lines[side].lows.len());
        let limit = limit.min(WORK).min(rows[Side::Left].saturating_mul(rows[Side::Right]));
        let mut pairs = Both::from_fn(|_| vec![0; limit + LANES]);
        let mut found = 0;
        let mut work = 0;
        while found < limit && work < WORK && !self.is_done(rows) {
            if self.scans.iter().all(|scans| scans.rows.is_empty()) {
                self.merge(lines);
            }
            let [left, right] = &mut pairs.0;
            found = scan(&mut self.scans.0[0], lines.0[0], lines.0[1], left, right, found);
            found = scan(&mut self.scans.0[1], lines.0[1], lines.0[0], right, left, found);
            work += STRIDE;
        }
        pairs.0.iter_mut().for_each(|rows| rows.truncate(found));
        pairs
    }

    /// Moves the sweep line by a stride, or to the end of a block.
    fn merge(&mut self, lines: Both<Line<'_>>) {
        let [left, right] = lines.0;
        let [mut l, mut r] = self.scans.0.each_ref().map(|scans| scans.rows.end);
        let [left_starts, right_starts] = self.scans.0.each_mut().map(|scans| {
            scans.starts.resize(STRIDE, 0);
            &mut scans.starts[..STRIDE]
        });
        let place = |line: Line<'_>, row: usize| {
            i128::from(line.groups[row] as i64) << 64 | i128::from(line.lows[row])
        };
        for _ in 0..STRIDE {
            if l >= left.lows.len() || r >= right.lows.len() {
                break;
            }
            // The start of the row that stays is written again when the line passes it.
            left_starts[l % STRIDE] = r as u32;
            right_starts[r % STRIDE] = l as u32;
            let left_first = usize::from(place(left, l) <= place(right, r));
            l += left_first;
            r += left_first ^ 1;
        }
        self.scans.0[0].rows.end = l;
        self.scans.0[1].rows.end = r;
    }
}

/// Runs `scans` of `own` over `other`. It writes their pairs from position `found` on, until only
/// [`LANES`] places are left, and returns the position after the last.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2+popcnt"))]
fn scan<'a>(
    scans: &mut Scans,
    own: Line<'a>,
    other: Line<'a>,
    own_rows: &mut [u32],
    other_rows: &mut [u32],
    mut found: usize,
) -> usize {
    let limit = own_rows.len() - LANES;
    let before = found;
    let sparse = scans.sparse;
    let rows = scans.rows.clone();
    for row in rows.clone() {
        let mut at = scans.starts[row % STRIDE] as usize;
        let high = own.highs[row];
        if sparse && other.lows.get(at).is_none_or(|&low| low > high) {
            continue;
        }
        let group = own.groups[row];
        loop {
            let overlaps = |(&low, &partner): (&u64, &u64)| (low <= high) & (partner == group);
            let lows = &other.lows[at..];
            let groups = &other.groups[at..];
            // The partners are sorted, so those that overlap come first.
            let count = match lows.first_chunk::<LANES>().zip(groups.first_chunk::<LANES>()) {
                Some((lows, groups)) => {
                    lows.iter().zip(groups).map(|partner| usize::from(overlaps(partner))).sum()
                }
                None => lows.iter().zip(groups).take_while(|&partner| overlaps(partner)).count(),
            };
            let partners: [u32; LANES] = std::array::from_fn(|lane| (at + lane) as u32);
            own_rows[found..found + LANES].fill(row as u32);
            other_rows[found..found + LANES].copy_from_slice(&partners);
            if found + count > limit {
                scans.starts[row % STRIDE] = (at + limit - found) as u32;
                scans.rows.start = row;
                return limit;
            }
            found += count;
            at += count;
            if count < LANES {
                break;
            }
        }
    }
    scans.rows.start = rows.end;
    if !rows.is_empty() {
        scans.sparse = 8 * (found - before) < rows.len();
    }
    found
}
