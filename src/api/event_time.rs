//! Describes joins in time: the event time of an input, and a window around each row.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};

use super::asof::Asof;
use super::join::JoinBuilder;
use crate::error::{Error, Result};
use crate::join::progressive::{asof, windowed};
use crate::join::shared::time::{TimeContext, TimeJoin};
pub use crate::operator::Span;
use crate::operator::{Alignment, Axis, Clock, Disorder, END, FAR, Workspace};
pub use crate::runtime::Event;
use crate::side::{Both, Side};
use crate::spec::JoinSpec;

/// A promise that an input comes in the order of a time column, or nearly so.
///
/// The *watermark* of a partition of the input is its greatest time so far, less the lateness. A
/// row before the watermark is late. That is an error, unless late rows are to be dropped.
#[derive(Debug, Clone)]
#[must_use]
pub struct EventTime {
    column: usize,
    /// `None` if only the caller advances the watermark.
    lateness: Option<Span>,
    drops_late_rows: bool,
}

impl EventTime {
    /// The input is in the order of `column`: a timestamp, date, time, duration, integer or decimal.
    pub fn new(column: usize) -> Self {
        Self { column, lateness: Some(Span::ZERO), drops_late_rows: false }
    }

    /// How far before an earlier row a row may be. The default is zero.
    pub fn lateness(mut self, lateness: impl Into<Span>) -> Self {
        self.lateness = Some(lateness.into());
        self
    }

    /// Rows do not advance the watermark. Only the caller does, by an [`Event::Watermark`] or by
    /// [`PushJoin::advance_watermark`](crate::PushJoin::advance_watermark).
    pub fn announced_only(mut self) -> Self {
        self.lateness = None;
        self
    }

    /// Whether late rows are left out and [counted](crate::Metrics::late_rows), instead of failing
    /// the join.
    pub fn drop_late_rows(mut self, drop: bool) -> Self {
        self.drops_late_rows = drop;
        self
    }

    /// Fails unless a column like `field` can be the event time, with this lateness.
    #[doc(hidden)]
    pub fn check_field(&self, field: &Field) -> Result<()> {
        self.check(&Axis::new(self.column, field)?).map(drop)
    }

    fn check(&self, axis: &Axis) -> Result<Disorder> {
        if self.column != axis.column {
            return Err(Error::Invalid(format!(
                "the event time is column {}, but the join goes by column {}, '{}'",
                self.column, axis.column, axis.name
            )));
        }
        axis.check_is_linear()?;
        let lateness = self.lateness.map_or(Ok(FAR), |span| axis.width(span, "lateness"))?;
        Ok(Disorder { axis: axis.clone(), lateness, drops_late_rows: self.drops_late_rows })
    }
}

/// A bound on how far apart in time two rows of a pair can be.
///
/// ```
/// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
/// use earlyjoin::{EventTime, Join, JoinType, Side, Step, Window};
///
/// // The orders that were not paid within 60 ticks.
/// let orders = record_batch!(("id", Int64, [1, 2]), ("at", Int64, [100, 110]))?;
/// let payments = record_batch!(("order", Int64, [2]), ("at", Int64, [120]))?;
/// let mut join = Join::builder(orders.schema(), payments.schema())
///     .on(0, 0)
///     .window(Window::new(1, 1).after(60))
///     .event_time(Side::Left, EventTime::new(1))
///     .event_time(Side::Right, EventTime::new(1).lateness(5))
///     .join_type(JoinType::LeftAnti)
///     .build()?
///     .start()?;
/// join.push(Side::Left, orders.clone())?;
/// join.push(Side::Right, payments)?;
/// join.advance_watermark(Side::Right, 200)?; // No payment has come since.
///
/// let unpaid = loop {
///     if let Step::Output(batch) = join.step()? {
///         break batch;
///     }
/// };
/// assert_eq!(unpaid, orders.slice(0, 1));
/// # Ok::<(), earlyjoin::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Window {
    columns: [usize; 2],
    before: Span,
    after: Span,
}

impl Window {
    /// The time in right column `right` is the time in left column `left`. Both have one type.
    pub fn new(left: usize, right: usize) -> Self {
        Self { columns: [left, right], before: Span::ZERO, after: Span::ZERO }
    }

    /// The right time may be this much before the left one. If negative, it must be after it.
    pub fn before(mut self, span: impl Into<Span>) -> Self {
        self.before = span.into();
        self
    }

    /// The right time may be this much after the left one. If negative, it must be before it.
    pub fn after(mut self, span: impl Into<Span>) -> Self {
        self.after = span.into();
        self
    }

