//! Multiway joins of 3 to 5 inputs against nested loops: chains, stars and cycles, on different keys.

use std::collections::HashSet;
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use earlyjoin::arrow::array::{ArrayRef, AsArray, BooleanArray, Int32Array, RecordBatch};
use earlyjoin::arrow::datatypes::{DataType, Field, Int32Type, Int64Type, Schema, SchemaRef};
use earlyjoin::{Algorithm, Error, JoinStream, MultiJoin, MultiJoinBuilder, Phase, Residual};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::{IndexedMutRandom, IndexedRandom};
use rand::{Rng, SeedableRng};

use crate::behaviour::{batches, shuffled};
use crate::columns::column;
use crate::scenario::{SMALLEST_BUDGET, cells, drive, lines};

const ALGORITHMS: [Algorithm; 2] = [Algorithm::Mjoin, Algorithm::Miner];
const KEYS: usize = 2;

/// Each input has two keys, its row number and a payload.
struct Problem {
    schema: SchemaRef,
    keys: Vec<Vec<[Option<u32>; KEYS]>>,
    batches: Vec<Vec<RecordBatch>>,
    equalities: Vec<[(usize, usize); 2]>,
    /// Inputs whose row numbers must not add up to a multiple of three.
    residuals: Vec<Vec<usize>>,
    budget: Option<usize>,
}

impl Problem {
    fn new(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (inputs, rows) = (rng.random_range(3..=5), *[30, 300, 600].choose(rng).unwrap());
        let key_type = [
            DataType::Int64,
            DataType::Int32,
            DataType::Utf8View,
            DataType::Decimal128(30, 4),
            DataType::Float64,
        ]
        .choose(rng)
        .unwrap()
        .clone();
        let types = [key_type.clone(), key_type, DataType::Int32, DataType::Utf8View];
        let schema = Arc::new(Schema::new(
            types.iter().map(|kind| Field::new("c", kind.clone(), true)).collect::<Vec<_>>(),
        ));
        let (star, cycle, composite) =
            (seed.is_multiple_of(3), seed % 3 == 1, rng.random_bool(0.3));
        let mut equalities = Vec::new();
        for input in 1..inputs {
            equalities.push([
                (if star { 0 } else { input - 1 }, rng.random_range(0..KEYS)),
                (input, rng.random_range(0..KEYS)),
            ]);
        }
        if cycle {
            equalities.push([(inputs - 1, 1), (0, 1)]);
        }
        if composite {
            equalities.push(equalities[0].map(|(input, key)| (input, 1 - key)));
        }

        let (mut keys, mut batches) = (Vec::new(), Vec::new());
        for _ in 0..inputs {
            let len = if rng.random_bool(0.02) { 0 } else { rng.random_range(rows / 2..=rows) };
            // The two keys of a row mostly agree, so that cycles close.
            let row = |_| {
                let key = rng.random_range(0..rows as u32 * 2 / 3);
                [0; KEYS]
                    .map(|_| rng.random_bool(0.98).then(|| key + u32::from(rng.random_bool(0.2))))
            };
            let own: Vec<_> = (0..len).map(row).collect();
            let size = *[1, 17, 100, 1000].choose(rng).unwrap();
            let batch = |(number, rows): (usize, &[[Option<u32>; KEYS]])| {
                let numbers = number * size..number * size + rows.len();
                let mut columns: Vec<_> = (0..KEYS)
                    .map(|key| {
                        column(
                            &types[key],
                            &rows.iter().map(|row| row[key]).collect::<Vec<_>>(),
                            rng,
                        )
                    })
                    .collect();
                columns.push(Arc::new(Int32Array::from_iter_values(
                    numbers.clone().map(|n| n as i32),
                )));
                columns.push(column(
                    &types[3],
                    &numbers.map(|n| Some(n as u32)).collect::<Vec<_>>(),
                    rng,
                ));
                RecordBatch::try_new(schema.clone(), columns).unwrap()
            };
            batches.push(own.chunks(size).enumerate().map(batch).collect());
            keys.push(own);
        }
        let residual = |_| {
            (0..rng.random_range(1..4))
                .map(|_| rng.random_range(0..inputs))
                .collect::<std::collections::BTreeSet<_>>()
                .into_iter()
                .collect()
        };
        let residuals = (0..seed / 3 % 3).map(residual).collect();
        let budget = *[None, Some(SMALLEST_BUDGET), Some(SMALLEST_BUDGET), Some(150 << 10)]
            .choose(rng)
            .unwrap();
        Self { schema, keys, batches, equalities, residuals, budget }
    }

