//! Judges which key values are worth keeping in memory, from a sample of the rows that are there.
//!
//! The idea of flushing regions of values by their benefit is from Bornea, Vassalos, Kotidis and
//! Deligiannakis, "Double Index NEsted-loop Reactive Join for Result Rate Optimization" (2009).

use super::chunk::Chunk;
use crate::row::Rows;
use crate::side::{Both, Side};

const SAMPLE_ROWS: usize = 16 << 10;
/// The sample is cut into this many bands of consecutive values, each with as many rows.
const BANDS: usize = 32;
const LEAST_BAND_ROWS: usize = 32;
/// The share of the rows that an eviction takes.
const EVICTED_SHARE: f64 = 0.4;
/// How far the best quarter of the bands must be above the mean. Chance alone gives about 1.1.
const CONTRAST: f64 = 1.25;
/// For each of its rows, a band is credited with this many partners that have not arrived yet. That
/// matters where one input runs ahead of the other.
const PARTNERS_TO_COME: f64 = 0.05;

/// The normalised keys whose rows do not stay in memory: ascending, closed ranges with gaps between
/// them.
#[derive(Default)]
pub(super) struct Departed(Vec<(i64, i64)>);

/// Row numbers, by whether their values have departed.
pub(super) struct SortedOut {
    pub staying: Vec<u32>,
    pub gone: Vec<u32>,
}

impl Departed {
    pub fn everything() -> Self {
        Self(vec![(i64::MIN, i64::MAX)])
    }

    pub fn sort_out(&self, rows: &Rows) -> SortedOut {
        let norm_keys = rows.norm_keys();
        let (gone, staying) = (0..norm_keys.len() as u32).partition(|&row| {
            let norm_key = norm_keys[row as usize] as i64;
            let next = self.0.partition_point(|range| range.1 < norm_key);
            self.0.get(next).is_some_and(|range| range.0 <= norm_key)
        });
        SortedOut { staying, gone }
    }

    fn with(&self, more: impl Iterator<Item = (i64, i64)>) -> Self {
        let mut ranges: Vec<_> = self.0.iter().copied().chain(more).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, last| {
            let touches = next.0 <= last.1.saturating_add(1);
            if touches {
                last.1 = last.1.max(next.1);
            }
            touches
        });
        Self(ranges)
    }
}

#[derive(Clone, Copy)]
struct Sampled {
    norm_key: i64,
    side: Side,
    /// Whether it is in the newest quarter of the rows.
    recent: bool,
}

struct ValueBand {
    norm_keys: (i64, i64),
    rows: usize,
    /// The pairs that each of its rows gives if arrivals go on as lately, up to a common factor.
    benefit: f64,
}

impl ValueBand {
    fn new(least: i64, sample: &[Sampled]) -> Self {
        let mut held = Both([0.0; 2]);
        let mut recent = Both([0.0; 2]);
        for row in sample {
            held[row.side] += 1.0;
            recent[row.side] += f64::from(row.recent);
        }
        let rows = sample.len() as f64;
        let values = sample.chunk_by(|a, b| a.norm_key == b.norm_key).count() as f64;
        let pairs = |side: Side| recent[side] * (held[side.other()] + PARTNERS_TO_COME * rows);
        Self {
            norm_keys: (least, sample[sample.len() - 1].norm_key),
            rows: sample.len(),
            benefit: (pairs(Side::Left) + pairs(Side::Right)) / values / rows,
        }
    }
}

/// The rows in memory as bands of values, the least useful first.
pub(super) struct Survey {
    bands: Vec<ValueBand>,
    /// Whether the newer half of the rows comes from both inputs. If not, the join is reading one
    /// input to its end, and waiting for that is cheaper.
    pub both_arrive: bool,
}

impl Survey {
    pub fn new(mut chunks: Vec<(Side, &Chunk)>) -> Self {
        chunks.sort_by_key(|(_, chunk)| std::cmp::Reverse(chunk.arrival));
        let rows: usize = chunks.iter().map(|(_, chunk)| chunk.len()).sum();
        let mut sample = Vec::new();
        let mut newer = 0;
        let mut arriving = Both([false; 2]);
        for (side, chunk) in chunks {
            let norm_keys =
                chunk.batch.rows.norm_keys().iter().step_by(rows.div_ceil(SAMPLE_ROWS).max(1));
            let recent = 4 * newer < rows;
            sample.extend(norm_keys.map(|&norm_key| Sampled {
                norm_key: norm_key as i64,
                side,
                recent,
            }));
            arriving[side] |= 2 * newer < rows;
            newer += chunk.len();
        }
        sample.sort_unstable_by_key(|row| row.norm_key);

        let usual = sample.len().div_ceil(BANDS).max(LEAST_BAND_ROWS);
        let mut bands = Vec::<ValueBand>::new();
        let mut rest = sample.as_slice();
        while let Some(first) = rest.first() {
            let last = rest[usual.min(rest.len()) - 1].norm_key;
            let (band, after) = rest.split_at(rest.partition_point(|row| row.norm_key <= last));
            bands.push(ValueBand::new(
                bands.last().map_or(first.norm_key, |band| band.norm_keys.1 + 1),
                band,
            ));
            rest = after;
        }
        bands.sort_by(|a, b| a.benefit.total_cmp(&b.benefit));
        Self { bands, both_arrive: arriving == Both([true; 2]) }
    }

    /// Whether some values are clearly more useful than others.
    pub fn has_favourites(&self) -> bool {
        let mean = |bands: &[ValueBand]| {
            bands.iter().map(|band| band.benefit).sum::<f64>() / bands.len() as f64
        };
        let best = &self.bands[self.bands.len() * 3 / 4..];
        self.both_arrive && mean(best) > CONTRAST * mean(&self.bands)
    }

    /// Adds the least useful bands to `departed`: one at least.
    pub fn evict(&self, departed: &Departed) -> Departed {
        let rows: usize = self.bands.iter().map(|band| band.rows).sum();
        let mut wanted = EVICTED_SHARE * rows as f64;
        let worst = self.bands.iter().take_while(|band| {
            let short = wanted > 0.0;
            wanted -= band.rows as f64;
            short
        });
        departed.with(worst.map(|band| band.norm_keys))
    }
}
