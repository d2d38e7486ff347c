//! Seeded inputs for the joins in time, and two ways to run a join over them.

use std::sync::Arc;

use earlyjoin::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringViewArray};
use earlyjoin::{EventTime, Join, JoinBuilder, Metrics, Side};
use futures::{StreamExt, TryStreamExt, stream};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::scenario::{drive, lines};

/// The columns of an input.
pub const KEY: usize = 0;
pub const TIME: usize = 1;
pub const ID: usize = 2;
const NAME: usize = 3;
pub const WIDTH: usize = 4;

/// The seeds to try. `PROPTEST_CASES` sets how many.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("PROPTEST_CASES").map_or(usual, |cases| cases.parse().unwrap())
}

#[derive(Debug, Clone, Copy)]
pub struct Row {
    pub key: Option<i64>,
    pub time: Option<i64>,
    pub id: i64,
}

pub fn batch(rows: &[Row]) -> RecordBatch {
    let numbers = |value: fn(&Row) -> Option<i64>| {
        Arc::new(rows.iter().map(value).collect::<Int64Array>()) as ArrayRef
    };
    let name = |row: &Row| row.key.map(|key| format!("the long name of key {key}"));
    RecordBatch::try_from_iter_with_nullable([
        ("key", numbers(|row| row.key), true),
        ("time", numbers(|row| row.time), true),
        ("id", numbers(|row| Some(row.id)), true),
        ("name", Arc::new(rows.iter().map(name).collect::<StringViewArray>()), true),
    ])
    .unwrap()
}

pub struct Inputs {
    pub seed: u64,
    /// In the order of arrival.
    pub rows: [Vec<Row>; 2],
    /// The lateness of each input that has an event time.
    pub lateness: [Option<i64>; 2],
    /// Whether some rows are later than that, and so are dropped.
    pub drops: bool,
    key: Option<usize>,
    null_equals_null: bool,
    budget: Option<usize>,
    batch_rows: usize,
}

impl Inputs {
    pub fn new(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let (keys, span) =
            (*[1, 3, 40, 2000].choose(rng).unwrap(), *[3, 400, 50_000].choose(rng).unwrap());
        let origin = *[0, -span / 2, i64::MIN + 1000, i64::MAX - span].choose(rng).unwrap();
        let (nulls, drops) = (*[0.0, 0.05].choose(rng).unwrap(), rng.random_bool(0.3));
        let lateness = [(); 2].map(|()| *[None, Some(0), Some(2), Some(300)].choose(rng).unwrap());
        let rows = lateness.map(|lateness| {
            let len = *[0, 1, 60, 700, 700, 1500].choose(rng).unwrap();
            // The ids are distinct, and in no order.
            let row = |number: i64| {
                let time = match lateness {
                    None => rng.random_range(0..=span),
                    Some(_) if drops && rng.random_bool(0.05) => number * span / len - 999,
                    Some(lateness) => number * span / len - rng.random_range(0..=lateness),
                };
                Row {
                    key: (!rng.random_bool(nulls)).then(|| rng.random_range(0..keys)),
                    time: (!rng.random_bool(nulls)).then_some(origin + time),
                    id: number * 7919 % 10_007,
                }
            };
            (0..len).map(row).collect()
        });
        Self {
            seed,
            rows,
            lateness,
            drops,
            key: *[None, Some(KEY), Some(KEY), Some(NAME)].choose(rng).unwrap(),
            null_equals_null: rng.random_bool(0.3),
            budget: *[None, Some(64 << 10), Some(64 << 10), Some(300 << 10)].choose(rng).unwrap(),
            batch_rows: *[3, 50, 2000].choose(rng).unwrap(),
        }
    }

    pub fn keys_match(&self, left: &Row, right: &Row) -> bool {
        self.key.is_none()
            || (left.key == right.key && (left.key.is_some() || self.null_equals_null))
    }

    pub fn builder(&self) -> JoinBuilder {
        let mut join = Join::builder(batch(&[]).schema(), batch(&[]).schema());
        join = self.key.iter().fold(join, |join, &key| join.on(key, key));
        join = self.budget.iter().fold(join, |join, &bytes| join.memory_limit(bytes));
        for (side, lateness) in Side::BOTH.into_iter().zip(self.lateness) {
            if let Some(lateness) = lateness {
                let time = EventTime::new(TIME).lateness(lateness).drop_late_rows(self.drops);
                join = join.event_time(side, time);
            }
        }
        join.null_equals_null(self.null_equals_null)
    }

