//! Times each kernel of the hash joins beside the plain loop that one would write in its place. The
//! compiler is free to vectorise the plain loops for the default target.
//!
//! The kernels are private to the crate, so their files are compiled into this benchmark.

#![allow(dead_code, unused_imports)]

#[path = "../src/kernel/hash.rs"]
mod hash;
#[path = "../src/kernel/partition.rs"]
mod partition;
#[path = "../src/kernel/prefetch.rs"]
mod prefetch;
#[path = "../src/kernel/select.rs"]
mod select;
#[path = "../src/kernel/table/mod.rs"]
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
    let keys: Vec<u64> = (0..ROWS).map(|_| rng.random()).collect();
    let mut probes = keys.clone();
    probes.shuffle(&mut rng);
    let mut group = criterion.benchmark_group("kernel");
    group.throughput(Throughput::Elements(ROWS as u64));
    let mut homes = vec![0_u32; ROWS];
    let home = |key: u64| (hash::mix(key, 7) >> 56) as u32;

    group.bench_function("hash/ours", |b| {
        b.iter(|| hash::hash_keys(black_box(&keys), 7, 8, black_box(&mut homes)))
    });
    group.bench_function("hash/plain", |b| {
        b.iter(|| {
            for (out, &key) in black_box(&mut homes).iter_mut().zip(black_box(&keys)) {
                *out = home(key);
            }
        })
    });

    // A join keeps what it has partitioned, so the places that it writes to are not in the cache.
    let mut kept = vec![vec![keys.clone(); 2]; 256];
    let mut turns = (0..kept.len()).cycle();
    group.bench_function("partition/ours", |b| {
        b.iter(|| {
            let split = partition::Partitioning::new(&[black_box(&keys)], 7, 8);
            let columns = [&keys, &probes].map(|column| split.scatter([column.iter().copied()]));
            kept[turns.next().unwrap()] = Vec::from(columns);
        })
    });
    group.bench_function("partition/plain", |b| {
        b.iter(|| {
            let homes: Vec<_> = black_box(&keys).iter().map(|&key| home(key) as u8).collect();
            let mut starts = [0_u32; 257];
            homes.iter().for_each(|&home| starts[usize::from(home) + 1] += 1);
            (1..starts.len()).for_each(|p| starts[p] += starts[p - 1]);
            let scatter = |column: &Vec<u64>| {
                let (mut cursors, mut scattered) = (starts, vec![0; ROWS]);
                for (&value, &home) in column.iter().zip(&homes) {
                    scattered[cursors[usize::from(home)] as usize] = value;
                    cursors[usize::from(home)] += 1;
                }
                scattered
            };
            kept[turns.next().unwrap()] = Vec::from([&keys, &probes].map(scatter));
        });
    });

    let links: Vec<u32> = (0..select::BLOCK).map(|_| rng.random()).collect();
    let (rows, mut kept) = (Vec::from_iter(0..select::BLOCK as u32), select::Selected::default());
    group.bench_function("select/ours", |b| {
        b.iter(|| {
            for _ in 0..ROWS / select::BLOCK {
                black_box(select::select_above(black_box(&links), &rows, 1 << 31, &mut kept));
            }
        })
    });
    group.bench_function("select/plain", |b| {
        b.iter(|| {
            for _ in 0..ROWS / select::BLOCK {
                let links = black_box(&links);
                black_box(select::select_above_portably(links, &rows, 1 << 31, &mut kept, 0));
            }
        })
    });

    group.bench_function("build-and-probe/ours", |b| {
        b.iter(|| {
            let (table, mut cursor) = (table::KeyTable::hashed(&keys), table::Cursor::new(0));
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
                (HashTable::with_capacity(ROWS), |key| hash::mix(key, 7).rotate_left(7));
            for (&key, row) in keys.iter().zip(0_u32..) {
                table.insert_unique(hash(key), (key, row), |entry| hash(entry.0));
            }
            let (mut found, mut probing) = (Vec::with_capacity(ROWS), Vec::with_capacity(ROWS));
            for (&key, row) in probes.iter().zip(0_u32..) {
                for entry in table.iter_hash(hash(key)).filter(|entry| entry.0 == key) {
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