    fn check(&self, axis: &Axis) -> Result<windowed::Offsets> {
        axis.check_is_linear()?;
        let Self { before, after, .. } = *self;
        let (least, most) = (-axis.length(before, "window")?, axis.length(after, "window")?);
        if least > most {
            let message = format!("the window from {before} before to {after} after is empty");
            return Err(Error::Invalid(message));
        }
        Ok(windowed::Offsets { least, most })
    }
}

impl JoinBuilder {
    /// Requires the two times of a pair to lie in `window`, beside any keys and conditions. Such a
    /// join has an algorithm of its own.
    ///
    /// A row is dropped once the [watermark](Self::event_time) of the other input has passed its
    /// window, and comes out then if it is unmatched. So the join can run for ever.
    pub fn window(mut self, window: Window) -> Self {
        self.timing.matchings.push(Matching::Window(window));
        self
    }

    /// The event time of an input. Its column is the one that the [window](Self::window) or the
    /// [ASOF join](Self::asof) goes by.
    pub fn event_time(mut self, side: Side, event_time: EventTime) -> Self {
        self.timing.event_times[side] = Some(event_time);
        self
    }
}

#[derive(Debug)]
pub(super) enum Matching {
    Asof(Asof),
    Window(Window),
}

/// What a builder has been told about time.
#[derive(Debug, Default)]
pub(super) struct Timing {
    pub matchings: Vec<Matching>,
    event_times: Both<Option<EventTime>>,
}

/// A checked join in time.
#[derive(Debug)]
pub(super) struct Timed {
    pub axes: Both<Axis>,
    disorder: Both<Option<Disorder>>,
    rule: Rule,
    /// Whether another process keeps its inputs in step.
    pub is_relayed: bool,
}

#[derive(Debug)]
enum Rule {
    Asof(asof::Rule),
    Window(windowed::Offsets),
}

impl Timing {
    /// `None` for a join that has nothing to do with time.
    pub fn check(&self, spec: &JoinSpec) -> Result<Option<Timed>> {
        let matching = match &self.matchings[..] {
            [matching] => matching,
            [] if self.event_times.iter().all(Option::is_none) => return Ok(None),
            [] => return Err(Error::Invalid("an event time needs a window or ASOF".into())),
            _ => return Err(Error::Invalid("a join takes one window, or ASOF".into())),
        };
        let (Matching::Asof(Asof { columns, .. }) | Matching::Window(Window { columns, .. })) =
            matching;
        let [left, right] = Side::BOTH.map(|side| {
            let column = columns[side as usize];
            Axis::new(column, spec.field(side, column)?)
        });
        let (left, right) = (left?, right?);
        // A zone changes how a timestamp is shown, and not which moment it is.
        let is_alike = match (&left.data_type, &right.data_type) {
            (DataType::Timestamp(a, Some(_)), DataType::Timestamp(b, Some(_))) => a == b,
            (a, b) => a == b,
        };
        if !is_alike {
            return Err(Error::Invalid(format!(
                "time types differ: '{}' is {} and '{}' is {}; cast one to the other",
                left.name, left.data_type, right.name, right.data_type
            )));
        }
        let rule = match matching {
            Matching::Asof(asof) => Rule::Asof(asof.check(spec, &left)?),
            Matching::Window(window) => Rule::Window(window.check(&left)?),
        };
        let axes = Both([left, right]);
        let [left, right] = Side::BOTH.map(|side| {
            self.event_times[side].as_ref().map(|time| time.check(&axes[side])).transpose()
        });
        Ok(Some(Timed { axes, disorder: Both([left?, right?]), rule, is_relayed: false }))
    }
}

impl Timed {
    pub fn clock(&self, workspace: &Workspace) -> Arc<Clock> {
        let alignment = match &self.rule {
            // With a reach from the start of time to its end, no input is ever ahead.
            _ if self.is_relayed => Alignment { reach: Both([2 * END; 2]), first: None },
            Rule::Asof(_) => {
                let first = self.disorder[Side::Right].is_none().then_some(Side::Right);
                Alignment { reach: Both([0, 0]), first }
            }
            Rule::Window(offsets) => {
                Alignment { reach: Both::from_fn(|side| offsets.seen_from(side).most), first: None }
            }
        };
        Clock::new(self.disorder.clone(), alignment, workspace)
    }

    pub fn operators(&self, spec: &JoinSpec, workspace: &Arc<Workspace>) -> Result<Vec<TimeJoin>> {
        let context = TimeContext::new(spec, workspace, self.axes.clone(), self.clock(workspace))?;
        let algorithms = match &self.rule {
            Rule::Asof(rule) => asof::start(&context, spec, rule.clone())?,
            Rule::Window(offsets) => windowed::start(&context, *offsets),
        };
        Ok(algorithms.into_iter().map(|algorithm| TimeJoin::new(&context, algorithm)).collect())
    }
}
