//! Decides, for the algorithms that join in rounds, which input to read and when a round is worth
//! its cost. These choices affect speed, and never the result.

use crate::join::shared::JoinContext;
use crate::side::{Both, Side};
use crate::spec::JoinType;

/// Both inputs are read in step up to this share of each, which gives over 1% of the rows. After
/// that, ending the smaller input first saves storing the larger one.
const EARLY_SHARE: f64 = 0.125;
/// Up to this many stored rows, rounds are cheap enough to run at every doubling.
const CHEAP_ROWS: u64 = 1 << 21;
/// The bytes of a key and one more word.
const NARROW_BYTES: u64 = 16;

/// What is known of the inputs.
pub(crate) struct RoundPolicy {
    expected: Both<Option<u64>>,
    pub arrived: Both<u64>,
    pub complete: Both<bool>,
    pub spilled: bool,
}

impl RoundPolicy {
    pub fn new(context: &JoinContext) -> Self {
        Self {
            expected: context.expected_rows,
            arrived: Both::default(),
            complete: Both::default(),
            spilled: false,
        }
    }

    pub fn all_complete(&self) -> bool {
        self.complete == Both([true; 2])
    }

    /// Whether the result must be empty, because one input has ended without a row and the rows of
    /// the other come out only with a match.
    pub fn nothing_can_come_out(&self, join_type: JoinType) -> bool {
        Side::BOTH.into_iter().any(|side| {
            self.complete[side]
                && self.arrived[side] == 0
                && !join_type.returns_unmatched(side.other())
        })
    }

    /// The sizes of the inputs, unless an estimate is missing or has proved wrong.
    pub fn sizes(&self) -> Option<Both<u64>> {
        let size = |side: Side| match self.complete[side] {
            true => Some(self.arrived[side]),
            false => self.expected[side].filter(|&rows| self.arrived[side] / 2 <= rows),
        };
        Some(Both([size(Side::Left)?, size(Side::Right)?]))
    }

    /// The input that looks smaller in the end.
    pub fn smaller(&self) -> Side {
        let ended = Side::BOTH.into_iter().find(|&side| self.complete[side]);
        self.sizes()
            .map(|sizes| sizes.least(|&rows| rows))
            .or(ended)
            .unwrap_or(self.arrived.least(|&rows| rows))
    }

    /// By what factor `side` will have grown when it ends, if that is known.
    pub fn growth(&self, side: Side) -> Option<f64> {
        Some(self.sizes()?[side] as f64 / self.arrived[side].max(1) as f64)
    }

    /// How many rows of each input to read before preferring the smaller.
    fn early_rows(&self, sizes: Both<u64>) -> Both<f64> {
        let smaller = sizes[self.smaller()] as f64;
        Both::from_fn(|side| (sizes[side] as f64 * EARLY_SHARE).min(smaller * 0.35).max(1.0))
    }

    /// Whether the `stored` rows of `side` are all that the early rounds need of it.
    pub fn has_early_rows(&self, side: Side, stored: u64) -> bool {
        self.sizes().is_some_and(|sizes| stored as f64 >= self.early_rows(sizes)[side])
    }

    pub fn preferred(&self) -> Side {
        let Some(sizes) = self.sizes() else { return self.arrived.least(|&rows| rows) };
        let early = self.early_rows(sizes);
        let read = Both::from_fn(|side| self.arrived[side] as f64 / early[side]);
        let behind = read.least(|&share| share);
        if read[behind] < 1.0 { behind } else { self.smaller() }
    }

    /// Whether growth alone justifies a round, when the last one was at `then` stored rows.
    ///
    /// A round costs as much as all stored rows, so the rounds must grow geometrically, and none
    /// should come just before the last.
    pub fn round_is_due(&self, then: Both<u64>, now: Both<u64>) -> bool {
        let sum = |rows: Both<u64>| rows.iter().sum::<u64>();
        let product = |rows: Both<u64>| rows.iter().map(|&rows| rows as f64).product::<f64>();
        if product(now) == 0.0 || product(now) <= product(then) {
            return false;
        }
        if product(then) == 0.0 {
            return true;
        }
        if sum(now) <= CHEAP_ROWS && !self.spilled {
            return sum(now) >= 2 * sum(then) || product(now) >= 16.0 * product(then);
        }
        match self.sizes() {
            Some(sizes) => {
                let early = self.early_rows(sizes);
                let past = |rows: Both<u64>, share: f64| {
                    Side::BOTH.iter().all(|&side| rows[side] as f64 >= share * early[side])
                };
                let far_from_end = 12 * sum(now) <= sum(sizes);
                (past(now, 0.95) && !past(then, 0.8)) || (far_from_end && sum(now) >= 3 * sum(then))
            }
            None => sum(now) >= if self.spilled { 8 } else { 3 } * sum(then),
        }
    }

    /// Whether enough rows of the `open` input are `waiting` to pay for another round. The other
    /// input has ended, and each round indexes it again. Rows of few `row_bytes` are cheap to keep
    /// waiting, if the input is known to have an end.
    pub fn wave_is_due(&self, open: Side, waiting: u64, row_bytes: u64) -> bool {
        let read = self.arrived[open];
        let ended = self.arrived[open.other()];
        let wave = match self.sizes() {
            _ if self.spilled => 4 * ended,
            Some(_) => ended * NARROW_BYTES / row_bytes.clamp(NARROW_BYTES, 3 * NARROW_BYTES),
            None => ended / 3,
        };
        let near_end =
            self.sizes().is_some_and(|sizes| (read..read + wave / 4).contains(&sizes[open]));
        waiting >= wave && !near_end
    }

    /// Whether enough of the open input is left to pay for building a table of the ended one.
    pub fn worth_building(&self, ended: Side) -> bool {
        let open = ended.other();
        let left = self.sizes().and_then(|sizes| sizes[open].checked_sub(self.arrived[open]));
        left.is_none_or(|left| left >= self.arrived[ended] / 4)
    }
}
