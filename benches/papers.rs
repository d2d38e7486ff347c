//! The experiments of the papers on `pmj`, `pmsj`, `diner` and `miner`, and those of stalls and
//! threads, printed as tables. Arguments choose among them by name.

mod support;

use std::sync::Arc;
use std::time::{Duration, Instant};

use earlyjoin::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use earlyjoin::{Algorithm, Metrics, MultiJoin, Phase, PmsjOptions, Step};
use futures::StreamExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use support::{Inputs, ROW_BYTES, inputs, join, run, stream};

const ROWS: usize = 2_000_000;

/// Spill I/O in units of one input's size.
fn spill_io(metrics: &Metrics) -> f64 {
    (metrics.spill_bytes_written() + metrics.spill_bytes_read()) as f64 / (ROWS * ROW_BYTES) as f64
}

fn sorts() {
    let inputs = inputs(ROWS, |rng, _, _| rng.random_range(0..ROWS as i64));
    let plain = PmsjOptions::new;
    let cases = [
        ("sort-merge", Algorithm::SortMerge, plain()),
        ("pmj", Algorithm::Pmj, plain()),
        ("pmsj", Algorithm::Pmsj, plain()),
        ("pmsj, no top nodes", Algorithm::Pmsj, plain().skip_top_nodes(true)),
        ("pmsj, replacement selection", Algorithm::Pmsj, plain().replacement_selection(true)),
    ];
    println!(
        "| memory | algorithm | total s | spill I/O in inputs | % of rows before sort-merge's first |\n|---|---|---|---|---|"
    );
    for percent in [10, 25] {
        let mut runs = vec![Vec::new(); cases.len()];
        for _ in 0..5 {
            for ((_, algorithm, options), runs) in cases.iter().zip(&mut runs) {
                let (began, mut times) = (Instant::now(), Vec::new());
                let join = join(&inputs, *algorithm, Some(percent)).pmsj_options(options.clone());
                let metrics =
                    run(join, &inputs, false, |rows, _| times.push((began.elapsed(), rows)));
                runs.push((began.elapsed(), times, spill_io(&metrics)));
            }
        }
        runs.iter_mut().for_each(|runs| runs.sort_by_key(|run| run.0));
        let first = runs[0][2].1[0].0;
        for ((name, ..), runs) in cases.iter().zip(&runs) {
            let (total, times, io) = &runs[2];
            let rows = |early: bool| {
                times
                    .iter()
                    .filter(|(time, _)| !early || *time < first)
                    .map(|(_, rows)| *rows as f64)
                    .sum::<f64>()
            };
            println!(
                "| {percent}% | {name} | {:.3} | {io:.1} | {:.1} |",
                total.as_secs_f64(),
                (100.0 * rows(true) / rows(false)).abs()
            );
        }
    }
}

fn arrivals() {
    use Algorithm::*;
    /// Bell-shaped around zero, mostly within one.
    fn bell(rng: &mut StdRng) -> f64 {
        (0..4).map(|_| rng.random_range(-0.5..0.5)).sum()
    }
    let scale = ROWS as f64 / 4.0;
    let workloads = [
        // The inputs crowd around different values, and overlap where both thin out.
        (
            "skewed",
            inputs(ROWS / 2, |rng, side, _| ((bell(rng) + 2.0 * side as f64) * scale) as i64),
        ),
        // One row in a hundred has one of a few keys; the others seldom match.
        (
            "frequent",
            inputs(ROWS / 2, |rng, _, _| {
                let keys = if rng.random_bool(0.01) { 50 } else { 4 * ROWS as i64 };
                rng.random_range(0..keys).wrapping_mul(0x1E37_79B9_7F4A_7C15)
            }),
        ),
        (
            "drifting",
            inputs(ROWS / 2, |rng, _, share| ((bell(rng) * 0.3 + 4.0 * share) * scale) as i64),
        ),
    ];
    let algorithms = [Diner, Rpj, HashMerge, XJoin, ProgressiveHash];
    println!(
        "\n% of rows out while the inputs arrive\n\n| keys | memory | {} |",
        algorithms.map(Algorithm::name).join(" | ")
    );
    println!("{}|", "|---".repeat(2 + algorithms.len()));
    for ((name, inputs), percent) in
        workloads.iter().flat_map(|workload| [5, 10, 20].map(|percent| (workload, percent)))
    {
        let share = |algorithm| {
            let (mut early, mut all) = (0, 0);
            run(join(inputs, algorithm, Some(percent)), inputs, true, |rows, arriving| {
                (early, all) = (early + if arriving { rows } else { 0 }, all + rows);
            });
            format!("{:.1}", 100.0 * early as f64 / all as f64)
        };
        println!("| {name} | {percent}% | {} |", algorithms.map(share).join(" | "));
    }
}