    fn builder(&self, algorithm: Algorithm) -> MultiJoinBuilder {
        let inputs = self.keys.len();
        let mut builder = MultiJoin::builder(vec![self.schema.clone(); inputs])
            .algorithm(algorithm)
            .projection((0..inputs).map(|input| (input, 3)));
        for &[a, b] in &self.equalities {
            builder = builder.on(a, b);
        }
        for inputs in &self.residuals {
            builder = builder.residual(Residual::new(
                inputs.iter().map(|&input| (input, KEYS)),
                |columns: &[ArrayRef], rows| {
                    let sum = |row| {
                        columns
                            .iter()
                            .map(|column| column.as_primitive::<Int32Type>().value(row))
                            .sum::<i32>()
                    };
                    Ok((0..rows).map(|row| Some(sum(row) % 3 != 0)).collect::<BooleanArray>())
                },
            ));
        }
        builder.memory_limit(self.budget.unwrap_or(usize::MAX))
    }

    /// The sorted result, by nested loops.
    fn expected(&self) -> Vec<String> {
        let mut tuples: Vec<Vec<usize>> = vec![Vec::new()];
        for (input, keys) in self.keys.iter().enumerate() {
            let due: Vec<_> =
                self.equalities.iter().filter(|[a, b]| a.0.max(b.0) == input).collect();
            let extend = |tuple: &Vec<usize>| {
                let key = |row: usize, (of, key): (usize, usize)| {
                    self.keys[of][*tuple.get(of).unwrap_or(&row)][key]
                };
                let fits = |&row: &usize| {
                    due.iter().all(|&&[a, b]| key(row, a).is_some() && key(row, a) == key(row, b))
                };
                (0..keys.len())
                    .filter(fits)
                    .map(|row| [&tuple[..], &[row]].concat())
                    .collect::<Vec<_>>()
            };
            tuples = tuples.iter().flat_map(extend).collect();
        }
        tuples.retain(|tuple| {
            self.residuals
                .iter()
                .all(|inputs| inputs.iter().map(|&input| tuple[input]).sum::<usize>() % 3 != 0)
        });
        let cells: Vec<Vec<_>> =
            self.batches.iter().map(|batches| batches.iter().flat_map(cells).collect()).collect();
        let line = |tuple: &Vec<usize>| {
            tuple
                .iter()
                .zip(&cells)
                .map(|(&row, cells)| cells[row][3].as_str())
                .collect::<Vec<_>>()
                .join("|")
        };
        let mut lines: Vec<_> = tuples.iter().map(line).collect();
        lines.sort();
        lines
    }
}

#[test]
fn pushed_in_any_order_they_give_each_row_once() {
    let (mut spilled, mut from_stalls, mut all) = ([0; 2], [0; 2], 0);
    for seed in 0..150 {
        let problem = Problem::new(seed);
        let (expected, names) = (problem.expected(), Vec::from_iter(0..problem.keys.len()));
        all += expected.len();
        for (index, algorithm) in ALGORITHMS.into_iter().enumerate() {
            let join = problem.builder(algorithm).build().unwrap();
            let metrics = join.metrics();
            let mut rows =
                drive(join.start().unwrap(), &names, &problem.batches, seed, |_, _, _| {}).unwrap();
            rows.sort();
            assert!(
                rows == expected,
                "{algorithm}, seed {seed}: {} rows, not {}",
                rows.len(),
                expected.len()
            );
            assert!(
                metrics.peak_memory_bytes() <= problem.budget.unwrap_or(usize::MAX) as u64,
                "{algorithm}, seed {seed}"
            );
            spilled[index] += usize::from(metrics.spill_bytes_read() > 0);
            from_stalls[index] += metrics.rows(Phase::Stalled);
        }
    }
    assert!(
        all > 10_000 && spilled.iter().all(|&runs| runs > 40) && !from_stalls.contains(&0),
        "{all} {spilled:?} {from_stalls:?}"
    );
}

