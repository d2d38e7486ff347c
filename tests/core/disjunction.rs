//! Joins on any of several alternatives, against nested loops.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use earlyjoin::arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch};
use earlyjoin::arrow::datatypes::{DataType, Int64Type};
use earlyjoin::condition::{Comparison, Inequality, Interval, Overlap};
use earlyjoin::{Alternative, Error, Join, JoinBuilder, JoinType, OrJoin, Residual, Side};
use futures::{StreamExt, TryStreamExt};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::columns::{all_types, capacity, column, is_narrow};
use crate::scenario::{JOIN_TYPES, SMALLEST_BUDGET, drive, lines};

/// The columns of both inputs. The two keys have any type, and a group has three values.
const ID: usize = 0;
const KEYS: [usize; 2] = [1, 2];
const GROUP: usize = 3;
const START: usize = 4;
const END: usize = 5;
const FLAG: usize = 6;
const WIDTH: usize = 7;

type Row = [Option<u32>; WIDTH];

/// What an alternative may require.
#[derive(Debug, Clone, Copy)]
enum Test {
    Equal(usize, usize),
    NotDistinct(usize),
    Flag(Side),
    Overlap,
    Less,
    OneInThree,
}

impl Test {
    fn holds(self, l: &Row, r: &Row) -> bool {
        let at_most = |a: Option<u32>, b: Option<u32>| a.zip(b).is_some_and(|(a, b)| a <= b);
        match self {
            Self::Equal(a, b) => l[a].is_some() && l[a] == r[b],
            Self::NotDistinct(key) => l[key] == r[key],
            Self::Flag(side) => [l, r][side as usize][FLAG] == Some(1),
            Self::Overlap => at_most(l[START], r[END]) && at_most(r[START], l[END]),
            Self::Less => at_most(l[ID].map(|id| id + 1), r[ID]),
            Self::OneInThree => (l[ID].unwrap() + 2 * r[ID].unwrap()).is_multiple_of(3),
        }
    }

    fn add_to(self, alternative: Alternative) -> Alternative {
        match self {
            Self::Equal(a, b) => alternative.on(a, b),
            Self::NotDistinct(key) => alternative.on_null_safe(key, key),
            Self::Flag(side) => alternative.flagged(side, FLAG),
            Self::Overlap => alternative
                .condition(Overlap::new(Interval::new(START, END), Interval::new(START, END))),
            Self::Less => alternative.condition(Inequality::new(ID, Comparison::Less, ID)),
            Self::OneInThree => alternative.residual(on_ids(|l, r| (l + 2 * r) % 3 == 0)),
        }
    }
}

fn on_ids(test: impl Fn(i64, i64) -> bool + Send + Sync + 'static) -> Residual {
    Residual::new(Side::BOTH.map(|side| (side, ID)), move |columns, _| {
        let [l, r] = [0, 1].map(|side| columns[side].as_primitive::<Int64Type>().values());
        Ok(l.iter().zip(r).map(|(&l, &r)| Some(test(l, r))).collect())
    })
}

const ALTERNATIVES: &[&[Test]] = {
    use Test::*;
    &[
        &[Equal(KEYS[0], KEYS[0])],
        &[Equal(KEYS[1], KEYS[1])],
        &[Equal(KEYS[0], KEYS[0]), OneInThree],
        &[Equal(START, END)],
        &[NotDistinct(KEYS[1])],
        &[NotDistinct(GROUP), Equal(KEYS[0], KEYS[0])],
        &[Equal(KEYS[1], KEYS[1]), Less],
        &[Equal(GROUP, GROUP), Overlap],
        &[Overlap],
        &[Flag(Side::Left), Flag(Side::Right)],
        &[Flag(Side::Right), OneInThree],
        &[Flag(Side::Left), Less],
    ]
};

#[derive(Debug)]
struct Settings {
    seed: u64,
    join_type: JoinType,
    types: [DataType; 2],
    alternatives: Vec<&'static [Test]>,
    /// What all alternatives require.
    shared: Option<Test>,
    budget: Option<usize>,
}

struct Case {
    settings: Settings,
    rows: [Vec<Row>; 2],
    batches: [Vec<RecordBatch>; 2],
    matches: Vec<[usize; 2]>,
}

fn batch(rows: &[Row], types: &[DataType; 2], rng: &mut StdRng) -> RecordBatch {
    let column = |index: usize| {
        let values: Vec<_> = rows.iter().map(|row| row[index]).collect();
        let array: ArrayRef = match KEYS.iter().position(|&key| key == index) {
            Some(key) => column(&types[key], &values, rng),
            None if index == FLAG => {
                Arc::new(values.iter().map(|v| v.map(|v| v == 1)).collect::<BooleanArray>())
            }
            None => Arc::new(values.iter().map(|v| v.map(i64::from)).collect::<Int64Array>()),
        };
        (format!("c{index}"), array, true)
    };
    RecordBatch::try_from_iter_with_nullable((0..WIDTH).map(column)).unwrap()
}

