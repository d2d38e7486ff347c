//! `index-nested-loop` and `zig-zag` over a store of the test's own.

use std::ops::{Bound, RangeBounds};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use earlyjoin::arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch};
use earlyjoin::arrow::compute::cast;
use earlyjoin::arrow::datatypes::{DataType, Field, Int64Type, Schema, SchemaRef};
use earlyjoin::{Error, Join, JoinBuilder, JoinType, OrderedIndex, Result, Side};
use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::scenario::{JOIN_TYPES, SMALLEST_BUDGET, lines};

/// A key of five digits, which sorts alike as a number and as text, and a row number.
type Row = (Option<i64>, i64);

fn schema(key: &DataType) -> SchemaRef {
    let fields = [("k", key.clone()), ("v", DataType::Int64)];
    Arc::new(Schema::new(Vec::from_iter(fields.map(|(name, kind)| Field::new(name, kind, true)))))
}

fn batch(rows: &[Row], key: &DataType) -> RecordBatch {
    let keys = cast(&Int64Array::from_iter(rows.iter().map(|row| row.0)), key).unwrap();
    let numbers = Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.1)));
    RecordBatch::try_new(schema(key), vec![keys, numbers]).unwrap()
}

/// Sorted rows in pages. A lookup returns whole pages.
struct Store {
    rows: Vec<Row>,
    key: DataType,
    page: usize,
    lookups: Mutex<Vec<Vec<i64>>>,
    keys_read: AtomicUsize,
    is_broken: bool,
}

impl Store {
    fn new(keys: impl IntoIterator<Item = Option<i64>>, key: &DataType, page: usize) -> Self {
        let mut rows: Vec<_> = keys.into_iter().zip(0..).collect();
        rows.sort();
        let (lookups, keys_read) = Default::default();
        Self { rows, key: key.clone(), page, lookups, keys_read, is_broken: false }
    }

    fn numbers(&self, keys: &ArrayRef) -> Vec<i64> {
        assert!(*keys.data_type() == self.key && keys.null_count() == 0);
        cast(keys, &DataType::Int64).unwrap().as_primitive::<Int64Type>().values().to_vec()
    }
}

impl OrderedIndex for Store {
    fn key_column(&self) -> usize {
        0
    }

    fn lookup(&self, keys: ArrayRef) -> BoxStream<'static, Result<RecordBatch>> {
        if self.is_broken {
            return stream::iter([Err(Error::external("the store is offline"))]).boxed();
        }
        let keys = self.numbers(&keys);
        assert!(keys.is_sorted_by(|a, b| a < b));
        let is_wanted = |row: &Row| row.0.is_some_and(|key| keys.binary_search(&key).is_ok());
        let pages = self.rows.chunks(self.page).filter(|page| page.iter().any(is_wanted));
        let pages: Vec<_> = pages.map(|page| Ok(batch(page, &self.key))).collect();
        self.lookups.lock().unwrap().push(keys);
        stream::iter(pages).boxed()
    }

    fn keys_from(&self, start: Bound<ArrayRef>, _: usize) -> BoxFuture<'static, Result<ArrayRef>> {
        let ahead = (start.map(|key| self.numbers(&key)[0]), Bound::Unbounded);
        let is_ahead = |row: &&Row| row.0.is_some_and(|key| self.is_broken || ahead.contains(&key));
        let rows: Vec<_> = self.rows.iter().filter(is_ahead).take(self.page).copied().collect();
        self.keys_read.fetch_add(rows.len(), Relaxed);
        ready(Ok(batch(&rows, &self.key).column(0).clone())).boxed()
    }
}

fn builder(key: &DataType) -> JoinBuilder {
    Join::builder(schema(key), schema(key)).on(0, 0)
}

fn nested_loops(inputs: [&[Row]; 2], join_type: JoinType) -> Vec<String> {
    use JoinType::*;
    let text = |row: &Row| format!("{}|{}", row.0.map_or("∅".into(), |key| key.to_string()), row.1);
    let mut rows = Vec::new();
    for (side, row) in (0..2).flat_map(|side| inputs[side].iter().map(move |row| (side, row))) {
        let partners = inputs[1 - side].iter().filter(|other| row.0.is_some() && other.0 == row.0);
        let (own, matched) = (text(row), partners.clone().next().is_some());
        if side == 0 && matches!(join_type, Inner | Left | Right) {
            rows.extend(partners.map(|partner| format!("{own}|{}", text(partner))));
        }
        rows.extend(match (join_type, side, matched) {
            (Left, 0, false) => Some(format!("{own}|∅|∅")),
            (Right, 1, false) => Some(format!("∅|∅|{own}")),
            (LeftSemi, 0, true) | (RightSemi, 1, true) => Some(own),
            (LeftAnti, 0, false) | (RightAnti, 1, false) => Some(own),
            (LeftMark, 0, _) | (RightMark, 1, _) => Some(format!("{own}|{matched}")),
            _ => None,
        });
    }
    rows.sort();
    rows
}

async fn sorted_lines(output: BoxStream<'static, Result<RecordBatch>>) -> Vec<String> {
    let batches: Vec<_> = output.try_collect().await.unwrap();
    let mut rows: Vec<_> = batches.iter().flat_map(lines).collect();
    rows.sort();
    rows
}

