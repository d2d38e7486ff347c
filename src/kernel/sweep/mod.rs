//! A plane sweep over two sorted blocks, by forward scans.
//!
//! Of two rows that may match, one starts first. That row scans the other block from the sweep
//! line, for as long as the rows there start within its extent. So each pair is found once, in
//! order of the groups, and the work is linear in the rows plus the pairs. An *inverted* extent,
//! whose high is below its low, may be found by a row that it does not overlap.

mod ranges;

pub use self::ranges::RangeCursor;
use super::pairs::Pairs;
use crate::side::{Both, Side};

/// Rows passed or pairs tested in one call, which bounds its time.
const WORK: usize = 1 << 18;
/// While skimming, a tested row looks at this many partners.
const SKIM: usize = 2;

/// One block, sorted by group (as signed integers) and then by low.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    pub groups: &'a [u64],
    pub lows: &'a [u64],
    pub highs: &'a [u64],
}

impl Line<'_> {
    pub fn has_inverted_extent(&self) -> bool {
        !std::ptr::eq(self.lows, self.highs) && any_greater(self.lows, self.highs)
    }
}

#[multiversion::multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn any_greater(a: &[u64], b: &[u64]) -> bool {
    a.iter().zip(b).fold(false, |any, (a, b)| any | (a > b))
}

/// How far a sweep has come.
#[derive(Default)]
pub struct SweepCursor {
    line: Both<usize>,
    /// Where the scan of the row at the sweep line resumes.
    resume: usize,
    /// For a skim, the tested side and its first row that no scan has reached.
    skim: Option<(Side, usize)>,
}

impl SweepCursor {
    /// A *skim*, which takes linear time and finds some pairs for most rows of `tested`, but not
    /// all pairs.
    pub fn skimming(tested: Side) -> Self {
        Self { skim: Some((tested, 0)), ..Self::default() }
    }

    pub fn is_done(&self, rows: Both<usize>) -> bool {
        Side::BOTH.iter().any(|&side| self.line[side] >= rows[side])
    }

    /// Appends up to `limit` of the pairs that overlap and that `keep(left, right)` accepts.
    #[inline]
    pub fn advance(
        &mut self,
        lines: Both<Line<'_>>,
        limit: usize,
        pairs: &mut Pairs,
        keep: impl Fn(usize, usize) -> bool,
    ) {
        let [left, right] = lines.0;
        let [left_rows, right_rows] = &mut pairs.0;
        let [mut l, mut r] = self.line.0;
        let mut work = 0;
        while l < left.groups.len() && r < right.groups.len() && work < WORK {
            let (a, b) = (left.groups[l] as i64, right.groups[r] as i64);
            work += 1;
            if a < b {
                l = gallop(left.groups, l, b);
            } else if b < a {
                r = gallop(right.groups, r, a);
            } else if left.lows[l] <= right.lows[r] {
                let scan = Scan {
                    side: Side::Left,
                    row: l,
                    high: left.highs[l],
                    other: right,
                    from: r,
                    limit,
                };
                if !self.scan(scan, &mut work, left_rows, right_rows, |r| keep(l, r)) {
                    break;
                }
                l += 1;
            } else {
                let scan = Scan {
                    side: Side::Right,
                    row: r,
                    high: right.highs[r],
                    other: left,
                    from: l,
                    limit,
                };
                if !self.scan(scan, &mut work, right_rows, left_rows, |l| keep(l, r)) {
                    break;
                }
                r += 1;
            }
        }
        self.line = Both([l, r]);
    }

