//! Runs a classic algorithm on all workers, by giving each worker the keys of one hash partition.
//!
//! Every worker has its own instance of the algorithm, with an equal part of the memory. It splits
//! the rows that it reads, and posts each part to the worker that owns those keys. Rows with equal
//! keys reach one instance, so every pair comes out once. An instance hears of a stall when its
//! mailbox is empty, and of the end of an input after the last row from any worker. So it does for
//! its keys what it would do alone for all.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use crate::error::Result;
use crate::join::shared::{BinaryJoin, JoinAlgorithm, JoinContext};
use crate::kernel::partition::{Partitioning, seed};
use crate::memory::Reservation;
use crate::operator::{Progress, Workspace};
use crate::output::Output;
use crate::row::Rows;
use crate::side::{Both, Side};
use crate::spec::{Algorithm, JoinSpec};

/// One operator for each worker of `workspace`, each with its own `instance` of the algorithm.
pub(crate) fn start(
    spec: &JoinSpec,
    workspace: &Arc<Workspace>,
    instance: impl Fn(&Arc<JoinContext>) -> Box<dyn JoinAlgorithm>,
) -> Result<Vec<BinaryJoin>> {
    let workers = workspace.workers;
    let whole = JoinContext::new(spec, workspace)?;
    let mut memory = workspace.budget.reservation();
    memory.resize(workers * workspace.morsel_bytes);
    let exchange = Arc::new(Exchange {
        mailboxes: (0..workers).map(|_| Mutex::default()).collect(),
        bytes: AtomicUsize::new(0),
        ended: Both::default(),
        preferred: AtomicUsize::new(0),
        memory,
    });
    let mut spec = spec.clone();
    spec.expected_rows.0.iter_mut().flatten().for_each(|rows| *rows /= workers as u64);
    // An algorithm that cannot spill should fail only when all memory is taken.
    let parts = if spec.algorithm == Algorithm::SymmetricHash { 1 } else { workers };
    let worker = |number| {
        let own = workspace.of_one_worker(parts, exchange.memory.bytes());
        let mut context = JoinContext::new(&spec, &own)?;
        // The plan records the order of dictionaries as rows are read, on whichever worker.
        Arc::get_mut(&mut context).expect("it is new").plan = Arc::clone(&whole.plan);
        let owner = PartitionOwner {
            exchange: Arc::clone(&exchange),
            number,
            instance: instance(&context),
            morsel_bytes: workspace.morsel_bytes,
            accepts: false,
            has_posted: false,
            ended: Both::default(),
        };
        Ok(BinaryJoin::new(&context, Box::new(owner)))
    };
    (0..workers).map(worker).collect()
}

/// The rows on their way between workers.
struct Exchange {
    mailboxes: Vec<Mutex<VecDeque<(Side, Rows)>>>,
    /// The bytes in all mailboxes.
    bytes: AtomicUsize,
    /// How many workers have posted their last rows of each input.
    ended: Both<AtomicUsize>,
    /// The input that an instance asked for after the latest delivery. One that gets no rows would
    /// never change its mind.
    preferred: AtomicUsize,
    memory: Reservation,
}

impl Exchange {
    /// Whether every worker could post another half morsel.
    fn has_room(&self) -> bool {
        self.bytes.load(SeqCst) < self.memory.bytes() / 2
    }

    /// The next rows of one input for worker `number`, up to about `most` bytes.
    fn collect(&self, number: usize, most: usize) -> Result<Option<(Side, Rows)>> {
        let mut mailbox = self.mailboxes[number].lock();
        let Some((side, first)) = mailbox.pop_front() else { return Ok(None) };
        let mut bytes = first.bytes();
        let mut parts = vec![first];
        while let Some((_, rows)) =
            mailbox.pop_front_if(|(next, rows)| *next == side && bytes + rows.bytes() <= most)
        {
            bytes += rows.bytes();
            parts.push(rows);
        }
        drop(mailbox);
        self.bytes.fetch_sub(bytes, SeqCst);
        Ok(Some((side, Rows::concat(&parts)?)))
    }
}

struct PartitionOwner {
    exchange: Arc<Exchange>,
    number: usize,
    instance: Box<dyn JoinAlgorithm>,
    morsel_bytes: usize,
    /// Whether the instance's last step accepted input.
    accepts: bool,
    /// Whether it has news for other workers, which only a step that is busy wakes.
    has_posted: bool,
    /// The inputs whose end the instance has been told of.
    ended: Both<bool>,
}

impl PartitionOwner {
    /// Gives the instance the next rows or the end of an input, and says whether there was any.
    fn deliver(&mut self) -> Result<bool> {
        // This is read first, so that an empty mailbox proves that the input's rows are all in.
        let workers = self.exchange.mailboxes.len();
        let over =
            |&side: &Side| !self.ended[side] && self.exchange.ended[side].load(SeqCst) == workers;
        let over = Side::BOTH.into_iter().find(over);
        let is_delivered = |&side: &Side| {
            self.exchange.mailboxes[self.number].lock().iter().all(|(other, _)| *other != side)
        };
        if let Some(side) = over.filter(is_delivered) {
            self.ended[side] = true;
            self.instance.end(side)?;
            return Ok(true);
        }
        let Some((side, rows)) = self.exchange.collect(self.number, self.morsel_bytes / 2)? else {
            return Ok(false);
        };
        self.instance.push(side, rows)?;
        Ok(true)
    }
}

impl JoinAlgorithm for PartitionOwner {
    fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        // The seed is neither that of the buckets nor that of any later split.
        let mailboxes = &self.exchange.mailboxes;
        let bits = (8 * mailboxes.len()).ilog2();
        let split = Partitioning::new(&[rows.norm_keys()], seed(0).rotate_left(32), bits);
        let order = split.order();
        let start = |owner: usize| split.offsets[(owner << bits) / mailboxes.len()] as usize;
        for (owner, mailbox) in mailboxes.iter().enumerate() {
            let own = &order[start(owner)..start(owner + 1)];
            if !own.is_empty() {
                let rows = rows.gather(own.to_vec())?;
                self.exchange.bytes.fetch_add(rows.bytes(), SeqCst);
                mailbox.lock().push_back((side, rows));
            }
        }
        self.has_posted = true;
        Ok(())
    }

    fn end(&mut self, side: Side) -> Result<()> {
        self.exchange.ended[side].fetch_add(1, SeqCst);
        self.has_posted = true;
        Ok(())
    }

    fn step(&mut self, stalled: bool, out: &mut Output) -> Result<Progress> {
        let delivered = self.accepts && self.deliver()?;
        let was_listening = self.accepts && !delivered;
        let has_mail = || !self.exchange.mailboxes[self.number].lock().is_empty();
        let progress = self.instance.step(stalled && !delivered && !has_mail(), out)?;
        let has_news = std::mem::take(&mut self.has_posted) || !was_listening;
        let (Progress::AcceptsInput(side) | Progress::NeedsInput(side)) = progress else {
            self.accepts = false;
            return Ok(progress);
        };
        self.accepts = true;
        if !was_listening {
            self.exchange.preferred.store(side as usize, SeqCst);
        }
        let preferred = Side::BOTH[self.exchange.preferred.load(SeqCst)];
        let waits = !has_news && matches!(progress, Progress::NeedsInput(_));
        Ok(match (waits, self.exchange.has_room() && !has_mail()) {
            (false, false) => Progress::Busy,
            (false, true) => Progress::AcceptsInput(preferred),
            (true, false) if has_mail() => Progress::Busy,
            (true, false) => Progress::Blocked,
            (true, true) => Progress::NeedsInput(preferred),
        })
    }
}
