//! A join in time whose inputs are read in one process, and joined in others.
//!
//! The reader keeps the clock of the whole join: it judges which rows are late, leaves an input
//! unread while that is ahead, and announces each watermark after the rows that came before it. The
//! others take its word, so they may each be given any share of the rows.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use arrow::array::RecordBatch;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use futures_timer::Delay;

use super::event_time::Timed;
use super::join::Join;
use crate::error::{Error, ErrorStyle, Result};
use crate::operator::{Clock, Workspace};
use crate::runtime::{BoxError, Event, JoinStream};
use crate::side::{Both, Side};

/// An input that is ahead waits this long for one that has fallen silent, as it does in a join.
const PATIENCE: Duration = Duration::from_millis(500);

/// The next event of an input, or `None` at its end.
type Relayed = (Side, Option<Event>);

impl Join {
    /// Reads the partitions of the inputs as this join in time would, and passes on what it would
    /// have stored, with the watermarks. After an error it must not be read further.
    #[doc(hidden)]
    pub fn relay<S, E>(self, inputs: [Vec<S>; 2]) -> Result<BoxStream<'static, Result<Relayed>>>
    where
        S: Stream<Item = Result<RecordBatch, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        let timed = self.timed.ok_or_else(timeless)?;
        let workspace = Workspace::new(self.launch.resources, 1)?;
        let clock = timed.clock(&workspace);
        Side::BOTH.iter().zip(&inputs).for_each(|(&side, s)| clock.set_partitions(side, s.len()));
        let open = |batches: S| Some(batches.map_err(Error::external).boxed());
        let mut relay = Relay {
            partitions: Both(inputs.map(|streams| streams.into_iter().map(open).collect())),
            next: Both::default(),
            announced: Both::default(),
            has_ended: Both::default(),
            patience: None,
            errors: workspace.errors,
            clock,
            timed,
        };
        Ok(stream::poll_fn(move |context| relay.poll(context)).boxed())
    }

    /// Like [`Self::stream_events`], for a share of what [`Self::relay`] gives. That has kept the
    /// inputs in step, so neither is left unread, and they may come over one connection.
    #[doc(hidden)]
    pub fn stream_relayed<S, E>(mut self, [left, right]: [S; 2]) -> Result<JoinStream>
    where
        S: Stream<Item = Result<Event, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        self.timed.as_mut().ok_or_else(timeless)?.is_relayed = true;
        self.stream_events(left, right)
    }
}

fn timeless() -> Error {
    Error::Invalid("only a windowed or ASOF join can be relayed".into())
}

struct Relay {
    timed: Timed,
    clock: Arc<Clock>,
    errors: ErrorStyle,
    /// One that has ended is `None`.
    partitions: Both<Vec<Option<BoxStream<'static, Result<RecordBatch>>>>>,
    /// The partition that is asked first.
    next: Both<usize>,
    announced: Both<Option<i64>>,
    has_ended: Both<bool>,
    /// Runs while the only partitions that may have rows are ahead.
    patience: Option<Delay>,
}

impl Relay {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Relayed>>> {
        loop {
            if let Some(news) = Side::BOTH.into_iter().find_map(|side| self.news(side)) {
                return Poll::Ready(Some(Ok(news)));
            } else if self.has_ended == Both([true; 2]) {
                return Poll::Ready(None);
            }
            if let Some((side, batch)) = ready!(self.read(context))? {
                self.patience.take_if(|_| batch.num_rows() > 0);
                return Poll::Ready(Some(Ok((side, Some(Event::Batch(batch))))));
            }
        }
    }

    /// The end of an input or its new watermark, if that has not been announced.
    fn news(&mut self, side: Side) -> Option<Relayed> {
        if self.partitions[side].iter().all(Option::is_none) {
            return (!std::mem::replace(&mut self.has_ended[side], true)).then_some((side, None));
        }
        let word = self.clock.watermarks()[side] - self.timed.axes[side].word(0);
        let ticks = i64::try_from(word.min(i64::MAX.into())).ok()?;
        let is_new = self.announced[side].replace(ticks) < Some(ticks);
        is_new.then_some((side, Some(Event::Watermark(ticks))))
    }

    /// The next rows that are in time, or `None` if something else has changed.
    fn read(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<(Side, RecordBatch)>>> {
        let Both([left, right]) = self.clock.watermarks();
        let behind = if right <= left { Side::Right } else { Side::Left };
        let mut holds_back = false;
        for side in [behind, behind.other()] {
            let first = self.next[side];
            let count = self.partitions[side].len();
            for partition in (first..count).chain(0..first) {
                let Some(batches) = &mut self.partitions[side][partition] else { continue };
                if self.clock.is_ahead(side, partition) {
                    holds_back = true;
                    continue;
                }
                let Poll::Ready(batch) = batches.poll_next_unpin(context) else { continue };
                self.next[side] = partition + 1;
                let Some(batch) = batch.transpose()? else {
                    self.partitions[side][partition] = None;
                    self.clock.end(side, Some(partition));
                    return Poll::Ready(Ok(None));
                };
                let (batch, _) = self.errors.apply(self.clock.admit(side, partition, batch))?;
                return Poll::Ready(Ok(Some((side, batch))));
            }
        }
        if !holds_back {
            return Poll::Pending;
        }
        ready!(self.patience.get_or_insert_with(|| Delay::new(PATIENCE)).poll_unpin(context));
        self.patience = None;
        self.clock.relent();
        Poll::Ready(Ok(None))
    }
}
