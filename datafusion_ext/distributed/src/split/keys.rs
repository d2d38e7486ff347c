//! Splits a join by its keys. Samples show whether some keys are too frequent for one task, and
//! whether the keys of one input are worth sending ahead as a filter for the other.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion_distributed::BroadcastExec;
use earlyjoin_datafusion::EarlyJoinExec;
use earlyjoin_datafusion::earlyjoin::{Algorithm, Side};
use earlyjoin_datafusion::internals::{Decision, InputSample, JoinShape, JoinSpec, projected};

use super::{Binary, Samples, Splitter, rows, width};
use crate::exchange::{gathered, hashed};
use crate::route::{HotKeys, Routing, key_hashes};
use crate::{Expr, Plan};

/// A key is hot if its rows would make up this much of a task's even share of an input.
const HOT_SHARE: f64 = 0.5;
/// Fewer sampled rows of a key prove nothing.
const LEAST_HOT_COUNT: usize = 32;
/// Keys are sent ahead if all their copies are at most this share of the input that they filter,
/// and if at most this share of its rows looks likely to pass.
const FILTER_COST: f64 = 0.25;
const FILTER_PASS_RATE: f64 = 0.5;

/// What a sample says about the keys of an input.
struct Census {
    /// How many sampled rows have each hash. `None` stands for keys that match nothing.
    counts: BTreeMap<Option<u64>, usize>,
    sampled: usize,
    rows: f64,
    /// About how many different keys the whole input has.
    distinct: f64,
}

impl Census {
    fn of(sample: &InputSample, nulls_match: bool) -> Result<Self> {
        let mut hashes = key_hashes(sample.values.columns(), nulls_match)?;
        let mut counts = BTreeMap::new();
        let sampled = hashes.len();
        hashes.iter().for_each(|&hash| *counts.entry(hash).or_default() += 1);
        // Equal neighbours were not drawn independently, so a run of them is one draw.
        hashes.dedup();
        let draws = hashes.len() as f64;
        let seen = counts.len() as f64;
        // Among d equally frequent keys, n draws repeat about n² / 2d times.
        let by_repeats = seen + seen * seen / (2.0 * (draws - seen));
        let distinct = by_repeats.min(sample.rows * draws / sampled.max(1) as f64);
        Ok(Self { counts, sampled, rows: sample.rows, distinct })
    }

    fn rows_with(&self, hash: Option<u64>) -> f64 {
        self.counts.get(&hash).map_or(0.0, |&count| self.rows * count as f64 / self.sampled as f64)
    }

    fn hot(&self, tasks: usize) -> impl Iterator<Item = Option<u64>> {
        let least = LEAST_HOT_COUNT.max((HOT_SHARE * self.sampled as f64) as usize / tasks);
        self.counts.iter().filter(move |(_, count)| **count >= least).map(|(&hash, _)| hash)
    }
}

