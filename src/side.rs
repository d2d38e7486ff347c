//! The two inputs of a join, and a pair of values indexed by them.

use std::fmt;
use std::ops::{Index, IndexMut};

/// One of the two inputs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Side {
    /// The input whose columns come first.
    Left,
    /// The input whose columns come second.
    Right,
}

impl Side {
    /// Left, then right.
    pub const BOTH: [Side; 2] = [Side::Left, Side::Right];

    /// The opposite input.
    #[must_use]
    pub fn other(self) -> Side {
        match self {
            Side::Left => Side::Right,
            Side::Right => Side::Left,
        }
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Side::Left => "left",
            Side::Right => "right",
        })
    }
}

/// One value for each input.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Both<T>(pub [T; 2]);

impl<T> Both<T> {
    pub fn from_fn(make: impl FnMut(Side) -> T) -> Self {
        Self(Side::BOTH.map(make))
    }

    /// `value` for `side` and `other` for its opposite.
    pub fn with(side: Side, value: T, other: T) -> Self {
        match side {
            Side::Left => Self([value, other]),
            Side::Right => Self([other, value]),
        }
    }

    pub fn iter(&self) -> std::slice::Iter<'_, T> {
        self.0.iter()
    }

    /// The side with the smaller `measure`; left on a tie.
    pub fn least<K: PartialOrd>(&self, measure: impl Fn(&T) -> K) -> Side {
        if measure(&self.0[1]) < measure(&self.0[0]) { Side::Right } else { Side::Left }
    }
}

impl<T> Index<Side> for Both<T> {
    type Output = T;

    fn index(&self, side: Side) -> &T {
        &self.0[side as usize]
    }
}

impl<T> IndexMut<Side> for Both<T> {
    fn index_mut(&mut self, side: Side) -> &mut T {
        &mut self.0[side as usize]
    }
}
