//! Times the sort and the sweep beside the plain code that one would write in their place. The
//! compiler is free to vectorise the plain code for the default target.
//!
//! The kernels are private to the crate, so their files are compiled into this benchmark.

#![allow(dead_code, unused_imports)]

#[path = "../src/kernel/pairs.rs"]
mod pairs;
#[path = "../src/side.rs"]
mod side;
#[path = "../src/kernel/sort.rs"]
mod sort;
#[path = "../src/kernel/sweep/mod.rs"]
mod sweep;

use std::cmp::Ordering;
use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use side::Both;
use sweep::{Line, RangeCursor, SweepCursor};

/// The rows of a chunk.
const ROWS: usize = 1 << 16;

fn sorts(criterion: &mut Criterion) {
    let rng = &mut StdRng::seed_from_u64(1);
    // Until it has freed a large block, as it soon has in a join, glibc gives even a megabyte back
    // to the kernel after each sort, and page faults would be most of the time.
    drop(black_box(vec![1_u8; 16 << 20]));
    let mut group = criterion.benchmark_group("sort");
    group.throughput(Throughput::Elements(ROWS as u64));
    let even: Vec<u64> = (0..ROWS).map(|_| rng.random::<u64>() >> 16).collect();
    let uneven = even.iter().map(|word| word >> rng.random_range(0..40)).collect();
    let few = even.iter().map(|word| word % 100).collect();
    for (name, words) in [("even", &even), ("uneven", &uneven), ("few", &few)] {
        group.bench_function(format!("{name}/ours"), |b| {
            b.iter(|| {
                sort::sort_by_words(black_box(words), 0, None::<fn(usize, usize) -> Ordering>)
            })
        });
        // The fastest use of the standard sort is on integers that hold the row number too.
        group.bench_function(format!("{name}/plain"), |b| {
            b.iter(|| {
                let rows = black_box(words).iter().zip(0..);
                let mut packed: Vec<u64> = rows.map(|(word, row)| word << 16 | row).collect();
                packed.sort_unstable();
                Vec::from_iter(packed.into_iter().map(|packed| packed as u32 & 0xFFFF))
            });
        });
    }

    let mut keys: Vec<u32> = even.iter().map(|&word| word as u32).collect();
    let (entries, mut rows) = (sort::scatter(&keys, u32::MAX), vec![0; ROWS]);
    group.bench_function("place/ours", |b| {
        b.iter(|| sort::place(black_box(&entries), &mut keys, black_box(&mut rows)))
    });
    group.bench_function("place/portable", |b| {
        b.iter(|| sort::place_portably(black_box(&entries), &mut keys, black_box(&mut rows)))
    });
    group.bench_function("place/insertion", |b| {
        b.iter(|| {
            let mut entries = black_box(&entries).clone();
            for next in 1..entries.len() {
                let (entry, mut at) = (entries[next], next);
                while at > 0 && entries[at - 1] > entry {
                    (entries[at], at) = (entries[at - 1], at - 1);
                }
                entries[at] = entry;
            }
            entries
        });
    });
    group.finish();
}

/// Intervals against points, with four pairs for each.
fn sweeps(criterion: &mut Criterion) {
    const LIMIT: usize = 8192;
    let rng = &mut StdRng::seed_from_u64(1);
    let [lows, points] = [(); 2].map(|()| {
        let mut words = Vec::from_iter((0..ROWS).map(|_| rng.random_range(0..500 * ROWS as u64)));
        words.sort_unstable();
        words
    });
    let (groups, highs) = (&vec![0; ROWS], Vec::from_iter(lows.iter().map(|low| low + 2000)));
    let lines = Both([
        Line { groups, lows: &lows, highs: &highs },
        Line { groups, lows: &points, highs: &points },
    ]);
    let mut group = criterion.benchmark_group("sweep");
    group.throughput(Throughput::Elements(2 * ROWS as u64));
    group.bench_function("ours", |b| {
        b.iter(|| {
            let mut cursor = RangeCursor::default();
            while !cursor.is_done(Both([ROWS; 2])) {
                black_box(cursor.advance(lines, LIMIT));
            }
        });
    });
    group.bench_function("plain", |b| {
        b.iter(|| {
            let mut cursor = SweepCursor::default();
            while !cursor.is_done(Both([ROWS; 2])) {
                let mut pairs = Both::from_fn(|_| Vec::with_capacity(LIMIT));
                cursor.advance(lines, LIMIT, &mut pairs, |_, _| true);
                black_box(pairs);
            }
        });
    });
    group.finish();
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    targets = sorts, sweeps
}
criterion_main!(benches);