impl Splitter<'_> {
    /// Adds the exchanges to the join, or returns false if it has no key that can be hashed.
    pub fn by_keys(&self, binary: &mut Binary, samples: &Samples) -> Result<bool> {
        let keys = binary.keys();
        if keys[0].is_empty() {
            return Ok(false);
        }
        let nulls_match = binary.join.null_equality == NullEquality::NullEqualsNull;
        let [left, right] = samples.each_ref().map(|sample| {
            sample.as_ref().map(|sample| Census::of(sample, nulls_match)).transpose()
        });
        let census = [left?, right?];
        if let Some(side) =
            Side::BOTH.into_iter().find(|&side| self.filter_pays(binary, side, samples, &census))
        {
            binary.join.inputs[side as usize] = self.filtered(&binary.join, side, &keys)?;
        }

        let inputs = binary.join.inputs.clone();
        let exchange = |input: usize| hashed(&inputs[input], keys[input].clone(), self.tasks);
        let Some(spread) = self.hot_keys(binary, &census) else {
            binary.join.inputs = [exchange(0)?, exchange(1)?];
            return Ok(true);
        };
        let [left, right] = [0, 1].map(|input| {
            let keys = keys[input].clone();
            let copied = spread[1 - input].clone();
            let hot = HotKeys { keys, nulls_match, spread: spread[input].clone(), copied };
            self.routed(&inputs[input], Routing::HotKeys(hot), 1)
        });
        match spread.iter().all(Vec::is_empty) {
            // Only nulls are spread, so no row is copied.
            true => binary.widen([left?, right?]),
            false => binary.join_within_cells([left?, right?]),
        }
        Ok(true)
    }

    /// For each input the hashes of the keys to spread, unless a plain hash is even enough.
    fn hot_keys(&self, binary: &Binary, census: &[Option<Census>; 2]) -> Option<[Vec<u64>; 2]> {
        let mut spread = [vec![], vec![]];
        let mut taken = HashSet::new();
        let mut has_hot_nulls = false;
        for side in Side::BOTH {
            let Some(own) = &census[side as usize] else { continue };
            for hash in own.hot(self.tasks) {
                let other = census[side.other() as usize].as_ref();
                let copied = other.map_or(0.0, |other| other.rows_with(hash));
                match hash {
                    None => has_hot_nulls = true,
                    Some(key)
                        if binary.may_copy(side.other())
                            && copied <= own.rows_with(hash)
                            && taken.insert(key) =>
                    {
                        spread[side as usize].push(key);
                    }
                    Some(_) => {}
                }
            }
        }
        (has_hot_nulls || !taken.is_empty()).then_some(spread)
    }

    /// Whether to filter the input `side` by the keys of the other. That is read twice then, so it
    /// must be a plain scan, as a sampled input is, and give the same rows both times.
    fn filter_pays(
        &self,
        binary: &Binary,
        side: Side,
        samples: &Samples,
        census: &[Option<Census>; 2],
    ) -> bool {
        let own = side as usize;
        let other = side.other() as usize;
        let keys = binary.keys();
        let (Some(small), large) = (&samples[other], &binary.join.inputs[own]) else {
            return false;
        };
        let (large_rows, passing) = match &census[own] {
            Some(large) => (large.rows, small.rows / large.distinct),
            None => (rows(large), small.passed),
        };
        let sent = small.rows * (1 + keys[other].len()) as f64 * self.tasks as f64;
        !binary.join.returns_unmatched(side)
            && sent <= FILTER_COST * large_rows * width(large)
            && passing <= FILTER_PASS_RATE
            && !keys.iter().flatten().any(is_volatile)
            && is_repeatable(&binary.join.inputs[other])
    }

    /// The rows of the input `side` whose keys the other input has. Each task that produces them
    /// gets all those keys, and runs a semi join before its exchange.
    fn filtered(&self, join: &JoinSpec, side: Side, keys: &[Vec<Expr>; 2]) -> Result<Plan> {
        let own = side as usize;
        let other = side.other() as usize;
        let small = reset_plan_states(projected(&join.inputs[other], &keys[other], self.config)?)?;
        let schema = small.schema();
        let sent = schema.fields().iter().enumerate();
        let sent = sent.map(|(index, field)| Arc::new(Column::new(field.name(), index)) as Expr);
        let everywhere = gathered(&(Arc::new(BroadcastExec::new(small, 1)) as Plan));
        let mut semi = JoinSpec::cross([everywhere, Arc::clone(&join.inputs[own])]);
        semi.on = sent.zip(keys[own].clone()).collect();
        semi.join_type = JoinType::RightSemi;
        semi.null_equality = join.null_equality;
        let decision = Decision {
            join: JoinShape::Binary(semi),
            algorithm: Algorithm::ProgressiveHash,
            reason: "it filters what is shuffled".into(),
        };
        Ok(Arc::new(EarlyJoinExec::try_new(decision, self.config.execution.target_partitions)?))
    }
}

fn is_repeatable(plan: &Plan) -> bool {
    let stop_if_volatile = &mut |expression: &Expr| {
        Ok(if is_volatile(expression) {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    };
    let visit = plan.apply(|node| node.apply_expressions(stop_if_volatile));
    matches!(visit, Ok(TreeNodeRecursion::Continue))
}
