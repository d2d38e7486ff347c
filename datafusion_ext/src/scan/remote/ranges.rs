//! Turns the ranges of a file that a scan needs into requests.

use std::ops::Range;

/// A larger range is split, so that several connections fetch it.
const MOST_BYTES: u64 = 4 << 20;
/// A gap of this size is always cheaper than another request.
const SMALL_GAP: u64 = 4 << 10;
/// Larger gaps may add up to this part of the bytes that are wanted of a request.
const WASTED_PART: u64 = 8;

pub(super) fn bytes(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// Ranges in ascending order that do not overlap and cover all of `wanted`.
pub(super) fn requests(mut wanted: Vec<Range<u64>>) -> Vec<Range<u64>> {
    wanted.retain(|range| !range.is_empty());
    wanted.sort_by_key(|range| range.start);
    // Each range has the bytes of the gaps in it.
    let mut joined: Vec<(Range<u64>, u64)> = Vec::new();
    for range in wanted {
        if let Some((last, wasted)) = joined.last_mut() {
            let gap = range.start.saturating_sub(last.end);
            let end = range.end.max(last.end);
            if gap <= SMALL_GAP || (*wasted + gap) * (WASTED_PART + 1) <= end - last.start {
                last.end = end;
                *wasted += gap;
                continue;
            }
        }
        joined.push((range, 0));
    }
    let split = |(range, _): (Range<u64>, u64)| {
        let length = range.end - range.start;
        let piece = length.div_ceil(length.div_ceil(MOST_BYTES));
        let starts = range.clone().step_by(piece as usize);
        starts.map(move |start| start..(start + piece).min(range.end))
    };
    joined.into_iter().flat_map(split).collect()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn requests_cover_what_is_wanted_and_little_else() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..2000 {
            let scale = 1 << rng.random_range(8..25);
            let range = |_| {
                let start = rng.random_range(0..8 * scale);
                start..start + rng.random_range(0..scale)
            };
            let wanted: Vec<_> = (0..6).map(range).collect();
            let got = requests(wanted.clone());
            assert!(got.windows(2).all(|pair| pair[0].end <= pair[1].start));
            assert!(got.iter().all(|one| (1..=MOST_BYTES).contains(&(one.end - one.start))));
            for range in &wanted {
                let shared = |one: &Range<u64>| {
                    one.end.min(range.end).saturating_sub(one.start.max(range.start))
                };
                assert_eq!(got.iter().map(shared).sum::<u64>(), range.end - range.start);
            }
            assert!(bytes(&got) <= bytes(&wanted) * 9 / 8 + 6 * SMALL_GAP, "{wanted:?}");
        }
        assert_eq!(requests(vec![0..100_000, 110_000..200_000, 900_000..900_010]).len(), 2);
    }
}
