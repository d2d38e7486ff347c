//! Describes an ASOF join, which gives each left row the right row that is nearest in time.

use super::event_time::Matching;
use super::join::JoinBuilder;
use crate::error::{Error, Result};
pub use crate::join::progressive::asof::Direction;
use crate::join::progressive::asof::Rule;
use crate::operator::{Axis, FAR, Span};
use crate::spec::{JoinSpec, JoinType};

/// Which right row a left row gets in an ASOF join: among those with its keys, the nearest in time.
///
/// A row whose time is null matches nothing. Of two right rows that are equally far away, the
/// earlier is taken. Of right rows with the same keys and time, the greatest is taken: their
/// columns in the output are compared in the order of the input, and null is the least. So the
/// result never depends on the order of arrival.
///
/// ```
/// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
/// use earlyjoin::{Asof, Direction, Join};
/// use futures::{TryStreamExt, stream};
///
/// # #[tokio::main] async fn main() -> Result<(), earlyjoin::Error> {
/// let trades = record_batch!(("symbol", Utf8, ["A", "A"]), ("at", Int64, [12, 90]))?;
/// let quotes = record_batch!(("symbol", Utf8, ["A", "A"]), ("at", Int64, [10, 13]))?;
/// let join = Join::builder(trades.schema(), quotes.schema())
///     .on(0, 0)
///     .asof(Asof::new(1, Direction::Backward, 1).tolerance(5))
///     .projection([3])
///     .build()?;
/// let source = |batch| stream::iter([Ok::<_, std::io::Error>(batch)]);
/// let rows: Vec<_> = join.stream(source(trades), source(quotes))?.try_collect().await?;
/// assert_eq!(rows, [record_batch!(("at", Int64, [10]))?]);
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Asof {
    pub(super) columns: [usize; 2],
    direction: Direction,
    strict: bool,
    tolerance: Option<Span>,
}

impl Asof {
    /// Looks from the time in left column `left` in `direction` for one in right column `right`.
    /// Both have one type: a timestamp, date, time, duration or number.
    pub fn new(left: usize, direction: Direction, right: usize) -> Self {
        Self { columns: [left, right], direction, strict: false, tolerance: None }
    }

    /// Whether a right row at the very same time is passed over. By default it matches.
    pub fn strict(mut self, strict: bool) -> Self {
        self.strict = strict;
        self
    }

    /// The greatest distance of a match. By default there is none.
    pub fn tolerance(mut self, tolerance: impl Into<Span>) -> Self {
        self.tolerance = Some(tolerance.into());
        self
    }

    pub(super) fn check(&self, spec: &JoinSpec, axis: &Axis) -> Result<Rule> {
        if !matches!(spec.join_type, JoinType::Inner | JoinType::Left) {
            let message = format!("an ASOF join is inner or left, not {:?}", spec.join_type);
            return Err(Error::Invalid(message));
        }
        if spec.residual.is_some() || !spec.conditions.is_empty() {
            return Err(Error::Invalid("an ASOF join takes no condition but equal keys".into()));
        }
        let tolerance = self.tolerance.map(|span| axis.width(span, "tolerance")).transpose()?;
        let Self { direction, strict, .. } = *self;
        Ok(Rule { direction, strict, tolerance: tolerance.unwrap_or(FAR), axis: axis.clone() })
    }
}

impl JoinBuilder {
    /// Makes it an ASOF join, inner or left, with or without keys. It has an algorithm of its own.
    ///
    /// The inputs may come in any order, and rows come out once the right one has ended. If that
    /// has an [event time](Self::event_time), they come out as soon as its watermark settles them.
    /// If both have, memory follows the number of keys.
    pub fn asof(mut self, asof: Asof) -> Self {
        self.timing.matchings.push(Matching::Asof(asof));
        self
    }
}