/// Each input in a few partitions, which sometimes pause for long enough to count as stalled.
fn partitions(
    batches: &[RecordBatch],
    rng: &mut StdRng,
) -> Vec<BoxStream<'static, Result<RecordBatch, Error>>> {
    let mut partitions = vec![Vec::new(); rng.random_range(1..4)];
    for batch in batches {
        let pause =
            rng.random_bool((1.5 / batches.len() as f64).min(0.5)).then(|| rng.random_range(0..10));
        partitions.choose_mut(rng).unwrap().push((batch.clone(), pause));
    }
    let deliver = |(batch, pause): (RecordBatch, Option<u64>)| async move {
        if let Some(millis) = pause {
            tokio::time::sleep(Duration::from_millis(millis)).await;
        }
        Ok(batch)
    };
    partitions.into_iter().map(|batches| stream::iter(batches).then(deliver).boxed()).collect()
}

async fn collect(outputs: Vec<JoinStream>) -> Vec<RecordBatch> {
    let all = stream::select_all(outputs).try_collect();
    tokio::time::timeout(Duration::from_secs(120), all).await.expect("it hangs").unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn on_several_threads_they_give_each_row_once() {
    let cases = std::env::var("PROPTEST_CASES").map_or(100, |cases| cases.parse().unwrap());
    let (mut spilled, mut from_stalls) = ([0; 2], [0; 2]);
    for seed in 200..200 + cases {
        let (problem, rng) = (Problem::new(seed), &mut StdRng::seed_from_u64(!seed));
        let expected = problem.expected();
        for (index, algorithm) in ALGORITHMS.into_iter().enumerate() {
            // A worker needs the smallest budget to itself.
            let threads = rng.random_range(2..=4);
            let budget = problem.budget.map_or(usize::MAX, |_| threads * SMALLEST_BUDGET);
            let join =
                problem.builder(algorithm).threads(threads).memory_limit(budget).build().unwrap();
            let metrics = join.metrics();
            let inputs: Vec<_> =
                problem.batches.iter().map(|batches| partitions(batches, rng)).collect();
            let outputs = join.stream_partitions(inputs, rng.random_range(1..4)).unwrap();
            let mut rows: Vec<_> = collect(outputs).await.iter().flat_map(lines).collect();
            rows.sort();
            assert!(
                rows == expected,
                "{algorithm}, seed {seed}: {} rows, not {}",
                rows.len(),
                expected.len()
            );
            assert!(metrics.peak_memory_bytes() <= budget as u64, "{algorithm}, seed {seed}");
            spilled[index] += u64::from(metrics.spill_bytes_read() > 0);
            from_stalls[index] += metrics.rows(Phase::Stalled);
        }
    }
    assert!(
        spilled.iter().all(|&runs| runs > cases / 5) && !from_stalls.contains(&0),
        "{spilled:?} {from_stalls:?}"
    );
}

/// Inputs large enough for inserts, searches and flushes to overlap all the time. The middle input
/// has each key twice.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn racing_workers_neither_lose_nor_repeat_a_row() {
    const KEYS: i64 = 30_000;
    for (seed, budget) in [usize::MAX, 4 << 20, 1 << 20].into_iter().enumerate() {
        for algorithm in ALGORITHMS {
            let rng = &mut StdRng::seed_from_u64(seed as u64);
            let mut input = |copies| {
                let keys: Vec<_> =
                    (0..copies).flat_map(|_| shuffled(KEYS, 7, rng.random())).collect();
                partitions(&batches(&keys, 150), rng)
            };
            let join = MultiJoin::builder(vec![batches(&[1], 1)[0].schema(); 3])
                .on((0, 0), (1, 0))
                .on((1, 1), (2, 0));
            let join = join
                .projection([(0, 1), (2, 1)])
                .algorithm(algorithm)
                .memory_limit(budget)
                .build()
                .unwrap();
            let metrics = join.metrics();
            let mut keys = Vec::<i64>::new();
            for batch in
                collect(join.stream_partitions([1, 2, 1].map(&mut input), 2).unwrap()).await
            {
                assert_eq!(batch.column(0), batch.column(1));
                keys.extend(batch.column(0).as_primitive::<Int64Type>().values());
            }
            let mut expected = shuffled(KEYS, 7, 0).repeat(2);
            keys.sort_unstable();
            expected.sort_unstable();
            assert!(keys == expected, "{algorithm} in {budget}: {} rows", keys.len());
            assert_eq!(metrics.spill_bytes_read() > 0, budget < usize::MAX);
            assert!(metrics.peak_memory_bytes() <= budget as u64);
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn every_worker_searches_and_rows_come_before_any_input_ends() {
    for algorithm in ALGORITHMS {
        // Each call of the filter waits until a second thread has called it too.
        let threads = Arc::new((Mutex::new(HashSet::new()), Condvar::new()));
        let seen = Arc::clone(&threads);
        let meet = Residual::new([(0, 0)], move |_, rows| {
            let mut threads = seen.0.lock().unwrap();
            threads.insert(std::thread::current().id());
            seen.1.notify_all();
            let wait =
                seen.1.wait_timeout_while(threads, Duration::from_secs(60), |all| all.len() < 2);
            assert!(!wait.unwrap().1.timed_out(), "one search keeps all others out");
            Ok(vec![true; rows].into())
        });
        let inputs = [1, 2, 3].map(|seed| batches(&shuffled(5000, 1, seed), 100));
        let join = MultiJoin::builder(vec![inputs[0][0].schema(); 3])
            .on((0, 0), (1, 0))
            .on((1, 1), (2, 1));
        let endless =
            |batches: Vec<_>| stream::iter(batches).map(Ok::<_, Error>).chain(stream::pending());
        let join = join.algorithm(algorithm).residual(meet).build().unwrap();
        let (mut output, mut rows) = (join.stream(inputs.map(endless)).unwrap(), 0);
        while rows < 5000 {
            let batch = tokio::time::timeout(Duration::from_secs(120), output.next()).await;
            rows += batch.expect("rows are held back").unwrap().unwrap().num_rows();
        }
        assert!(rows == 5000 && threads.0.lock().unwrap().len() >= 2);
    }
}

#[test]
fn in_a_stall_miner_joins_disk_with_disk_and_mjoin_does_not() {
    let inputs = [1, 2, 3].map(|seed| batches(&shuffled(5000, 1, seed), 100));
    let rows = ALGORITHMS.map(|algorithm| {
        let join = MultiJoin::builder(vec![inputs[0][0].schema(); 3])
            .on((0, 0), (1, 0))
            .on((1, 1), (2, 1));
        let (mut join, mut rows) = (
            join.algorithm(algorithm).memory_limit(200 << 10).build().unwrap().start().unwrap(),
            0,
        );
        (0..150).for_each(|turn| join.push(turn % 3, inputs[turn % 3][turn / 3].clone()).unwrap());
        join.stall();
        loop {
            match join.step().unwrap() {
                earlyjoin::Step::Output(batch) => rows += batch.num_rows(),
                earlyjoin::Step::Input(_) => return rows,
                _ => {}
            }
        }
    });
    assert!(0 < rows[0] && 2 * rows[0] < rows[1] && rows[1] <= 5000, "{rows:?}");
}

#[test]
fn wrong_descriptions_are_named() {
    let builder = |inputs| MultiJoin::builder(vec![batches(&[1], 1)[0].schema(); inputs]);
    for (builder, message) in [
        (builder(3).on((0, 0), (1, 0)), "no keys connect input 2"),
        (builder(2).on((0, 0), (0, 1)), "both columns"),
        (builder(2).on((0, 0), (2, 0)), "no input 2"),
        (builder(2).on((0, 0), (1, 0)).projection([(1, 5)]), "no column 5"),
        (builder(2).on((0, 0), (1, 0)).threads(0), "thread count"),
        (builder(65), "2 to 64 inputs"),
        (builder(2).algorithm(Algorithm::Grace), "use miner or mjoin"),
    ] {
        assert!(builder.build().unwrap_err().to_string().contains(message), "{message}");
    }
}