/// Four inputs arrive in step. In the chain each inner input has another key for each neighbour.
fn multiway() {
    const ROWS: usize = 250_000;
    // The paper counts memory in rows, so a row here has room for its stamp and its index entries.
    const PAPER_ROW_BYTES: usize = 100;
    let uniform = |rng: &mut StdRng| rng.random_range(0..ROWS as i64);
    // One row in ten has one of a few keys, which come five times each; the others seldom match.
    let skewed = |rng: &mut StdRng| {
        let keys = if rng.random_bool(0.1) { ROWS as i64 / 50 } else { 4 * ROWS as i64 };
        rng.random_range(0..keys)
    };
    println!(
        "\n% of rows out while four inputs arrive\n\n| shape | keys | memory | miner | mjoin |\n|---|---|---|---|---|"
    );
    for (shape, (keys, key)) in ["star", "chain"].into_iter().flat_map(|shape| {
        [("uniform", uniform as fn(&mut StdRng) -> i64), ("skewed", skewed)]
            .map(|keys| (shape, keys))
    }) {
        let rng = &mut StdRng::seed_from_u64(1);
        let mut column =
            || Arc::new(Int64Array::from_iter_values((0..1000).map(|_| key(rng)))) as ArrayRef;
        let batches: Vec<_> = (0..4 * ROWS / 1000)
            .map(|_| RecordBatch::try_from_iter([("k", column()), ("j", column())]).unwrap())
            .collect();
        for percent in [5, 20] {
            let share = |algorithm| {
                let join = MultiJoin::builder(vec![batches[0].schema(); 4])
                    .algorithm(algorithm)
                    .projection([]);
                let join = (1..4).fold(join, |join, input| {
                    join.on(if shape == "star" { (0, 0) } else { (input - 1, 1) }, (input, 0))
                });
                let join =
                    join.memory_limit(4 * ROWS * PAPER_ROW_BYTES * percent / 100).build().unwrap();
                let (metrics, mut join, mut turn) = (join.metrics(), join.start().unwrap(), 0);
                loop {
                    match join.step().unwrap() {
                        Step::Input(_) if turn < batches.len() => {
                            join.push(turn % 4, batches[turn].clone()).unwrap();
                            turn += 1;
                        }
                        Step::Input(_) => (0..4).for_each(|input| join.end(input)),
                        Step::Done => break,
                        _ => {}
                    }
                }
                let early = metrics.rows(Phase::Arriving) as f64;
                format!("{:.1}", 100.0 * early / (early + metrics.rows(Phase::Finishing) as f64))
            };
            println!(
                "| {shape} | {keys} | {percent}% | {} |",
                [Algorithm::Miner, Algorithm::Mjoin].map(share).join(" | ")
            );
        }
    }
}

