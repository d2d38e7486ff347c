//! Time stamps, by which `xjoin`, `rpj`, `diner`, `mjoin` and `miner` recognise the results that
//! they have already returned.
//!
//! All five share the clock and the first rule, which are here: rows that were in memory at the
//! same time were joined when the last of them arrived.
//!
//! What else counts as joined differs, because each paper schedules its work on disk in its own
//! way, and so each family keeps its own record:
//!
//! | Family | What leaves memory at once | What it records |
//! |---|---|---|
//! | Hash buckets | One input's whole half of a bucket | When each half was flushed and probed. Rows need no departure column |
//! | `diner` | A range of values | Only how far its nested loop has come, since it never joins disk with memory |
//! | Multiway | Chosen values of one input | When each block probed the memory, and when disk was last joined with disk |

use crate::row::{Annotation, Rows};

/// A reading of a [`Clock`]. Zero is before everything.
pub(crate) type Moment = u64;

/// The departure of a row that is still in memory.
pub(crate) const NEVER: Moment = Moment::MAX;

/// Counts the events of one join.
#[derive(Default)]
pub(crate) struct Clock(Moment);

impl Clock {
    /// A moment later than all before it.
    pub fn tick(&mut self) -> Moment {
        self.0 += 1;
        self.0
    }

    /// `rows` with a new moment as their time of arrival or of departure.
    pub fn stamp(&mut self, rows: &Rows, event: Annotation) -> Rows {
        rows.annotate(event, vec![self.tick(); rows.len()])
    }
}

/// The time that a row spent in memory.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stay {
    pub arrived: Moment,
    pub departed: Moment,
}

impl Stay {
    /// Whether both rows were in memory at some moment.
    #[inline]
    pub fn overlaps(self, other: Self) -> bool {
        self.arrived < other.departed && other.arrived < self.departed
    }
}

/// The first of the ascending `moments` that is later than `moment`, or else [`NEVER`].
pub(crate) fn first_after(moments: &[Moment], moment: Moment) -> Moment {
    moments.get(moments.partition_point(|&other| other <= moment)).copied().unwrap_or(NEVER)
}
