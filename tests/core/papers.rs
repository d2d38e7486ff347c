//! What the papers promise beyond the right rows: the work in a stall, and the choice of victims.

use std::time::Duration;

use earlyjoin::arrow::array::{AsArray, Int64Array, RecordBatch};
use earlyjoin::arrow::datatypes::Int64Type;
use earlyjoin::condition::Band;
use earlyjoin::{Algorithm, JoinType, Metrics, PushJoin, Side, Step};
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::behaviour::{batches, builder, shuffled};
use crate::scenario::{JOIN_TYPES, Scenario, Shape, algorithms};

/// A join of `behaviour::batches` whose inputs never end. Its methods count the rows that come out.
struct Open {
    join: PushJoin,
    metrics: Metrics,
}

impl Open {
    fn new(algorithm: Algorithm, budget: usize) -> Self {
        let join = builder(&[batches(&[0], 1), batches(&[0], 1)]).algorithm(algorithm);
        let join = join.projection([1, 3]).memory_limit(budget).build().unwrap();
        Self { metrics: join.metrics(), join: join.start().unwrap() }
    }

    fn step_until(&mut self, stop: impl Fn(&PushJoin, usize) -> bool) -> usize {
        let mut rows = 0;
        loop {
            match self.join.step().unwrap() {
                Step::Output(batch) => rows += batch.num_rows(),
                Step::Input(_) | Step::Done => return rows,
                _ => {}
            }
            if stop(&self.join, rows) {
                return rows;
            }
        }
    }

    fn push(&mut self, side: Side, keys: &[i64]) -> usize {
        let push = |batch| {
            self.join.push(side, batch).unwrap();
            self.step_until(|_, _| false)
        };
        batches(keys, 500).into_iter().map(push).sum()
    }

    fn push_in_step(&mut self, [left, right]: &[Vec<i64>; 2]) -> usize {
        let both = |(left, right)| self.push(Side::Left, left) + self.push(Side::Right, right);
        left.chunks(500).zip(right.chunks(500)).map(both).sum()
    }

    fn stall(&mut self) -> usize {
        self.join.stall();
        self.step_until(|_, _| false)
    }
}

#[test]
fn a_stall_brings_out_the_pairs_that_each_paper_joins_in_one() {
    use Algorithm::*;
    const ROWS: usize = 80_000;
    let inputs = [1, 2].map(|seed| shuffled(ROWS as i64, 3, seed));
    for algorithm in [XJoin, HashMerge, Rpj, Diner, Dphj, Pmj] {
        let mut join = Open::new(algorithm, 1 << 20);
        let (arriving, stalled) = (join.push_in_step(&inputs), join.stall());
        let missing = ROWS - arriving - stalled;
        let is_as_promised = match algorithm {
            // Disk meets memory, but not disk, where most rows are.
            XJoin => stalled > ROWS / 20 && missing > ROWS / 4,
            // Disk meets disk, but not memory.
            HashMerge | Diner => stalled > ROWS / 4 && missing > 0,
            Rpj => stalled > ROWS / 2 && missing == 0,
            _ => stalled == 0,
        };
        assert!(is_as_promised, "{algorithm}: {arriving} rows, then {stalled} in the stall");
        assert_eq!(join.stall(), 0, "{algorithm} left work for another stall");
    }
}

#[test]
fn in_a_stall_rows_in_memory_find_all_their_matches_on_disk() {
    for algorithm in [Algorithm::XJoin, Algorithm::Rpj] {
        let (mut join, keys) = (Open::new(algorithm, 1 << 20), shuffled(80_000, 3, 1));
        join.push(Side::Left, &keys);
        let arriving = join.push(Side::Right, &keys[..200]);
        assert!(arriving < 100 && arriving + join.stall() == 200, "{algorithm}");
    }
}

