//! The experiments of the papers on `pmj`, `pmsj`, `diner` and `miner`, printed as tables.

mod support;

use std::sync::Arc;
use std::time::Instant;

use earlyjoin::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use earlyjoin::{Algorithm, Metrics, MultiJoin, Phase, PmsjOptions, Step};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use support::{ROW_BYTES, inputs, join, run};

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

fn main() {
    multiway();
    sorts();
    arrivals();
}
