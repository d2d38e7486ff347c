//! Makes the core read the partitions of an exchange evenly.
//!
//! A worker of the core stays with one partition for as long as that has batches, which suits scans.
//! But an exchange goes on producing while any of its queues is empty, so it would buffer or spill
//! everything that the other partitions get meanwhile. Here a partition that is ahead of another
//! reports that it has nothing, until the other has been asked.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use datafusion::physical_plan::execution_plan::EvaluationType;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{Distribution, ExecutionPlanProperties};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::stream::BatchStream;
use crate::Plan;

/// How many turns a partition may be ahead of another.
const MAX_LEAD: u64 = 2;

#[derive(Clone, Copy, Default, PartialEq)]
enum Status {
    #[default]
    Idle,
    /// It was too far ahead, and is woken when another partition has had a turn.
    HeldBack,
    /// Another thread is polling it, so nobody needs to wait for it.
    Polling,
    Ended,
}

#[derive(Clone, Default)]
struct Partition {
    /// One for each batch, and one for each time that it was behind and had nothing. So an empty or
    /// stalled partition never holds up the others.
    turns: u64,
    status: Status,
    waker: Option<Waker>,
}

impl Partition {
    fn wake(&self) {
        self.waker.iter().for_each(Waker::wake_by_ref);
    }
}

struct Turns(Vec<Partition>);

impl Turns {
    /// Whether partition `own` may be polled. If not, this wakes those that it waits for.
    fn begin(&mut self, own: usize, context: &Context<'_>) -> bool {
        let turns = self.0[own].turns;
        let mut status = Status::Polling;
        for other in &self.0 {
            if matches!(other.status, Status::Idle | Status::HeldBack)
                && other.turns + MAX_LEAD <= turns
            {
                other.wake();
                status = Status::HeldBack;
            }
        }
        self.0[own] = Partition { turns, status, waker: Some(context.waker().clone()) };
        status == Status::Polling
    }

    fn end<T>(&mut self, own: usize, polled: &Poll<Option<T>>) {
        let is_behind = self.0.iter().any(|other| other.turns > self.0[own].turns);
        self.0[own].turns += u64::from(polled.is_ready() || is_behind);
        self.0[own].status =
            if matches!(polled, Poll::Ready(None)) { Status::Ended } else { Status::Idle };
        for other in self.0.iter_mut().filter(|other| other.status == Status::HeldBack) {
            other.status = Status::Idle;
            other.wake();
        }
    }
}

/// Whether the partitions of `plan` are fed by the queues of an exchange.
fn reads_exchange(plan: &Plan) -> bool {
    // A join of ours reads all partitions of its inputs itself.
    let gathers_inputs = plan.children().len() > 1
        && plan.properties().evaluation_type == EvaluationType::Eager
        && (plan.input_distribution_requirements().into_per_child().iter())
            .all(|required| matches!(required, Distribution::UnspecifiedDistribution));
    plan.output_partitioning().partition_count() > 1
        && !gathers_inputs
        && (plan.is::<RepartitionExec>() || plan.children().into_iter().any(reads_exchange))
}

/// Paces `streams`, the partitions of `plan`, if they need it. Their reader must poll each of them
/// when it is woken, as the core does.
pub(crate) fn paced(plan: &Plan, streams: Vec<BatchStream>) -> Vec<BatchStream> {
    if !reads_exchange(plan) {
        return streams;
    }
    let turns = Arc::new(Mutex::new(Turns(vec![Partition::default(); streams.len()])));
    let pace = |(own, mut batches): (usize, BatchStream)| {
        let turns = Arc::clone(&turns);
        let poll = move |context: &mut Context<'_>| {
            if !turns.lock().begin(own, context) {
                return Poll::Pending;
            }
            let polled = batches.poll_next_unpin(context);
            turns.lock().end(own, &polled);
            polled
        };
        stream::poll_fn(poll).boxed()
    };
    streams.into_iter().enumerate().map(pace).collect()
}
