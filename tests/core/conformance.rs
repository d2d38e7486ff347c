//! The suite that every algorithm passes: exactly the oracle's rows, whatever the join type, the
//! types, the skew, the arrival order, the stalls and the budget. `PROPTEST_CASES` runs more.

use earlyjoin::arrow::datatypes::DataType;
use earlyjoin::{Algorithm, JoinType};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::columns::all_types;
use crate::ranges::KINDS;
use crate::scenario::{JOIN_TYPES, SMALLEST_BUDGET, Scenario, Shape};

/// What an algorithm promises beyond the right rows.
#[derive(Clone, Copy, PartialEq)]
enum Promise {
    /// It stays in its budget by spilling, and a stall brings out every row that is certain.
    Stalls,
    /// It stays in its budget by spilling.
    Spills,
    /// Past its budget it fails, and says what to use.
    Fails,
}

macro_rules! conforms {
    ($($name:ident: $algorithm:ident, $promise:ident;)*) => {
        $(mod $name {
            const SUBJECT: super::Subject = super::Subject(super::Algorithm::$algorithm, super::Promise::$promise);

            #[test]
            fn pushed() {
                SUBJECT.pushed();
            }

            #[test]
            fn streamed() {
                SUBJECT.streamed();
            }

            #[test]
            fn every_condition() {
                SUBJECT.every_condition();
            }

            #[test]
            fn every_type() {
                SUBJECT.every_type();
            }

            #[test]
            fn every_join_type_past_the_budget() {
                SUBJECT.every_join_type_past_the_budget();
            }

            #[test]
            fn one_key_larger_than_the_budget() {
                SUBJECT.one_key_larger_than_the_budget();
            }
        })*

        #[test]
        fn every_algorithm_is_in_the_suite() {
            assert_eq!(crate::scenario::algorithms().collect::<Vec<_>>(), [$(Algorithm::$algorithm),*]);
        }
    };
}

conforms! {
    progressive_hash: ProgressiveHash, Stalls;
    progressive_sweep: ProgressiveSweep, Stalls;
    symmetric_hash: SymmetricHash, Fails;
    dphj: Dphj, Spills;
    xjoin: XJoin, Spills;
    hash_merge: HashMerge, Spills;
    rpj: Rpj, Spills;
    grace: Grace, Spills;
    hybrid_hash: HybridHash, Spills;
    sort_merge: SortMerge, Spills;
    pmj: Pmj, Spills;
    pmsj: Pmsj, Spills;
    diner: Diner, Spills;
    block_nested_loop: BlockNestedLoop, Stalls;
}

#[derive(Clone, Copy)]
struct Subject(Algorithm, Promise);

impl Subject {
    fn for_seeds(self, cases: u32, check: impl Fn(u64)) {
        let cases = if std::env::var_os("PROPTEST_CASES").is_some() {
            Config::default().cases
        } else {
            cases
        };
        let rng_seed = RngSeed::Fixed(self.0 as u64);
        // A smaller seed is no simpler case, so there is nothing to shrink.
        let config = Config {
            cases,
            rng_seed,
            max_shrink_iters: 0,
            failure_persistence: None,
            ..Config::default()
        };
        let outcome = TestRunner::new(config).run(&proptest::num::u64::ANY, |seed| {
            check(seed);
            Ok(())
        });
        outcome.unwrap_or_else(|failure| panic!("{failure}"));
    }

    fn scenario(self, shape: Shape) -> Scenario {
        Scenario::new(Shape { budget: shape.budget.filter(|_| self.1 != Promise::Fails), ..shape })
    }

    /// Pushes `shape` through the algorithm, checks the rows, and says how many bytes it spilled.
    fn check(self, shape: Shape) -> u64 {
        let scenario = self.scenario(shape);
        // Only a sweep knows at once that a row with a null in its condition can match nothing.
        let promise =
            self.1 == Promise::Stalls && (self.0.sorts() || scenario.shape.condition.is_none());
        let outcome = scenario.push(scenario.builder(self.0), promise);
        let outcome = outcome.unwrap_or_else(|error| panic!("{error}\n{:?}", scenario.shape));
        scenario.assert_complete(&outcome);
        outcome.metrics.spill_bytes_written()
    }

