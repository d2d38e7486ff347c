//! Intervals hold the truth as often as they claim, and estimates end at the exact answer.

use std::sync::Arc;

use earlyjoin::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use earlyjoin::{Aggregate, Estimates, Estimator, EstimatorBuilder, Join, Side, Step};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use crate::behaviour::shuffled;
use crate::scenario::cells;

const ROWS: i64 = 24_000;
type Blocks = [Vec<RecordBatch>; 2];

/// The left input has each key once. Columns are the key, a value that follows it, and a group.
fn blocks(layout: &str) -> Blocks {
    let rng = &mut StdRng::seed_from_u64(1);
    let draw = |_| {
        if layout == "skewed" {
            (ROWS as f64).powf(rng.random()) as i64 - 1
        } else {
            rng.random_range(0..ROWS)
        }
    };
    let mut keys = [
        shuffled(ROWS, 1, 1).iter().map(|key| key + ROWS / 2).collect(),
        (0..ROWS).map(draw).collect::<Vec<_>>(),
    ];
    if layout == "sorted" {
        keys.iter_mut().for_each(|keys| keys.sort());
    }
    let block = |keys: &[i64]| {
        let column = |value: fn(i64) -> i64| {
            Arc::new(Int64Array::from_iter_values(keys.iter().map(|&key| value(key)))) as ArrayRef
        };
        RecordBatch::try_from_iter([
            ("k", column(|key| key)),
            ("v", column(|key| key / 100 + key * 7919 % 50)),
            ("g", column(|key| key % 2)),
        ])
        .unwrap()
    };
    keys.map(|keys| keys.chunks(150).map(block).collect())
}

fn builder(blocks: &Blocks, memory: usize) -> EstimatorBuilder {
    let join = Join::builder(blocks[0][0].schema(), blocks[1][0].schema())
        .on(0, 0)
        .projection([1, 2])
        .memory_limit(memory);
    Estimator::builder(join.build().unwrap())
        .aggregate(Aggregate::count_rows())
        .aggregate(Aggregate::sum(0))
        .aggregate(Aggregate::avg(0))
}

fn sampled(builder: EstimatorBuilder) -> EstimatorBuilder {
    Side::BOTH
        .into_iter()
        .fold(builder, |builder, side| builder.shuffled(side).total_rows(side, ROWS as u64))
}

/// Every update, with the blocks in a seeded order.
fn updates(estimator: &mut Estimator, blocks: &Blocks, seed: u64) -> Vec<Estimates> {
    let (mut blocks, mut updates, rng) =
        (blocks.clone(), Vec::new(), &mut StdRng::seed_from_u64(seed));
    blocks.iter_mut().for_each(|blocks| blocks.shuffle(rng));
    loop {
        match estimator.step().unwrap() {
            Step::Input(side) => match blocks[side as usize].pop() {
                Some(block) => estimator.push_block(side, [block], 150).unwrap(),
                None => estimator.end(side),
            },
            Step::Output(estimates) => updates.push(estimates),
            Step::Done => return updates,
            _ => {}
        }
    }
}

fn intervals_cover(layout: &str) {
    let blocks = blocks(layout);
    // For each update and aggregate: the intervals given, and those that held the truth.
    let mut tally = [[(0, 0); 3]; 30];
    for seed in 0..200 {
        let updates =
            updates(&mut sampled(builder(&blocks, usize::MAX)).build().unwrap(), &blocks, seed);
        let truth = &updates.last().unwrap().groups[0];
        for (update, tally) in
            updates.iter().zip(&mut tally).filter(|(update, _)| update.fraction_read < Some(1.0))
        {
            for ((estimate, truth), (given, held)) in update.groups[0].iter().zip(truth).zip(tally)
            {
                *given += usize::from(estimate.interval.is_some());
                *held += usize::from(
                    estimate
                        .interval
                        .is_some_and(|(low, high)| (low..=high).contains(&truth.value.unwrap())),
                );
            }
        }
    }
    for aggregate in 0..3 {
        let (given, held) = tally
            .iter()
            .fold((0, 0), |all, one| (all.0 + one[aggregate].0, all.1 + one[aggregate].1));
        println!("{layout}, aggregate {aggregate}: {held} of {given}");
        assert!(given >= 400, "{layout}: {tally:?}");
    }
    let often_given = tally.iter().flatten().filter(|(given, _)| *given >= 150);
    assert!(
        often_given.into_iter().all(|&(given, held)| held * 100 >= given * 92),
        "{layout}: {tally:?}"
    );
}

#[test]
fn intervals_cover_the_truth_on_shuffled_rows() {
    intervals_cover("shuffled");
}

#[test]
fn intervals_cover_the_truth_on_sorted_rows() {
    intervals_cover("sorted");
}

#[test]
fn intervals_cover_the_truth_on_skewed_keys() {
    intervals_cover("skewed");
}

#[test]
fn groups_tighten_past_the_budget_and_end_exact() {
    let blocks = blocks("shuffled");
    let mut estimator = sampled(builder(&blocks, 100 << 10)).group_by([1]).build().unwrap();
    let updates = updates(&mut estimator, &blocks, 1);
    assert!(estimator.metrics().spill_bytes_read() > 0);
    let width =
        |update: &Estimates| update.groups.first()?[0].interval.map(|(low, high)| high - low);
    let widths: Vec<_> = updates.iter().filter_map(width).collect();
    assert!(widths.len() > 5 && widths.windows(3).all(|three| three[2] < three[0]), "{widths:?}");
    assert!(
        updates[..4].iter().all(|update| width(update).is_none()),
        "a few blocks support no interval"
    );

    let mut expected = [(0, 0); 2];
    for row in blocks[1].iter().flat_map(cells) {
        let group = &mut expected[row[2].parse::<usize>().unwrap()];
        *group = (group.0 + 1, group.1 + row[1].parse::<i64>().unwrap());
    }
    let last = updates.last().unwrap();
    assert!(last.exact && last.fraction_read == Some(1.0) && last.groups.len() == 2);
    for (row, estimates) in cells(&last.so_far).iter().zip(&last.groups) {
        let (count, sum) = expected[row[0].parse::<usize>().unwrap()];
        assert_eq!(row[1..3], [count.to_string(), sum.to_string()]);
        assert_eq!(
            (estimates[1].value, estimates[1].interval),
            (Some(sum as f64), Some((sum as f64, sum as f64)))
        );
    }
}

#[test]
fn an_input_in_its_own_order_gets_no_interval() {
    let blocks = blocks("shuffled");
    let has_interval = |builder: EstimatorBuilder| {
        let updates = updates(&mut builder.build().unwrap(), &blocks, 1);
        [0, 2].map(|aggregate| {
            updates
                .iter()
                .any(|update| !update.exact && update.groups[0][aggregate].interval.is_some())
        })
    };
    assert_eq!(
        has_interval(
            builder(&blocks, usize::MAX).shuffled(Side::Left).total_rows(Side::Left, ROWS as u64)
        ),
        [false; 2]
    );
    // A mean needs no sizes.
    assert_eq!(
        has_interval(builder(&blocks, usize::MAX).shuffled(Side::Left).shuffled(Side::Right)),
        [false, true]
    );
}
