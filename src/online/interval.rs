//! The ripple join's estimator, with blocks as the units of the sample (Haas and Hellerstein,
//! 1999).
//!
//! A total over the pairs so far is scaled by the inverse of both shares read. Its variance is the
//! sum of what the spread among each input's replicates gives. Both terms count the chance of
//! single pairs, which the paper's formula subtracts once; leaving it in keeps the sum from ever
//! being negative, and errs on the wide side.

use statrs::distribution::{ContinuousCDF, StudentsT};

use super::Estimate;
use super::sample::{REPLICATES, Sample};
use crate::side::{Both, Side};
use crate::spec::Function;

/// An interval needs matches in this many replicates of each input that is still being read.
const LEAST_REPLICATES: usize = 10;
/// The variance is at least that of this many pairs, for rare cases that the sample has not met.
const UNSEEN_PAIRS: f64 = 2.5;

/// The values of one aggregate of one group, totalled by replicate.
#[derive(Clone, Default)]
pub(super) struct Margins {
    /// The number of values and their sum.
    pub totals: Both<[(f64, f64); REPLICATES]>,
    pub squares: f64,
}

/// What all estimates of one moment share.
pub(super) struct Scaling<'a> {
    samples: &'a Both<Sample>,
    shares: Both<Option<f64>>,
    /// The relative variance that frequent keys give.
    key_skew: f64,
    /// The half width of an interval in standard errors, by degrees of freedom.
    quantiles: Vec<f64>,
}

impl<'a> Scaling<'a> {
    pub fn new(samples: &'a Both<Sample>, confidence: f64) -> Self {
        let shares = Both::from_fn(|side| samples[side].share());
        let key_skew = |side: Side| match shares[side] {
            Some(share) if share < 1.0 => {
                (1.0 - share) / share
                    * samples[side.other()].keys.key_skew(&samples[side].keys, share)
            }
            _ => 0.0,
        };
        let quantile = |freedom: usize| {
            StudentsT::new(0.0, 1.0, freedom as f64)
                .map_or(f64::INFINITY, |t| t.inverse_cdf(0.5 + confidence / 2.0))
        };
        Self {
            samples,
            shares,
            key_skew: Side::BOTH.map(key_skew).iter().sum(),
            quantiles: (0..REPLICATES).map(quantile).collect(),
        }
    }

    pub fn estimate(&self, function: Function, margins: &Margins) -> Estimate {
        let add = |all: (f64, f64), one: &(f64, f64)| (all.0 + one.0, all.1 + one.1);
        let (count, sum) = margins.totals[Side::Left].iter().fold((0.0, 0.0), add);
        let read = self.shares.0[0].zip(self.shares.0[1]).map(|(left, right)| left * right);
        let mean = function == Function::Avg;
        let factor = if mean { 1.0 / count } else { 1.0 / read.unwrap_or(1.0) };
        let value = (count > 0.0 || function == Function::Count).then_some(sum * factor);
        let spread = self.spread(mean, margins, count, sum).filter(|_| mean || read.is_some());
        let interval = value
            .zip(spread)
            .map(|(value, spread)| (value - spread * factor, value + spread * factor));
        let least = if function == Function::Count { count } else { f64::NEG_INFINITY };
        let finite = |(low, high): &(f64, f64)| low.is_finite() && high.is_finite();
        Estimate {
            value,
            interval: interval.filter(finite).map(|(low, high)| (low.max(least), high)),
        }
    }

    /// The half width of the interval, before scaling.
    fn spread(&self, mean: bool, margins: &Margins, count: f64, sum: f64) -> Option<f64> {
        let mut variance = 0.0;
        let mut freedom = REPLICATES - 1;
        let mut read = 1.0;
        for side in Side::BOTH.into_iter().filter(|&side| self.shares[side] != Some(1.0)) {
            let sample = &self.samples[side];
            let totals = &margins.totals[side];
            let contributing = totals.iter().filter(|(count, _)| *count > 0.0).count();
            if !sample.shuffled || contributing < LEAST_REPLICATES {
                return None;
            }
            let residual = |(&(own_count, own_sum), &rows): (&(f64, f64), &u64)| {
                let weight =
                    if mean { own_count / count } else { rows as f64 / sample.rows_read() as f64 };
                (own_sum - weight * sum).powi(2)
            };
            let replicates = sample.replicates() as f64;
            let share = self.shares[side].unwrap_or(0.0);
            variance += (1.0 - share) * replicates / (replicates - 1.0)
                * totals.iter().zip(&sample.rows).map(residual).sum::<f64>();
            freedom = freedom.min(contributing - 1);
            read *= share;
        }
        if read == 1.0 {
            return Some(0.0);
        }
        let square =
            (margins.squares / count - if mean { (sum / count).powi(2) } else { 0.0 }).max(0.0);
        let floor = square * (UNSEEN_PAIRS * (1.0 - read) + self.key_skew * count * count);
        Some(self.quantiles[freedom] * variance.max(floor).sqrt())
    }
}
