//! What to compute for each group of equal rows: copies of the row, or aggregates.

/// Combines two inputs with the same column types. Nulls equal each other, as in SQL.
///
/// A row that the left input has `l` times and the right input `r` times comes out this often:
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SetOperator {
    /// Once.
    Union,
    /// `l + r` times.
    UnionAll,
    /// Once if both inputs have it.
    Intersect,
    /// `min(l, r)` times.
    IntersectAll,
    /// Once if only the left input has it.
    Except,
    /// `l - r` times, if that is positive.
    ExceptAll,
}

impl SetOperator {
    /// How many copies are certain. The number never falls as more rows arrive.
    pub(crate) fn certain(self, [left, right]: [i64; 2], right_ended: bool) -> i64 {
        match self {
            Self::Union => (left + right).min(1),
            Self::UnionAll => left + right,
            Self::Intersect => left.min(right).min(1),
            Self::IntersectAll => left.min(right),
            Self::Except | Self::ExceptAll if !right_ended => 0,
            Self::Except => i64::from(left > 0 && right == 0),
            Self::ExceptAll => (left - right).max(0),
        }
    }

    /// Whether a row that `input` lacks never comes out.
    pub(crate) fn needs(self, input: usize) -> bool {
        match self {
            Self::Union | Self::UnionAll => false,
            Self::Intersect | Self::IntersectAll => true,
            Self::Except | Self::ExceptAll => input == 0,
        }
    }

    pub(crate) fn waits_for_right(self) -> bool {
        matches!(self, Self::Except | Self::ExceptAll)
    }
}

/// How the groups that do not fit in memory are brought together again.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SpillMethod {
    /// Partitions, split again with a fresh hash until each fits.
    #[default]
    Hashing,
    /// Sorted runs, merged until one merge can take them all.
    Sorting,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum Function {
    Count,
    Sum,
    Min,
    Max,
    Avg,
}

/// One value for each group. Nulls are passed over, and only a count of no values is not null.
///
/// ```
/// use earlyjoin::Aggregate;
///
/// let revenue = Aggregate::sum(2).named("revenue");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Aggregate {
    pub(crate) function: Function,
    pub(crate) column: Option<usize>,
    pub(crate) name: Option<String>,
}

impl Aggregate {
    fn of(function: Function, column: usize) -> Self {
        Self { function, column: Some(column), name: None }
    }

    /// The number of rows, as `Int64`.
    pub fn count_rows() -> Self {
        Self { function: Function::Count, column: None, name: None }
    }

    /// The number of values that are not null, as `Int64`.
    pub fn count(column: usize) -> Self {
        Self::of(Function::Count, column)
    }

    /// The sum, as `Int64`, `UInt64`, `Float64` or `Decimal128`. One that overflows is an error.
    pub fn sum(column: usize) -> Self {
        Self::of(Function::Sum, column)
    }

    /// The least value.
    pub fn min(column: usize) -> Self {
        Self::of(Function::Min, column)
    }

    /// The greatest value. NaN is above every number.
    pub fn max(column: usize) -> Self {
        Self::of(Function::Max, column)
    }

    /// The mean, as `Float64`.
    pub fn avg(column: usize) -> Self {
        Self::of(Function::Avg, column)
    }

    /// The name of its output column. The default is like `sum(price)`.
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }
}