impl Case {
    fn random(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        let mut types = all_types();
        types.retain(|data_type| capacity(data_type) >= 100 && !is_narrow(data_type));
        let shared =
            [Test::Equal(GROUP, GROUP), Test::NotDistinct(GROUP), Test::Less, Test::OneInThree];
        let settings = Settings {
            seed,
            join_type: JOIN_TYPES[seed as usize % JOIN_TYPES.len()],
            types: [(); 2].map(|()| types.choose(rng).unwrap().clone()),
            alternatives: (0..rng.random_range(1..5))
                .map(|_| *ALTERNATIVES.choose(rng).unwrap())
                .collect(),
            shared: shared.choose(rng).copied().filter(|_| rng.random_bool(0.4)),
            budget: *[None, Some(SMALLEST_BUDGET), Some(300 << 10)].choose(rng).unwrap(),
        };
        let rows = [(); 2].map(|()| {
            let count = *[0, 1, 60, 500, 900, 900].choose(rng).unwrap();
            let row = |id| {
                // The second key often follows the first, so that many pairs match in two ways.
                let (key, start) = (rng.random_range(0..700), rng.random_range(0..4000));
                let keys = [key, if rng.random() { key } else { rng.random_range(0..700) }];
                let [first, second] = [0, 1].map(|k| keys[k] % capacity(&settings.types[k]));
                let (end, flag) = (start + rng.random_range(0..4), rng.random_bool(0.005));
                let row = [id, first, second, rng.random_range(0..3), start, end, flag.into()];
                let mut row = row.map(|value| rng.random_bool(0.97).then_some(value));
                row[ID] = Some(id);
                row
            };
            (0..count).map(row).collect::<Vec<_>>()
        });
        let batches = rows.each_ref().map(|rows| {
            let size = *[13, 100, 1000].choose(rng).unwrap();
            rows.chunks(size).map(|rows| batch(rows, &settings.types, rng)).collect()
        });
        let mut matches = Vec::new();
        for (i, l) in rows[0].iter().enumerate() {
            for (j, r) in rows[1].iter().enumerate() {
                let all = |tests: &&[Test]| tests.iter().all(|test| test.holds(l, r));
                if settings.alternatives.iter().any(all) && all(&settings.shared.as_slice()) {
                    matches.push([i, j]);
                }
            }
        }
        Self { settings, rows, batches, matches }
    }

    fn join(&self, threads: usize) -> OrJoin {
        let Settings { join_type, types, shared, budget, .. } = &self.settings;
        let schema = batch(&[], types, &mut StdRng::seed_from_u64(0)).schema();
        let projection = match join_type {
            JoinType::LeftMark | JoinType::RightMark => vec![ID, WIDTH],
            pairs if JOIN_TYPES[..4].contains(pairs) => vec![ID, WIDTH + ID],
            _ => vec![ID],
        };
        let builder = Join::builder(schema.clone(), schema).join_type(*join_type);
        let builder = match shared {
            Some(Test::Equal(a, b)) => builder.on(*a, *b),
            Some(Test::NotDistinct(key)) => builder.on(*key, *key).null_equals_null(true),
            Some(Test::Less) => builder.condition(Inequality::new(ID, Comparison::Less, ID)),
            Some(_) => builder.residual(on_ids(|l, r| (l + 2 * r) % 3 == 0)),
            None => builder,
        };
        let builder = budget.iter().copied().fold(builder, JoinBuilder::memory_limit);
        let alternative =
            |tests: &&[Test]| tests.iter().fold(Alternative::new(), |all, test| test.add_to(all));
        let alternatives = self.settings.alternatives.iter().map(alternative);
        builder.projection(projection).threads(threads).build_any_of(alternatives).unwrap()
    }

    /// The sorted result over the rows that have `arrived`, with the unmatched rows of each input
    /// whose partner has `ended`.
    fn expected(&self, arrived: [usize; 2], ended: [bool; 2]) -> Vec<String> {
        use JoinType::*;
        let join_type = self.settings.join_type;
        let (mut rows, mut matched) = (Vec::new(), arrived.map(|rows| vec![false; rows]));
        for &[l, r] in self.matches.iter().filter(|[l, r]| *l < arrived[0] && *r < arrived[1]) {
            (matched[0][l], matched[1][r]) = (true, true);
            rows.extend(JOIN_TYPES[..4].contains(&join_type).then(|| format!("{l}|{r}")));
        }
        for side in 0..2 {
            for (id, &matched) in matched[side].iter().enumerate() {
                rows.extend(match (join_type, side, matched) {
                    (_, _, false) if !ended[1 - side] => None,
                    (Left | Full, 0, false) => Some(format!("{id}|∅")),
                    (Right | Full, 1, false) => Some(format!("∅|{id}")),
                    (LeftSemi, 0, true) | (RightSemi, 1, true) => Some(id.to_string()),
                    (LeftAnti, 0, false) | (RightAnti, 1, false) => Some(id.to_string()),
                    (LeftMark, 0, _) | (RightMark, 1, _) => Some(format!("{id}|{matched}")),
                    _ => None,
                });
            }
        }
        rows.sort();
        rows
    }

