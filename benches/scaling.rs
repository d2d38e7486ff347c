//! Predicts how a join scales to more cores than this machine has.
//!
//! The real workers run on one thread, and each has a clock of its own. The one whose clock is
//! earliest is polled next, and its clock advances by what that took. A worker that waits goes on at
//! the time of whoever wakes it. So the latest clock at the end includes all waiting: for a serial
//! step, at a barrier, or for the last share of some work.
//!
//! A lock or a queue serves one thread at a time, so the time spent in either is a bound too. The
//! prediction knows nothing of memory bandwidth, shared caches or the cost of contended cache lines.

#[allow(dead_code)]
mod support;

use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant};

use earlyjoin::arrow::array::Int64Array;
use earlyjoin::condition::Band;
use earlyjoin::{Algorithm, Join, JoinBuilder, Side};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use rand::Rng;

use crate::support::{Inputs, inputs, join};

const CORES: [usize; 4] = [1, 16, 32, 96];

/// The workers that a join has spawned, and the numbers of the tasks that have been woken.
static SPAWNED: Mutex<Vec<BoxFuture<'static, ()>>> = Mutex::new(Vec::new());
static WOKEN: Mutex<Vec<usize>> = Mutex::new(Vec::new());

struct Alarm(usize);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        WOKEN.lock().push(self.0);
    }
}

/// A worker, or the reader of an output.
struct Task {
    future: Option<BoxFuture<'static, ()>>,
    core: usize,
    is_reader: bool,
    /// When it was woken, unless it is waiting.
    woken: Option<Duration>,
}

#[derive(Default)]
struct Times {
    /// From the start to the end of the last task.
    span: Duration,
    /// The sum over all cores, and the parts of that in the queue and under the scheduler's lock.
    busy: Duration,
    queued: Duration,
    locked: Duration,
}

impl Times {
    fn predicted(&self) -> f64 {
        self.span.max(self.queued).max(self.locked).as_secs_f64()
    }
}

fn simulate(join: JoinBuilder, inputs: &Inputs, cores: usize) -> Times {
    let [left, right] = inputs.each_ref().map(|batches| {
        let parts = batches.chunks(batches.len().div_ceil(cores)).map(<[_]>::to_vec);
        parts.map(|part| stream::iter(part).map(Ok::<_, earlyjoin::Error>))
    });
    let join = join.threads(cores).spawner(|worker| {
        SPAWNED.lock().push(worker);
        Box::new(())
    });
    let join = join.build().unwrap();
    let (metrics, outputs) = (join.metrics(), join.stream_partitions(left, right, cores).unwrap());
    let readers = outputs.into_iter().map(|rows| rows.for_each(async |batch| drop(batch.unwrap())));
    let task = |is_reader| {
        move |(core, future)| Task {
            future: Some(future),
            core,
            is_reader,
            woken: Some(Duration::ZERO),
        }
    };
    let mut tasks: Vec<_> = readers.map(FutureExt::boxed).enumerate().map(task(true)).collect();
    tasks.extend(SPAWNED.lock().drain(..).enumerate().map(task(false)));

    let (mut clocks, mut times) = (vec![Duration::ZERO; cores], Times::default());
    while tasks.iter().any(|task| task.future.is_some()) {
        // A reader runs on any core that is free, so it has no clock to wait for.
        let start = |(number, task): (usize, &Task)| {
            let woken = task.future.as_ref().and(task.woken)?;
            Some((if task.is_reader { woken } else { woken.max(clocks[task.core]) }, number))
        };
        let mut now = times.span;
        if let Some((start, number)) = tasks.iter().enumerate().filter_map(start).min() {
            let (task, waker) = (&mut tasks[number], Waker::from(Arc::new(Alarm(number))));
            let began = Instant::now();
            task.future.take_if(|f| f.poll_unpin(&mut Context::from_waker(&waker)).is_ready());
            let took = began.elapsed();
            (task.woken, now) = (None, start + took);
            match task.is_reader {
                true => times.queued += took,
                false => clocks[task.core] = now,
            }
            (times.busy, times.span) = (times.busy + took, times.span.max(now));
        }
        for number in WOKEN.lock().drain(..) {
            tasks[number].woken.get_or_insert(now);
        }
    }
    Times { locked: metrics.locked_time(), ..times }
}

fn report(name: &str, inputs: &Inputs, join: impl Fn() -> JoinBuilder) {
    let best = |cores| {
        let runs = (0..2).map(|_| simulate(join(), inputs, cores));
        runs.min_by(|a, b| a.predicted().total_cmp(&b.predicted())).unwrap()
    };
    let all = CORES.map(best);
    for (cores, times) in CORES.iter().zip(&all) {
        let share = |part: Duration| 100.0 * part.as_secs_f64() / times.busy.as_secs_f64();
        println!(
            "| {name} | {cores} | {:.2} | {:.2} | {:.2} | {:.0} | {:.1} |",
            times.busy.as_secs_f64(),
            share(times.locked),
            share(times.queued),
            100.0 - 1e4 / share(times.span) / *cores as f64,
            all[0].predicted() / times.predicted(),
        );
    }
}

fn main() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let _inside = runtime.enter();
    println!(
        "| Join | Cores | Work, s | % locked | % in the queue | % idle | Predicted speed-up |"
    );

    const ROWS: usize = 40_000_000;
    let sparse = inputs(ROWS, |rng, _, _| rng.random_range(0..ROWS as i64) * 1_000_003);
    report("partitioned", &sparse, || join(&sparse, Algorithm::ProgressiveHash, None));
    report("spilling", &sparse, || join(&sparse, Algorithm::ProgressiveHash, Some(50)));
    drop(sparse);

    let mut dense = inputs(ROWS, |rng, _, _| rng.random_range(0..ROWS as i64 / 8));
    dense[0].truncate(dense[0].len() / 8);
    let table = || join(&dense, Algorithm::ProgressiveHash, None);
    report("one table", &dense, || table().expected_rows(Side::Left, ROWS as u64 / 8));
    drop(dense);

    let points = inputs(ROWS / 4, |rng, _, _| rng.random_range(0..500 * ROWS as i64));
    let (width, rows) = (Int64Array::new_scalar(1000), ROWS as u64 / 4);
    report("band", &points, || {
        let join = Join::builder(points[0][0].schema(), points[1][0].schema()).projection([1, 3]);
        let join = join.expected_rows(Side::Left, rows).expected_rows(Side::Right, rows);
        join.condition(Band::new(0, 0, &width, &width))
    });
}
