//! Join types, and what each one asks of the rows of an input.

use crate::side::Side;

/// Which rows a join returns.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum JoinType {
    /// Every matching pair.
    #[default]
    Inner,
    /// Every matching pair, and unmatched left rows padded with nulls.
    Left,
    /// Every matching pair, and unmatched right rows padded with nulls.
    Right,
    /// Every matching pair, and the unmatched rows of both inputs.
    Full,
    /// Left rows that have a match.
    LeftSemi,
    /// Right rows that have a match.
    RightSemi,
    /// Left rows that have no match.
    LeftAnti,
    /// Right rows that have no match.
    RightAnti,
    /// Every left row, with a last column `mark` that says whether it has a match.
    LeftMark,
    /// Every right row, with a last column `mark` that says whether it has a match.
    RightMark,
}

impl JoinType {
    /// For semi, anti and mark joins, the input whose rows are tested for a match.
    pub(crate) fn tested(self) -> Option<Side> {
        match self {
            Self::Inner | Self::Left | Self::Right | Self::Full => None,
            Self::LeftSemi | Self::LeftAnti | Self::LeftMark => Some(Side::Left),
            Self::RightSemi | Self::RightAnti | Self::RightMark => Some(Side::Right),
        }
    }

    /// Whether the columns of `side` are in the output.
    pub(crate) fn returns(self, side: Side) -> bool {
        self.tested() != Some(side.other())
    }

    /// Whether a tested row comes out at its first match.
    pub(crate) fn returns_first_match(self) -> bool {
        matches!(self, Self::LeftSemi | Self::RightSemi | Self::LeftMark | Self::RightMark)
    }

    /// Whether the rows of `side` that match nothing come out.
    pub(crate) fn returns_unmatched(self, side: Side) -> bool {
        match side {
            Side::Left => matches!(self, Self::Left | Self::Full | Self::LeftAnti | Self::LeftMark),
            Side::Right => {
                matches!(self, Self::Right | Self::Full | Self::RightAnti | Self::RightMark)
            }
        }
    }

    /// Whether the join must remember which rows of `side` have matched.
    pub(crate) fn tracks(self, side: Side) -> bool {
        self.tested() == Some(side) || self.returns_unmatched(side)
    }
}