/// The classic algorithms on one thread and on all, with memory for a fifth of the inputs.
fn threads() {
    use Algorithm::*;
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (inputs, all) = (unique_keys(), runtime.metrics().num_workers());
    println!("\n| algorithm | 1 thread, s | {all} threads, s |\n|---|---|---|");
    for algorithm in
        [SymmetricHash, Dphj, XJoin, HashMerge, Rpj, Grace, HybridHash, Pmj, Pmsj, Diner]
    {
        let percent = Some(20).filter(|_| algorithm != SymmetricHash);
        let seconds = [1, all].map(|threads| {
            let began = Instant::now();
            stream(&runtime, join(&inputs, algorithm, percent).threads(threads), &inputs);
            format!("{:.2}", began.elapsed().as_secs_f64())
        });
        println!("| {algorithm} | {} |", seconds.join(" | "));
    }
}

fn unique_keys() -> Inputs {
    inputs(ROWS, |rng, _, _| rng.random_range(0..ROWS as i64) * 1_000_003)
}

/// The inputs come in bursts, over four times as long as each algorithm needs for them. So every
/// algorithm has stalls to use.
fn stalls() {
    use Algorithm::*;
    const BURSTS: usize = 20;
    let (runtime, inputs) = (tokio::runtime::Runtime::new().unwrap(), unique_keys());
    println!("\n| algorithm | delivery s | % of rows before the last burst | longest resume ms |");
    println!("|---|---|---|---|");
    for algorithm in [ProgressiveHash, ProgressiveSweep, Rpj, XJoin, HashMerge, Dphj] {
        let (began, join) = (Instant::now(), || join(&inputs, algorithm, Some(20)));
        let all = stream(&runtime, join(), &inputs);
        let (pause, _inside) = (4 * began.elapsed() / BURSTS as u32, runtime.enter());
        // When each batch was sent and taken.
        let log = Arc::new(std::sync::Mutex::new(Vec::<[Instant; 2]>::new()));
        let [(to_left, left), (to_right, right)] = [(); 2].map(|()| {
            let ((sender, batches), log) = (futures::channel::mpsc::unbounded(), Arc::clone(&log));
            let take = move |(batch, sent): (RecordBatch, Instant)| {
                log.lock().unwrap().push([sent, Instant::now()]);
                Ok::<_, earlyjoin::Error>(batch)
            };
            (sender, batches.map(take))
        });
        let join = join().build().unwrap();
        let (metrics, mut early) = (join.metrics(), 0);
        let output = runtime.spawn(join.stream(left, right).unwrap().count());
        let each = inputs[0].len().div_ceil(BURSTS);
        for (left, right) in inputs[0].chunks(each).zip(inputs[1].chunks(each)) {
            std::thread::sleep(pause);
            early = metrics.rows(Phase::Arriving) + metrics.rows(Phase::Stalled);
            for (left, right) in left.iter().zip(right) {
                to_left.unbounded_send((left.clone(), Instant::now())).unwrap();
                to_right.unbounded_send((right.clone(), Instant::now())).unwrap();
            }
        }
        drop((to_left, to_right));
        runtime.block_on(output).unwrap();
        let log = log.lock().unwrap();
        let resumes =
            log.windows(2).filter(|pair| pair[1][0] > pair[0][1] + Duration::from_millis(5));
        let longest = resumes.map(|pair| pair[1][1] - pair[1][0]).max();
        println!(
            "| {algorithm} | {:.2} | {:.1} | {} |",
            pause.as_secs_f64() * BURSTS as f64,
            100.0 * early as f64 / all as f64,
            longest.map_or("no stall".into(), |time| format!("{:.1}", time.as_secs_f64() * 1e3))
        );
    }
}

fn main() {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with("--")).collect();
    let experiments: [(&str, fn()); 5] = [
        ("multiway", multiway),
        ("sorts", sorts),
        ("arrivals", arrivals),
        ("threads", threads),
        ("stalls", stalls),
    ];
    for (name, experiment) in experiments {
        if words.is_empty() || words.iter().any(|word| word == name) {
            experiment();
        }
    }
}
