//! Joins with an OR in their condition. The core runs one join for each alternative, and these
//! modules find the alternatives in a filter and decide whether that pays.

mod alternatives;
mod null_safe;
mod run;

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::OptimizerRule;
use earlyjoin::Algorithm;

use self::alternatives::Alternatives;
use self::null_safe::FindNullSafeKeys;
pub(crate) use self::run::start;
use crate::exec::adaptive::MANY_ROWS;
use crate::exec::{Decision, JoinShape, JoinSpec, Wait};
use crate::options::{Choice, EarlyJoinOptions};

pub mod internals {
    pub use super::alternatives::{Alternatives, Term};
    pub use crate::exec::join_filter::with_expression;
}

/// Puts the rule before those that take an OR apart.
pub(crate) fn install(builder: &mut SessionStateBuilder) {
    let rules = &mut builder.optimizer().get_or_insert_default().rules;
    if rules.iter().all(|rule| rule.name() != FindNullSafeKeys.name()) {
        rules.insert(0, Arc::new(FindNullSafeKeys));
    }
}

/// `decision`, or a join by alternatives if that tests fewer pairs.
pub(crate) fn reconsider(mut decision: Decision, config: &ConfigOptions) -> Decision {
    let is_named = EarlyJoinOptions::of(config).algorithm == Choice::Named(decision.algorithm);
    let is_progressive =
        matches!(decision.algorithm, Algorithm::ProgressiveHash | Algorithm::ProgressiveSweep);
    if let JoinShape::Binary(join) = &mut decision.join
        && (is_progressive || !is_named)
        && let Some(found) = Alternatives::of(join).filter(|found| pays(found, join))
    {
        (join.by_alternatives, join.wait) = (true, Wait::Never);
        decision.algorithm = match found.terms.iter().any(|term| term.ranges.is_some()) {
            true => Algorithm::ProgressiveSweep,
            false => Algorithm::ProgressiveHash,
        };
        decision.reason = format!("one join for each of {} alternatives", found.terms.len());
    }
    decision
}

/// Beside other keys or ranges, alternatives cost a pass each and may save nothing. But those keys
/// may as well have few values, and then only the alternatives keep the join from being quadratic.
fn pays(found: &Alternatives, join: &JoinSpec) -> bool {
    let is_tiny = join.expected_rows.iter().flatten().any(|&rows| rows <= MANY_ROWS as u64);
    found.terms.iter().any(|term| term.is_narrow)
        || (join.on.is_empty() && !join.has_ranges() && !is_tiny)
}