    fn check_spills(self, shape: Shape) {
        let shape = Shape { budget: Some(SMALLEST_BUDGET), ..shape };
        if self.1 == Promise::Fails {
            let scenario = Scenario::new(shape);
            let error = scenario.push(scenario.builder(self.0), false).err().unwrap().to_string();
            return assert!(error.contains("these algorithms spill: progressive-hash"), "{error}");
        }
        // Without an index, the bare keys of an input that ends first may fit.
        let may_fit = matches!(self.0, Algorithm::BlockNestedLoop | Algorithm::ProgressiveSweep)
            && !JOIN_TYPES[..4].contains(&shape.join_type);
        assert!(self.check(shape.clone()) > 0 || may_fit, "nothing was spilled\n{shape:?}");
    }

    fn needs_no_keys(self) -> bool {
        self.0.sorts() || self.0 == Algorithm::BlockNestedLoop
    }

    fn random(self, seed: u64) -> Shape {
        if self.needs_no_keys() && !seed.is_multiple_of(3) {
            Shape::random_range(seed)
        } else {
            Shape::random(seed)
        }
    }

    /// Algorithms that cannot sweep a condition test it on the pairs with equal keys.
    fn every_condition(self) {
        for (index, kind) in KINDS.into_iter().enumerate() {
            let turns = if self.0.sorts() { 3 } else { 10 };
            for (seed, join_type) in JOIN_TYPES
                .into_iter()
                .enumerate()
                .filter(|(seed, _)| self.has_turn(seed + index, turns))
            {
                let keys = vec![
                    DataType::Int32;
                    usize::from(!self.needs_no_keys() || (seed + index) % 3 == 0)
                ];
                let shape = Shape {
                    join_type,
                    keys,
                    condition: Some(kind),
                    domain: 2,
                    project: true,
                    ..Shape::plain((index * 10 + seed) as u64, 400)
                };
                let scenario = self.scenario(Shape { budget: Some(SMALLEST_BUDGET), ..shape });
                scenario.assert_complete(
                    &scenario
                        .push(scenario.builder(self.0), self.1 == Promise::Stalls && self.0.sorts())
                        .unwrap(),
                );
            }
        }
    }

    fn is_auto(self) -> bool {
        matches!(self.0, Algorithm::ProgressiveHash | Algorithm::ProgressiveSweep)
    }

    fn has_turn(self, case: usize, turns: usize) -> bool {
        self.is_auto() || (case + self.0 as usize).is_multiple_of(turns)
    }

    fn pushed(self) {
        self.for_seeds(if self.is_auto() { 200 } else { 50 }, |seed| {
            self.check(self.random(seed));
        });
    }

    fn streamed(self) {
        self.for_seeds(if self.is_auto() { 100 } else { 10 }, |seed| {
            let scenario = self.scenario(self.random(seed.rotate_left(7)));
            let outcome = scenario.stream(scenario.builder(self.0));
            scenario.assert_complete(
                &outcome.unwrap_or_else(|error| panic!("{error}\n{:?}", scenario.shape)),
            );
        });
    }

    fn every_type(self) {
        let keys = all_types();
        // Types are the business of the shared layers, so the other algorithms take turns.
        for (seed, payload) in
            all_types().into_iter().enumerate().filter(|(seed, _)| self.has_turn(*seed, 4))
        {
            self.check(Shape {
                join_type: JoinType::Full,
                keys: vec![keys[(seed + 20) % keys.len()].clone()],
                payloads: [payload.clone(), payload],
                domain: 600,
                nulls: 0.03,
                null_equals_null: seed % 3 == 0,
                budget: Some(SMALLEST_BUDGET),
                ..Shape::plain(seed as u64, 1000)
            });
        }
    }

    fn every_join_type_past_the_budget(self) {
        for (seed, join_type) in JOIN_TYPES.into_iter().enumerate() {
            let shape = Shape { join_type, nulls: 0.01, ..Shape::plain(seed as u64, 3500) };
            self.check_spills(shape.clone());
            if !self.has_turn(seed, 3) {
                continue;
            }
            let keys = vec![DataType::Utf8View];
            self.check_spills(Shape {
                seed: !shape.seed,
                keys,
                residual: Some(2),
                null_equals_null: true,
                project: true,
                ..shape
            });
        }
    }

    fn one_key_larger_than_the_budget(self) {
        for (seed, join_type) in JOIN_TYPES.into_iter().enumerate() {
            let payloads = [DataType::Decimal256(60, 4), DataType::Decimal256(60, 4)];
            self.check_spills(Shape {
                join_type,
                payloads,
                hot: [0.85; 2],
                ..Shape::plain(seed as u64, 2000)
            });
        }
    }
}
