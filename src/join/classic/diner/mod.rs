//! `diner`, the double index nested-loops reactive join: keeps in memory the values that are giving
//! rows, and joins flushed blocks in stalls.
//!
//! Each arriving row is joined with the other input's [`memory`]. Rows carry the times of their
//! arrival and departure, so the [`reactive`] nested loop, which meets each pair of blocks once,
//! skips exactly the rows that were in memory together. After Bornea, Vassalos, Kotidis and
//! Deligiannakis (2010).

mod memory;
mod reactive;

use std::sync::Arc;

use self::memory::InputMemory;
use self::reactive::Reactive;
use crate::error::Result;
use crate::join::classic::stamps::{Clock, NEVER};
use crate::join::shared::sorted::Sweep;
use crate::join::shared::{JoinAlgorithm, JoinContext};
use crate::operator::Progress;
use crate::output::Output;
use crate::row::{Annotation, Rows};
use crate::side::{Both, Side};

/// Sorted rows that have just arrived, and are being joined with each part of the other input's
/// memory.
struct SortedArrival {
    side: Side,
    rows: Rows,
    hits: Vec<u16>,
    part: usize,
    sweep: Option<Sweep>,
}

struct Diner {
    context: Arc<JoinContext>,
    memories: Both<InputMemory>,
    reactive: Reactive,
    arrival: Option<SortedArrival>,
    arrived: Both<u64>,
    ended: Both<bool>,
    clock: Clock,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    Box::new(Diner {
        context: Arc::clone(context),
        memories: Both::from_fn(|_| InputMemory::new(context)),
        reactive: Reactive::default(),
        arrival: None,
        arrived: Both::default(),
        ended: Both::default(),
        clock: Clock::default(),
    })
}

impl Diner {
    fn step_arrival(&mut self, mut arrival: SortedArrival, out: &mut Output) -> Result<()> {
        let side = arrival.side;
        let Some(part) = self.memories[side.other()].parts.get_mut(arrival.part) else {
            return self.memories[side].insert(&self.context, arrival.rows, arrival.hits);
        };
        let sweep = arrival.sweep.get_or_insert_with(|| {
            Sweep::new(Both::with(side, arrival.rows.clone(), part.rows.clone()), out)
        });
        sweep.step(out, |_, pairs| {
            for (hits, rows) in
                [(&mut arrival.hits, &pairs[side]), (&mut part.hits, &pairs[side.other()])]
            {
                rows.iter()
                    .for_each(|&row| hits[row as usize] = hits[row as usize].saturating_add(1));
            }
        })?;
        arrival.part += usize::from(arrival.sweep.take_if(|sweep| sweep.is_done()).is_some());
        self.arrival = Some(arrival);
        Ok(())
    }

    /// Flushes a block of the input that has more in memory. Once an input has ended, the other one
    /// is flushed first, because no arriving row can match it any more.
    fn flush(&mut self) -> Result<()> {
        let useless = Side::BOTH.into_iter().find(|&side| {
            self.ended[side.other()] && self.memories[side].bytes() > self.context.morsel_bytes
        });
        let side = useless.unwrap_or(self.memories.least(InputMemory::bytes).other());
        let victims = self.memories[side].evict(&self.context)?;
        let block = self.clock.stamp(&victims, Annotation::Departure);
        self.reactive.add(
            &self.context,
            side,
            &block,
            self.context.disk.write(side, &block)?.into(),
        );
        Ok(())
    }
}

impl JoinAlgorithm for Diner {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        self.arrived[side] += rows.len() as u64;
        let sorted = self.context.assign_row_ids(side, self.context.order().sort(&rows)?)?;
        self.arrival = Some(SortedArrival {
            side,
            hits: vec![0; rows.len()],
            rows: self.clock.stamp(&sorted, Annotation::Arrival),
            part: 0,
            sweep: None,
        });
        Ok(())
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.ended[side] = true;
        Ok(())
    }

    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress> {
        if let Some(arrival) = self.arrival.take() {
            self.step_arrival(arrival, out)?;
            return Ok(Progress::Busy);
        }
        if !self.memories.0.iter_mut().all(InputMemory::try_reserve) {
            self.flush()?;
            return Ok(Progress::Busy);
        }
        if self.ended != Both([true; 2]) {
            let side = self.context.behind(self.arrived);
            let worked = stalled && self.reactive.step(&self.context, out)?;
            return Ok(if worked {
                Progress::AcceptsInput(side)
            } else {
                Progress::NeedsInput(side)
            });
        }
        // The rows that are still in memory become blocks too, marked as never having departed.
        for side in Side::BOTH {
            if let Some(rows) = self.memories[side].pop() {
                let block = rows.annotate(Annotation::Departure, vec![NEVER; rows.len()]);
                let spilled = self.context.metrics.spill_bytes_written() > 0;
                let block_ref = if spilled {
                    self.context.set_aside(side, &block)
                } else {
                    self.context.keep(side, &block)
                };
                self.reactive.add(&self.context, side, &block, block_ref?);
                return Ok(Progress::Busy);
            }
        }
        Ok(if self.reactive.step(&self.context, out)? || self.reactive.emit_unmatched(out)? {
            Progress::Busy
        } else {
            Progress::Done
        })
    }
}