    /// Those of `rows`, a partition of input `side`, that are in time, and its watermark after them.
    pub fn in_time(&self, side: usize, rows: &[Row]) -> (Vec<Row>, i128) {
        let mut watermark = i128::MIN;
        let is_in_time = |row: &&Row| match row.time.zip(self.lateness[side]) {
            Some((time, lateness)) => {
                watermark = watermark.max(i128::from(time) - i128::from(lateness));
                i128::from(time) >= watermark
            }
            None => true,
        };
        (rows.iter().filter(is_in_time).copied().collect(), watermark)
    }

    /// Pushes the inputs in a seeded order, and compares the result with `expect`. That gets rows and
    /// watermarks, and gives the output that they make certain. Each stall must have brought it out.
    pub fn check_pushed(
        &self,
        join: JoinBuilder,
        expect: impl Fn(&[Vec<Row>; 2], [i128; 2]) -> Vec<String>,
    ) -> Metrics {
        let join = join.build().unwrap();
        let metrics = join.metrics();
        let batches =
            self.rows.each_ref().map(|rows| rows.chunks(self.batch_rows).map(batch).collect());
        let check = |got: &[String], arrived: &[usize], ended: &[bool]| {
            let known = [0, 1].map(|side| self.in_time(side, &self.rows[side][..arrived[side]]));
            let watermarks = [0, 1].map(|side| if ended[side] { i128::MAX } else { known[side].1 });
            self.assert_same(got.to_vec(), expect(&known.map(|(rows, _)| rows), watermarks));
        };
        let got = drive(join.start().unwrap(), &Side::BOTH, &batches, self.seed, check).unwrap();
        check(&got, &self.rows.each_ref().map(Vec::len), &[true; 2]);
        let limit = self.budget.map_or(u64::MAX, |bytes| bytes as u64);
        assert!(metrics.peak_memory_bytes() <= limit, "over budget with seed {}", self.seed);
        metrics
    }

    /// Streams the inputs, in three partitions each, through four workers.
    pub async fn check_streamed(
        &self,
        join: JoinBuilder,
        expect: impl Fn(&[Vec<Row>; 2], [i128; 2]) -> Vec<String>,
    ) {
        let join = join.threads(4).build().unwrap();
        let (metrics, mut in_time) = (join.metrics(), [Vec::new(), Vec::new()]);
        let [left, right] = [0, 1].map(|side| {
            [0, 1, 2].map(|partition| {
                let chunks = self.rows[side].chunks(self.batch_rows.min(200));
                let own: Vec<_> = chunks.skip(partition).step_by(3).collect();
                in_time[side].extend(self.in_time(side, &own.concat()).0);
                stream::iter(own.into_iter().map(batch).collect::<Vec<_>>()).then(|batch| async {
                    tokio::task::yield_now().await;
                    Ok::<_, std::io::Error>(batch)
                })
            })
        });
        let batches = stream::select_all(join.stream_partitions(left, right, 2).unwrap());
        let batches =
            tokio::time::timeout(std::time::Duration::from_secs(60), batches.try_collect());
        let batches: Vec<_> =
            batches.await.unwrap_or_else(|_| panic!("seed {} hangs", self.seed)).unwrap();
        self.assert_same(
            batches.iter().flat_map(lines).collect(),
            expect(&in_time, [i128::MAX; 2]),
        );
        // A join that is complete early leaves rows unread.
        let late = self.rows.iter().flatten().count() - in_time.iter().flatten().count();
        assert!(metrics.late_rows() <= late as u64);
    }

    fn assert_same(&self, mut got: Vec<String>, mut expected: Vec<String>) {
        got.sort_unstable();
        expected.sort_unstable();
        let first = got.iter().zip(&expected).find(|(got, expected)| got != expected);
        let (seed, rows) = (self.seed, (got.len(), expected.len()));
        assert!(got == expected, "seed {seed}: {rows:?} rows, which first differ in {first:?}");
    }
}

/// Steps until the join needs input, and returns its rows, sorted.
pub fn drain(join: &mut earlyjoin::PushJoin) -> Vec<String> {
    let mut rows = Vec::new();
    loop {
        match join.step().unwrap() {
            earlyjoin::Step::Output(batch) => rows.extend(lines(&batch)),
            earlyjoin::Step::Working => {}
            _ => break,
        }
    }
    rows.sort();
    rows
}
