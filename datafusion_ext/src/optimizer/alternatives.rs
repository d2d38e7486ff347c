//! Decides whether a join with an OR in its condition runs as one join for each alternative.

use datafusion::common::config::ConfigOptions;
use earlyjoin::Algorithm;

use crate::operators::join::adaptive::MANY_ROWS;
use crate::operators::join::alternatives::Alternatives;
use crate::operators::join::spec::{JoinSpec, Wait};
use crate::operators::join::{Decision, JoinShape};
use crate::options::{Choice, EarlyJoinOptions};

/// `decision`, or a join by alternatives if that tests fewer pairs.
pub(super) fn reconsider(mut decision: Decision, config: &ConfigOptions) -> Decision {
    let is_named = EarlyJoinOptions::of(config).algorithm == Choice::Named(decision.algorithm);
    let is_progressive =
        matches!(decision.algorithm, Algorithm::ProgressiveHash | Algorithm::ProgressiveSweep);
    if let JoinShape::Binary(join) = &mut decision.join
        && (is_progressive || !is_named)
        && let Some(found) = Alternatives::of(join).filter(|found| pays(found, join))
    {
        join.by_alternatives = true;
        join.wait = Wait::Never;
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