    #[track_caller]
    fn assert_complete(&self, mut rows: Vec<String>, metrics: &earlyjoin::Metrics) {
        rows.sort();
        let expected = self.expected(self.rows.each_ref().map(Vec::len), [true; 2]);
        assert!(
            rows == expected,
            "{} rows, not {}: {:?}",
            rows.len(),
            expected.len(),
            self.settings
        );
        let (peak, budget) = (metrics.peak_memory_bytes(), self.settings.budget);
        assert!(budget.is_none_or(|budget| peak <= budget as u64), "{peak}: {:?}", self.settings);
    }
}

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("PROPTEST_CASES").map_or(80, |cases| cases.parse().unwrap())
}

#[test]
fn pushed_in_any_order_with_every_certain_row_out_in_a_stall() {
    let (mut spilled, mut stalls) = (0, 0);
    for case in seeds().map(Case::random) {
        let join = case.join(1);
        let metrics = join.metrics();
        let in_stall = |rows: &[String], arrived: &[usize], ended: &[bool]| {
            let mut rows = rows.to_vec();
            rows.sort();
            let certain = case.expected([arrived[0], arrived[1]], [ended[0], ended[1]]);
            let is_out = |row| rows.binary_search(row).is_ok();
            assert!(certain.iter().all(is_out), "{:?}", case.settings);
            stalls += usize::from(!certain.is_empty());
        };
        let rows =
            drive(join.start().unwrap(), &Side::BOTH, &case.batches, case.settings.seed, in_stall);
        case.assert_complete(rows.unwrap(), &metrics);
        spilled += usize::from(metrics.spill_bytes_written() > 0);
    }
    assert!(spilled >= 10 && stalls >= 10, "{spilled} spilled, {stalls} stalls");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn streamed_on_several_threads() {
    for case in seeds().map(|seed| Case::random(seed + 1_000_000)) {
        let join = case.join(1 + case.settings.seed as usize % 4);
        let metrics = join.metrics();
        let [left, right] = case.batches.clone().map(|batches| {
            [0, 1].map(|partition| {
                let own = batches.clone().into_iter().skip(partition).step_by(2).enumerate();
                futures::stream::iter(own).then(|(index, batch)| async move {
                    if index == 2 {
                        tokio::time::sleep(std::time::Duration::from_millis(6)).await;
                    }
                    Ok::<_, Error>(batch)
                })
            })
        });
        let outputs = futures::stream::select_all(join.stream_partitions(left, right, 2).unwrap());
        let all = tokio::time::timeout(std::time::Duration::from_secs(60), outputs.try_collect());
        let all: Vec<_> =
            all.await.unwrap_or_else(|_| panic!("hang: {:?}", case.settings)).unwrap();
        case.assert_complete(all.iter().flat_map(lines).collect(), &metrics);
    }
}

fn numbers(rows: i64) -> RecordBatch {
    let column = |step| Arc::new(Int64Array::from_iter_values((0..rows).map(|n| n * step))) as _;
    RecordBatch::try_from_iter([("id", column(1)), ("twice", column(2))]).unwrap()
}

#[test]
fn only_pairs_that_share_a_key_are_tested() {
    let (input, tested) = (numbers(50_000), Arc::new(AtomicUsize::new(0)));
    let count = Arc::clone(&tested);
    let join = Join::builder(input.schema(), input.schema())
        .residual(on_ids(move |_, _| count.fetch_add(1, Relaxed) < usize::MAX))
        .build_any_of([Alternative::new().on(0, 0), Alternative::new().on(0, 1)]);
    let batches = [vec![input.clone()], vec![input]];
    let rows = drive(join.unwrap().start().unwrap(), &Side::BOTH, &batches, 0, |_, _, _| {});
    assert_eq!((rows.unwrap().len(), tested.load(Relaxed)), (74_999, 74_999));
}

#[test]
fn a_wrong_description_is_refused() {
    let schema = numbers(0).schema();
    for (alternatives, message) in [
        (vec![], "at least one alternative"),
        (vec![Alternative::new().on(0, 2)], "the right input has 2 columns, so no column 2"),
        (vec![Alternative::new().flagged(Side::Left, 1)], "'twice' is Int64, not Boolean"),
    ] {
        let join = Join::builder(schema.clone(), schema.clone()).build_any_of(alternatives);
        assert!(matches!(&join, Err(Error::Invalid(text)) if text.contains(message)), "{join:?}");
    }
}