#[test]
fn work_in_a_stall_gives_way_to_more_input_than_memory_holds() {
    use Algorithm::*;
    const ROWS: usize = 150_000;
    let inputs = [1, 2].map(|seed| shuffled(ROWS as i64, 2, seed));
    // The hash joins finish the task in hand, which is one bucket's, before they flush.
    for algorithm in [ProgressiveSweep, Diner, HashMerge, Rpj] {
        let mut join = Open::new(algorithm, 1 << 20);
        let owed = ROWS - join.push_in_step(&inputs);
        join.join.stall();
        let mut rows = join.step_until(|_, rows| rows > 0);
        for batch in batches(&Vec::from_iter((0..70_000).map(|n| 2 * n + 1)), 2000) {
            join.join.push(Side::Left, batch).unwrap();
            rows += join.step_until(|join, _| join.wants_input());
        }
        assert!(rows < owed / 2, "{algorithm} took the input only after {rows} of {owed} rows");
        Side::BOTH.into_iter().for_each(|side| join.join.end(side));
        assert_eq!(rows + join.step_until(|_, _| false), owed, "{algorithm}");
    }
}

#[test]
fn hash_merge_flushes_the_bucket_that_restores_the_balance_and_not_the_largest() {
    let mut apart = 0;
    for (leaning, largest) in (1..9).map(|key| (key, 1000 * key + 7)) {
        let (mut join, mut rounds) = (Open::new(Algorithm::HashMerge, 256 << 10), 0);
        while join.metrics.spill_bytes_written() == 0 {
            join.push(Side::Left, &[leaning; 80]);
            join.push(Side::Left, &[largest; 55]);
            join.push(Side::Right, &[largest; 65]);
            rounds += 1;
        }
        let stayed = [leaning, largest].map(|key| join.push(Side::Right, &[key]) > 40 * rounds);
        // Two keys of one bucket leave together.
        assert!(!stayed[0], "the left input still fills the memory");
        apart += usize::from(stayed[1]);
    }
    assert!(apart >= 3, "the largest bucket stayed only {apart} times");
}

#[test]
fn rpj_and_diner_keep_the_rows_that_the_other_input_will_match() {
    let rng = &mut StdRng::seed_from_u64(1);
    // The inputs overlap in a twentieth of their values: in one range, or in a few frequent keys.
    let ranges = [0, 95_000]
        .map(|least| Vec::from_iter((0..100_000).map(|_| least + rng.random_range(0..100_000))));
    let frequent = [(); 2].map(|()| {
        let mut key = || match rng.random_bool(0.01) {
            true => rng.random_range(0..10_i64).wrapping_mul(0x1E37_79B9_7F4A_7C15) & !1,
            false => rng.random::<i64>() | 1,
        };
        Vec::from_iter((0..100_000).map(|_| key()))
    });
    for (inputs, name) in [(ranges, "a range"), (frequent, "frequent keys")] {
        let [xjoin, rpj, diner] = [Algorithm::XJoin, Algorithm::Rpj, Algorithm::Diner]
            .map(|algorithm| Open::new(algorithm, 1 << 20).push_in_step(&inputs));
        assert!(rpj > 2 * xjoin && diner > 2 * xjoin, "{name}: {xjoin}, {rpj} and {diner} rows");
    }
}

#[test]
fn rpj_keeps_the_input_that_arrives_slowly() {
    let (slow, fast) = (shuffled(8000, 1 << 30, 1), shuffled(8000, 1 << 30, 2).repeat(20));
    let mut join = Open::new(Algorithm::Rpj, 1 << 20);
    for (slow, fast) in slow.chunks(50).zip(fast.chunks(1000)) {
        join.push(Side::Left, slow);
        join.push(Side::Right, fast);
    }
    let found = join.push(Side::Right, &slow);
    assert!(join.metrics.spill_bytes_written() > 0 && found > 7600, "{found} of 8000 are there");
}

fn classic() -> impl Iterator<Item = Algorithm> {
    use Algorithm::*;
    algorithms().filter(|one| !matches!(one, ProgressiveHash | ProgressiveSweep | BlockNestedLoop))
}

