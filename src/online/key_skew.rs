//! Measures key skew: how much of an input falls on a few keys.
//!
//! A frequent key whose one partner has not been read yet adds nothing to the sample, and so
//! nothing to the spread among blocks. Only the keys themselves show that risk.

use std::collections::HashMap;

/// Between half this many keys and this many are kept.
const MOST_KEYS: usize = 8192;

/// Evenly spaced normalised keys, each with its replicate.
#[derive(Debug, Default)]
pub(crate) struct KeySample {
    keys: Vec<(u64, u8)>,
    /// One key stands for two to the power of this many rows.
    thinning: u32,
    rows: usize,
}

impl KeySample {
    /// Which of the next `rows` rows to [add](Self::add).
    pub fn choose(&mut self, rows: usize) -> Vec<u32> {
        while (self.rows + rows) >> self.thinning > MOST_KEYS {
            self.keys = self.keys.iter().copied().step_by(2).collect();
            self.thinning += 1;
        }
        let first = self.rows.next_multiple_of(1 << self.thinning) - self.rows;
        self.rows += rows;
        (first as u32..rows as u32).step_by(1 << self.thinning).collect()
    }

    pub fn add(&mut self, norm_keys: impl Iterator<Item = u64>, replicate: usize) {
        self.keys.extend(norm_keys.map(|norm_key| (norm_key, replicate as u8)));
    }

    /// The keys seen in more than one replicate, with the share of the rows that each has.
    fn frequent(&self) -> HashMap<u64, f64> {
        let mut keys = self.keys.clone();
        keys.sort_unstable();
        let spread =
            keys.chunk_by(|a, b| a.0 == b.0).filter(|equal| equal[0].1 != equal[equal.len() - 1].1);
        // Counting pairs keeps a key that met itself by chance from looking frequent.
        spread
            .map(|equal| {
                (equal[0].0, ((equal.len() * (equal.len() - 1)) as f64).sqrt() / keys.len() as f64)
            })
            .collect()
    }

    /// The sum, over the rows of `partners`, of the squared share of the result that depends on
    /// that one row. `share` is how much of `partners` has been read.
    pub(super) fn key_skew(&self, partners: &Self, share: f64) -> f64 {
        let frequent = partners.frequent();
        let size = partners.rows as f64 / share;
        let per_row = |(norm_key, own): (u64, f64)| {
            own * own / frequent.get(&norm_key).map_or(1.0, |share| (share * size).max(1.0))
        };
        self.frequent().into_iter().map(per_row).sum()
    }
}