    /// Says whether the scan reached its end.
    #[inline(always)]
    fn scan(
        &mut self,
        scan: Scan<'_>,
        work: &mut usize,
        own: &mut Vec<u32>,
        others: &mut Vec<u32>,
        keep: impl Fn(usize) -> bool,
    ) -> bool {
        let Scan { side, row, high, other, from, limit } = scan;
        let mut at = from.max(std::mem::take(&mut self.resume));
        let mut end = other.groups.len();
        match self.skim {
            Some((tested, _)) if tested == side => end = end.min(from + SKIM),
            Some((_, reached)) => at = at.max(reached),
            None => {}
        }
        let start = at;
        let group = other.groups[from];
        while at < end && other.lows[at] <= high && other.groups[at] == group {
            if own.len() == limit {
                self.resume = at;
                return false;
            }
            if keep(at) {
                own.push(row as u32);
                others.push(at as u32);
            }
            at += 1;
        }
        *work += at - start;
        if let Some((_, reached)) = self.skim.as_mut().filter(|(tested, _)| *tested != side) {
            *reached = at;
        }
        true
    }
}

struct Scan<'a> {
    side: Side,
    row: usize,
    high: u64,
    other: Line<'a>,
    from: usize,
    limit: usize,
}

/// The first row after `from` whose group is `target` or later.
#[inline]
fn gallop(groups: &[u64], mut from: usize, target: i64) -> usize {
    let mut step = 1;
    while from + step < groups.len() && (groups[from + step] as i64) < target {
        from += step;
        step *= 2;
    }
    from + 1
        + groups[from + 1..groups.len().min(from + step)]
            .partition_point(|&group| (group as i64) < target)
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn it_finds_each_overlap_once_whatever_the_limit() {
        const ROWS: usize = 700;
        let block = |step: u64| {
            let row = |n: u64| (n % 3, 2 + n * step % 40, n * step % 40 + n % 9);
            let mut rows: Vec<_> = (0..ROWS as u64).map(row).collect();
            rows.sort_unstable();
            rows.into_iter().collect::<(Vec<_>, Vec<_>, Vec<_>)>()
        };
        let blocks = Both([block(7), block(11)]);
        let lines = Both::from_fn(|side| {
            let (groups, lows, highs) = &blocks[side];
            Line { groups, lows, highs }
        });
        let [a, b] = lines.0;
        let overlap = |&(l, r): &(usize, usize)| {
            a.groups[l] == b.groups[r] && a.lows[l] <= b.highs[r] && b.lows[r] <= a.highs[l]
        };
        let all = (0..ROWS).flat_map(|l| (0..ROWS).map(move |r| (l, r)));
        let expected: Vec<_> = all.filter(overlap).collect();
        assert!(expected.len() > 100);
        for (limit, plain) in [1, 7, usize::MAX].into_iter().flat_map(|n| [(n, true), (n, false)]) {
            let (mut cursor, mut ranges) = (SweepCursor::default(), RangeCursor::default());
            let (mut found, rows) = (Vec::new(), Both([ROWS; 2]));
            while !cursor.is_done(rows) && !ranges.is_done(rows) {
                let mut pairs = Pairs::default();
                match plain {
                    true => cursor.advance(lines, limit, &mut pairs, |_, _| true),
                    false => pairs = ranges.advance(lines, limit),
                }
                let [left, right] = pairs.0;
                assert!(left.len() <= limit);
                found.extend(left.into_iter().zip(right).map(|(l, r)| (l as usize, r as usize)));
            }
            // A row with an inverted extent may be a candidate without overlapping.
            found
                .retain(|pair| overlap(pair) || !is_inverted(a, pair.0) && !is_inverted(b, pair.1));
            found.sort_unstable();
            assert_eq!(found, expected);
        }
    }

    fn is_inverted(line: Line<'_>, row: usize) -> bool {
        line.highs[row] < line.lows[row]
    }

    #[test]
    fn galloping_stops_at_the_first_row_of_a_group() {
        let groups = [-3_i64 as u64, 0, 0, 2, 2, 2, 5, 9];
        assert_eq!([0, 1, 2, 9, 10].map(|target| gallop(&groups, 0, target)), [1, 3, 3, 7, 8]);
    }
}