#[test]
fn classic_algorithms_spill_in_partitions() {
    for (number, algorithm) in classic().enumerate() {
        for turn in 0..4 {
            let seed = 4 * number + turn;
            let scenario = Scenario::new(Shape {
                join_type: JOIN_TYPES[seed % JOIN_TYPES.len()],
                hot: [[0.0; 2], [0.6, 0.001]][turn % 2],
                budget: Some(256 << 10).filter(|_| algorithm != Algorithm::SymmetricHash),
                ..Shape::plain(seed as u64, 4000)
            });
            scenario.assert_complete(&scenario.stream(scenario.builder(algorithm)).unwrap());
        }
    }
}

fn source(
    batches: &[RecordBatch],
) -> impl futures::Stream<Item = std::io::Result<RecordBatch>> + use<> {
    stream::iter(batches.to_vec()).map(Ok)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_partition_works_in_a_stall() {
    let inputs = [1, 2].map(|seed| batches(&shuffled(60_000, 9, seed), 1000));
    for (algorithm, budget) in [(Algorithm::Rpj, 1 << 20), (Algorithm::SymmetricHash, 16 << 20)] {
        let join = builder(&inputs).algorithm(algorithm).memory_limit(budget).threads(3);
        let [left, right] = inputs.each_ref().map(|input| source(input).chain(stream::pending()));
        let (mut output, mut rows) = (join.build().unwrap().stream(left, right).unwrap(), 0);
        while rows < 60_000 {
            let batch = tokio::time::timeout(Duration::from_secs(120), output.next()).await;
            rows += batch.expect("matches were held back").unwrap().unwrap().num_rows();
        }
        assert_eq!(rows, 60_000);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_sorted_result_keeps_to_one_partition() {
    let inputs = [1, 2].map(|seed| batches(&shuffled(60_000, 9, seed), 1000));
    for (join_type, is_sorted) in [(JoinType::Inner, true), (JoinType::Left, false)] {
        let join = builder(&inputs).algorithm(Algorithm::SortMerge).join_type(join_type).threads(4);
        let join = join.build().unwrap();
        assert_eq!(join.is_sorted(), is_sorted);
        let output = join.stream(source(&inputs[0]), source(&inputs[1])).unwrap();
        let output: Vec<_> = output.try_collect().await.unwrap();
        let keys = output.iter().flat_map(|batch| batch.column(0).as_primitive::<Int64Type>());
        let keys = Vec::from_iter(keys);
        assert_eq!((keys.len(), keys.is_sorted()), (60_000, is_sorted));
    }
}

#[test]
fn in_a_stall_the_sweep_reads_no_runs_that_time_has_passed() {
    // Column 0 is one of ten sources, and column 1 a time.
    let events = |times: std::ops::Range<i64>| {
        let sources = batches(&Vec::from_iter(times.clone().map(|time| time % 10)), usize::MAX);
        let times = batches(&Vec::from_iter(times), usize::MAX);
        let columns = vec![sources[0].column(0).clone(), times[0].column(0).clone()];
        RecordBatch::try_new(times[0].schema(), columns).unwrap()
    };
    let width = Int64Array::new_scalar(10);
    let join = builder(&[vec![events(0..1)], vec![events(0..1)]]).memory_limit(4 << 20);
    let join = join.condition(Band::new(1, 1, &width, &width)).build().unwrap();
    let (mut join, mut rows) = (Open { metrics: join.metrics(), join: join.start().unwrap() }, 0);
    for start in (0..100_000).step_by(1000) {
        for side in Side::BOTH {
            join.join.push(side, events(start..start + 1000)).unwrap();
            rows += join.step_until(|_, _| false);
        }
        rows += join.stall();
        assert_eq!(rows as i64, 3 * (start + 1000) - 20);
    }
    let (written, read) = (join.metrics.spill_bytes_written(), join.metrics.spill_bytes_read());
    assert!(written > 0 && read < 2 * written, "{read} bytes read of {written}");
}
