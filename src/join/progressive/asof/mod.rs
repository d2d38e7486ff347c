//! The ASOF join: each left row gets the right row with its key that is nearest in time.
//!
//! Rows are stored by hash partition, in memory while there is room and otherwise on disk. A *round*
//! of a partition builds a table of its right rows by key and time, and looks up its left rows. A
//! left row is *settled* when the right watermark has passed every time at which a better match
//! could lie. Without an event time, that is when the right input ends.
//!
//! # Why each left row comes out once, with the right match
//!
//! - A left row is in exactly one piece, and a round takes its left pieces away from the partition.
//!   It emits the rows that are settled, and stores the others as new pieces.
//! - A round reads the watermarks before it takes pieces, so every right row before the right
//!   watermark is stored by then. It takes all those that can be the match of one of its left rows.
//! - A round drops only right rows that a nearer one hides from every left row still to be settled
//!   (see [`Rule::first_needed`]). The rounds of a partition do not overlap, so none misses a row
//!   that another has in hand.
//! - A copy of a right row changes no match. So a round that is too large for memory can be
//!   [split](split), with copies of the rows at the borders.
//!
//! Once the right input has ended, a partition keeps its table if that fits. Left rows then probe it
//! as they arrive, and are never stored.

mod partition;
mod piece;
mod rule;
mod split;
mod table;
mod task;

use std::sync::Arc;

use arrow::array::RecordBatch;
use parking_lot::Mutex;

use self::partition::{Afterwards, Partition, Terms};
use self::piece::{Piece, rows_of, store, table_bytes};
pub use self::rule::Direction;
pub(crate) use self::rule::Rule;
use self::task::{Outcome, Task};
use crate::error::Result;
use crate::join::shared::time::{Leisure, TimeAlgorithm, TimeContext, Work};
use crate::kernel::partition::seed;
use crate::operator::{END, Hold, START};
use crate::output::{JoinPlan, Output};
use crate::row::{Pending, Rows};
use crate::side::{Both, Side};
use crate::spec::{JoinSpec, Source};

/// A right input of up to this many rows becomes one table, so that left rows need no partitioning.
const SMALL_ROWS: usize = 1 << 18;
/// A worker gathers at most this many batches before it stores them.
const MOST_GATHERED: usize = 64;

struct Shared {
    context: Arc<TimeContext>,
    rule: Rule,
    /// The stored right columns that decide between rows with the same key and time.
    tie_columns: Vec<usize>,
    /// Right rows, of which there are none.
    no_rows: Rows,
    /// Into how many pieces a morsel may be cut, if each is to be worth a write.
    fan_out: usize,
    state: Mutex<State>,
}

struct State {
    /// Their number is a power of two. It can only fall to one.
    partitions: Vec<Partition>,
    /// The last runs first, so that a table is used up before the next is built.
    tasks: Vec<Task>,
    has_right_ended: bool,
    /// The partition at which the search for a round starts.
    next: usize,
}

/// One instance for each worker of `context`.
pub(crate) fn start(
    context: &Arc<TimeContext>,
    spec: &JoinSpec,
    rule: Rule,
) -> Result<Vec<Box<dyn TimeAlgorithm>>> {
    let right = |source: Source| match source {
        Source::Input(1, column) => Some(column),
        _ => None,
    };
    let mut shown: Vec<_> = spec.output()?.1.into_iter().filter_map(right).collect();
    shown.sort_unstable();
    // The layout keeps these columns already, so it only says where.
    let mut layout = JoinPlan::new(spec)?.layout;
    let tie_columns = shown.into_iter().map(|column| layout.keep(Side::Right, column)).collect();
    let no_rows = RecordBatch::new_empty(Arc::clone(&spec.schemas[Side::Right]));
    let no_rows = context.admit(Side::Right, &no_rows)?.0.compact()?;

    let fan_out = 1 << (context.morsel_bytes / (16 << 10)).clamp(4, 64).ilog2();
    let partitions = match context.clock.has_event_time(Side::Right) {
        _ if spec.keys.is_empty() => 1,
        true => context.workers.next_power_of_two().min(fan_out),
        false => fan_out,
    };
    let partitions = std::iter::repeat_with(Partition::default).take(partitions).collect();
    let state =
        Mutex::new(State { partitions, tasks: Vec::new(), has_right_ended: false, next: 0 });
    let context = Arc::clone(context);
    let shared = Arc::new(Shared { context, rule, tie_columns, no_rows, fan_out, state });
    let worker =
        |_| Box::new(Worker { shared: Arc::clone(&shared), gathered: Both::default() }) as _;
    Ok((0..shared.context.workers).map(worker).collect())
}

struct Worker {
    shared: Arc<Shared>,
    gathered: Both<Gathered>,
}

/// Rows that wait for more, so that each partition gets a piece of a useful size.
#[derive(Default)]
struct Gathered {
    rows: Pending,
    batches: usize,
    hold: Option<Hold>,
}

impl Worker {
    /// Stores the gathered rows, and says whether there were any.
    fn flush(&mut self, side: Side, out: &mut Output) -> Result<bool> {
        let mut gathered = std::mem::take(&mut self.gathered[side]);
        let Some(rows) = gathered.rows.take()? else { return Ok(false) };
        self.shared.add(side, &rows, out)?;
        drop(gathered.hold);
        Ok(true)
    }
}