#[tokio::test(flavor = "multi_thread")]
async fn both_give_the_rows_of_nested_loops_or_refuse_the_join_type() {
    use JoinType::*;
    for (seed, join_type) in (0..80).zip(JOIN_TYPES.into_iter().cycle()) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let key =
            [DataType::Int32, DataType::Int64, DataType::Utf8View].choose(rng).unwrap().clone();
        let stores = [(); 2].map(|()| {
            let (rows, page) = (*[0, 1, 300, 900].choose(rng).unwrap(), rng.random_range(1..60));
            let least = 10_000 + rng.random_range(0..40);
            let domain = least..least + *[60, 400, 3000].choose(rng).unwrap();
            let mut key_of = |_| Some(rng.random_range(domain.clone())).filter(|key| key % 17 > 0);
            Arc::new(Store::new((0..rows).map(&mut key_of), &key, page))
        });
        let expected = nested_loops([&stores[0].rows, &stores[1].rows], join_type);
        let budget = *[SMALLEST_BUDGET * 2, usize::MAX].choose(rng).unwrap();
        let join = || builder(&key).join_type(join_type).memory_limit(budget).build().unwrap();
        let needs_all = [[Left, LeftAnti, LeftMark, Full], [Right, RightAnti, RightMark, Full]]
            .map(|types| types.contains(&join_type));
        for side in Side::BOTH {
            let mut outer = stores[side.other() as usize].rows.clone();
            outer.sort_by_key(|row| row.1);
            let outer = outer.chunks(rng.random_range(10..200)).map(|rows| batch(rows, &key));
            let outer = stream::iter(Vec::from_iter(outer)).map(Ok::<_, Error>);
            let output = join().index_nested_loop(side, stores[side as usize].clone(), outer);
            assert_eq!(output.is_err(), needs_all[side as usize], "seed {seed}");
            if let Ok(output) = output {
                assert_eq!(sorted_lines(output).await, expected, "seed {seed}, {side}");
            }
        }
        let output = join().zig_zag(stores[0].clone(), stores[1].clone());
        assert_eq!(output.is_err(), needs_all.contains(&true), "seed {seed}");
        if let Ok(output) = output {
            assert_eq!(sorted_lines(output).await, expected, "seed {seed}");
        }
    }
}

const KEY: DataType = DataType::Int64;

#[tokio::test]
async fn each_outer_batch_is_looked_up_and_answered_as_it_arrives() {
    let store = Arc::new(Store::new((0..1000).map(Some), &KEY, 10));
    let (sender, outer) = futures::channel::mpsc::unbounded::<Result<RecordBatch>>();
    let join = builder(&KEY).join_type(JoinType::Left).projection([0, 3]).build().unwrap();
    let mut output = join.index_nested_loop(Side::Right, store.clone(), outer).unwrap();
    // An unmatched row need not wait for the end of either input.
    for (key, expected) in [(7, "7|7"), (5000, "5000|∅"), (7, "7|7")] {
        sender.unbounded_send(Ok(batch(&[(Some(key), 0)], &KEY))).unwrap();
        assert_eq!(Vec::from_iter(lines(&output.next().await.unwrap().unwrap())), [expected]);
    }
    assert_eq!(*store.lookups.lock().unwrap(), [[7], [5000], [7]]);
}

#[tokio::test]
async fn zig_zag_leaps_over_keys_and_fetches_only_common_ones() {
    // Stretches of a thousand keys alternate, and each shares its last key with the next.
    let [left, right] = [0, 1].map(|side| {
        let stretches = (0..10).flat_map(|n| 1000 * (2 * n + side)..=1000 * (2 * n + side + 1));
        Arc::new(Store::new(stretches.map(Some), &KEY, 10))
    });
    let output = builder(&KEY).build().unwrap().zig_zag(left.clone(), right.clone()).unwrap();
    assert_eq!(sorted_lines(output).await.len(), 19);
    for store in [left, right] {
        assert_eq!(
            store.lookups.lock().unwrap().concat(),
            Vec::from_iter((1..20).map(|n| 1000 * n))
        );
        assert!(store.keys_read.load(Relaxed) < 500);
    }
}

#[tokio::test]
async fn a_failing_or_wrong_index_ends_the_join_with_its_error() {
    let store = |least, is_broken| {
        Arc::new(Store { is_broken, ..Store::new((least..least + 50).map(Some), &KEY, 10) })
    };
    let join = || builder(&KEY).build().unwrap();
    let outer = stream::iter([1, 2].map(|key| Ok::<_, Error>(batch(&[(Some(key), 0)], &KEY))));
    for (output, message) in [
        (join().index_nested_loop(Side::Left, store(0, true), outer), "the store is offline"),
        (join().zig_zag(store(100, false), store(0, true)), "gave a key before the start"),
    ] {
        let output: Vec<_> = output.unwrap().collect().await;
        assert!(matches!(&output[..], [Err(error)] if error.to_string().ends_with(message)));
    }
    for (join, message) in [
        (builder(&DataType::Float64), "keys of type Float64"),
        (builder(&KEY).null_equals_null(true), "null keys"),
        (Join::builder(schema(&KEY), schema(&KEY)).on(1, 1), "the indexed columns"),
    ] {
        let error = join.build().unwrap().zig_zag(store(0, false), store(0, false)).err().unwrap();
        assert!(error.to_string().ends_with(message), "{error}");
    }
}
