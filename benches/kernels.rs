//! The kernels, each beside its plain twin. They are private to the crate, so they are compiled here.

#![allow(dead_code)]

#[path = "../src/kernel/hash.rs"]
mod hash;
#[path = "../src/kernel/partition.rs"]
mod partition;
#[path = "../src/kernel/sort.rs"]
mod sort;
#[path = "../src/kernel/table.rs"]
mod table;

use std::hint::black_box;
use std::time::Duration;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use hashbrown::HashTable;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

/// The rows of a chunk, or of one partition.
const ROWS: usize = 1 << 16;

fn kernels(criterion: &mut Criterion) {
    let mut rng = rand::rngs::StdRng::seed_from_u64(1);
    let codes: Vec<u64> = (0..ROWS).map(|_| rng.random()).collect();
    let mut probes = codes.clone();
    probes.shuffle(&mut rng);
    let mut group = criterion.benchmark_group("kernel");
    group.throughput(Throughput::Elements(ROWS as u64));
    let (mut homes, mut packed) = (vec![0_u32; ROWS], vec![0_u64; ROWS]);
    // `black_box` on each row keeps the compiler from vectorising a twin.
    let home = |code: u64| black_box((hash::mix(code, 7) >> 56) as u32);

    group.bench_function("hash/vector", |b| {
        b.iter(|| hash::hash_keys(&codes, 7, 8, black_box(&mut homes)))
    });
    group.bench_function("hash/scalar", |b| {
        b.iter(|| homes.iter_mut().zip(&codes).for_each(|(out, &code)| *out = home(code)))
    });

    group.bench_function("partition/vector", |b| b.iter(|| partition::partition(&codes, 7, 8)));
    group.bench_function("partition/scalar", |b| {
        b.iter(|| {
            let mut parts = vec![Vec::new(); 256];
            codes.iter().zip(0_u32..).for_each(|(&code, row)| parts[home(code) as usize].push(row));
            parts
        });
    });

    group.bench_function("sort-keys/vector", |b| {
        b.iter(|| sort::pack_words(&codes, 0, 0, 16, 16, black_box(&mut packed)))
    });
    group.bench_function("sort-keys/scalar", |b| {
        b.iter(|| {
            packed
                .iter_mut()
                .zip(&codes)
                .zip(0..)
                .for_each(|((out, code), row)| *out = black_box(code >> 16 << 16 | row))
        });
    });
    group.bench_function("sort/packed", |b| {
        b.iter(|| sort::sort_by_words(&codes, 0, None::<fn(usize, usize) -> std::cmp::Ordering>))
    });
    group.bench_function("sort/by-row-number", |b| {
        b.iter(|| {
            let mut order: Vec<u32> = (0..ROWS as u32).collect();
            order.sort_unstable_by_key(|&row| codes[row as usize]);
            order
        });
    });

    group.bench_function("build-and-probe/ours", |b| {
        b.iter(|| {
            let (table, mut cursor) = (table::Table::hashed(&codes), table::Cursor::new(0));
            let (mut found, mut probing) = (Vec::with_capacity(ROWS), Vec::with_capacity(ROWS));
            while !cursor.is_done(ROWS) {
                table.probe(&probes, &mut cursor, usize::MAX, &mut found, &mut probing);
            }
            (found, probing)
        });
    });
    group.bench_function("build-and-probe/hashbrown", |b| {
        b.iter(|| {
            let (mut table, hash) =
                (HashTable::with_capacity(ROWS), |code| hash::mix(code, 7).rotate_left(7));
            for (&code, row) in codes.iter().zip(0_u32..) {
                table.insert_unique(hash(code), (code, row), |entry| hash(entry.0));
            }
            let (mut found, mut probing) = (Vec::with_capacity(ROWS), Vec::with_capacity(ROWS));
            for (&code, row) in probes.iter().zip(0_u32..) {
                for entry in table.iter_hash(hash(code)).filter(|entry| entry.0 == code) {
                    found.push(entry.1);
                    probing.push(row);
                }
            }
            (found, probing)
        });
    });
    group.finish();
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    targets = kernels
}
criterion_main!(benches);