impl TimeAlgorithm for Worker {
    fn push(&mut self, side: Side, rows: Rows, out: &mut Output) -> Result<()> {
        let context = Arc::clone(&self.shared.context);
        let is_whole = || {
            let state = self.shared.state.lock();
            state.has_right_ended && state.partitions.len() == 1
        };
        if context.clock.has_event_time(Side::Right) || is_whole() {
            self.flush(side, out)?;
            return self.shared.add(side, &rows, out);
        }
        let Gathered { rows: waiting, batches, .. } = &self.gathered[side];
        if !waiting.has_room_for(&rows, context.morsel_bytes) || *batches == MOST_GATHERED {
            self.flush(side, out)?;
        }
        let gathered = &mut self.gathered[side];
        gathered.hold.get_or_insert_with(|| context.clock.hold(side));
        gathered.batches += 1;
        gathered.rows.push(rows)
    }

    fn end(&mut self, side: Side, out: &mut Output) -> Result<()> {
        self.flush(side, out).map(drop)
    }

    fn step(&mut self, leisure: Leisure, out: &mut Output) -> Result<Work> {
        if leisure == Leisure::Stalled && self.flush(Side::Left, out)? {
            return Ok(Work::Some);
        }
        let shared = &*self.shared;
        let mut state = shared.state.lock();
        let watermarks = shared.context.clock.watermarks();
        let Some(task) = state.next_task(shared, watermarks, leisure) else {
            let is_empty = |one: &Partition| one.tasks == 0 && one.pieces(Side::Left).is_empty();
            let is_done = watermarks[Side::Left] == END && state.partitions.iter().all(is_empty);
            return Ok(if is_done { Work::Done } else { Work::None });
        };
        drop(state);

        let number = task.terms().partition;
        let Outcome { tasks, pieces: Both([left, right]), table } = task.run(shared, out)?;
        let state = &mut *shared.state.lock();
        let partition = &mut state.partitions[number];
        partition.tasks = partition.tasks + tasks.len() - 1;
        partition.add(Side::Left, left);
        partition.add(Side::Right, right);
        if table.is_some() {
            partition.take(Side::Right);
            partition.table = table;
        }
        state.tasks.extend(tasks);
        Ok(Work::Some)
    }
}

impl Shared {
    /// Looks up the rows whose partitions have a table, and stores the others.
    fn add(&self, side: Side, rows: &Rows, out: &mut Output) -> Result<()> {
        let tables: Vec<_> = self.state.lock().partitions.iter().map(|p| p.table.clone()).collect();
        let (rows, offsets) = match &tables[..] {
            [Some(_)] => (rows.clone(), vec![0, rows.len() as u32]),
            [None] => (rows.compact()?, vec![0, rows.len() as u32]),
            _ => rows.partition(seed(0), tables.len().ilog2())?,
        };
        for (table, ends) in tables.iter().zip(offsets.windows(2)) {
            if let Some(table) = table.as_ref().filter(|_| ends[0] < ends[1]) {
                table.probe(&self.rule, &rows.slice(ends[0] as usize..ends[1] as usize), END, out);
            }
        }
        let pieces = store(&self.context, side, &rows, &offsets, |home| tables[home].is_none())?;
        let partitions = &mut self.state.lock().partitions;
        for (home, piece) in pieces {
            let home = home % partitions.len();
            partitions[home].add(side, [piece]);
        }
        Ok(())
    }
}

impl State {
    fn next_task(
        &mut self,
        shared: &Shared,
        watermarks: Both<i128>,
        leisure: Leisure,
    ) -> Option<Task> {
        if !self.tasks.is_empty() || watermarks[Side::Right] == START {
            return self.tasks.pop();
        }
        if watermarks[Side::Right] == END && !std::mem::replace(&mut self.has_right_ended, true) {
            self.unite_if_small(&shared.context);
        }
        for number in (self.next..self.partitions.len()).chain(0..self.next) {
            let partition = &mut self.partitions[number];
            if let Some(table) = partition.table.clone() {
                let terms =
                    Terms { partition: number, watermark: END, afterwards: Afterwards::Nothing };
                self.tasks = Task::probes(shared, &table, partition.take(Side::Left), terms);
            } else if partition.tasks == 0 {
                let round =
                    partition.next_round(number, shared.rule.direction, watermarks, leisure);
                self.tasks.extend(round.map(Task::Build));
            }
            partition.tasks += self.tasks.len();
            if !self.tasks.is_empty() {
                self.next = (number + 1) % self.partitions.len();
                break;
            }
        }
        self.tasks.pop()
    }

    /// Makes one partition of all, if no round has run and the right input has turned out small.
    fn unite_if_small(&mut self, context: &TimeContext) {
        let rights = || self.partitions.iter().map(|partition| partition.pieces(Side::Right));
        let is_small = rights().map(rows_of).sum::<usize>() <= SMALL_ROWS
            && rights().map(table_bytes).sum::<usize>() <= context.budget.limit() / 8
            && !rights().flatten().any(Piece::is_on_disk);
        if is_small && !context.clock.has_event_time(Side::Right) {
            for mut other in self.partitions.split_off(1) {
                Side::BOTH
                    .into_iter()
                    .for_each(|side| self.partitions[0].add(side, other.take(side)));
            }
        }
    }
}
