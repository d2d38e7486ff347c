//! Which right row a left row gets, and when no later row can change that.

use crate::operator::{Axis, END, FAR};

/// Where an ASOF join looks for the match of a left row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Direction {
    /// The last right row at or before its time.
    Backward,
    /// The first right row at or after its time.
    Forward,
    /// The nearer of those two, and the earlier if they are equally near.
    Nearest,
}

#[derive(Debug, Clone)]
pub(crate) struct Rule {
    pub direction: Direction,
    pub strict: bool,
    /// The greatest distance of a match, which is [`FAR`] if any will do.
    pub tolerance: i128,
    pub axis: Axis,
}

impl Rule {
    /// The match of a left row at `time`, among the distinct `times` of its key in order. `next` is
    /// the first of them that is not before it.
    #[inline]
    pub(super) fn choose(&self, time: u64, times: &[u64], next: usize) -> Option<usize> {
        let is_exact = times.get(next) == Some(&time);
        if is_exact && !self.strict {
            return Some(next);
        }
        let tolerated = |&(distance, _): &(u64, usize)| i128::from(distance) <= self.tolerance;
        let earlier = || next.checked_sub(1).map(|at| (self.axis.distance(times[at], time), at));
        let later = || {
            let at = next + usize::from(is_exact);
            Some((self.axis.distance(time, *times.get(at)?), at))
        };
        let best = match self.direction {
            Direction::Backward => earlier(),
            Direction::Forward => later(),
            Direction::Nearest => earlier().into_iter().chain(later()).min(),
        };
        best.filter(tolerated).map(|(_, at)| at)
    }

    /// The greatest time of a right row that would replace `best`, the time of the match so far.
    #[inline]
    pub(super) fn last_rival(&self, time: u64, best: Option<u64>) -> i128 {
        let time = i128::from(time);
        match (self.direction, best.map(i128::from)) {
            (Direction::Backward, _) => time - i128::from(self.strict),
            (_, None) if self.tolerance == FAR => END - 1,
            (_, None) => time + self.tolerance,
            (_, Some(best)) if best >= time => best,
            (_, Some(best)) => time + (time - best) - 1,
        }
    }

    /// Where those of the `times` of one key start that a left row can still need, when neither
    /// watermark is before `floor` and every left row that they settle has come out.
    ///
    /// A left row at or after the floor needs at most the last row before it. One that waits before
    /// the floor has no right row between itself and the floor, so it needs the same one, or the
    /// one before that if it is strict and has the same time.
    pub(super) fn first_needed(&self, times: &[u64], floor: i128) -> usize {
        let (rows, tolerances) = match self.direction {
            Direction::Backward => (1, 1),
            Direction::Forward => (0, 0),
            Direction::Nearest => (1 + usize::from(self.strict), 2),
        };
        let before = |bound: i128| times.partition_point(|&time| i128::from(time) < bound);
        before(floor).saturating_sub(rows).max(before(floor - tolerances * self.tolerance))
    }
}
