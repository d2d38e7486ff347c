//! Puts the rules at their best places in a session's rule list.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::filter_pushdown::FilterPushdown;

use crate::options::EarlyJoinOptions;
use crate::rule::{EarlyJoinRule, GuardedPushdown, KeepRowsMoving, ReplaceJoins};

/// Adds early joins to a session.
pub trait SessionStateBuilderExt: sealed::Sealed {
    /// Installs the rule and the `earlyjoin.` settings. Call it after `with_config` and
    /// `with_physical_optimizer_rules`, which replace what it installs.
    #[must_use]
    fn with_earlyjoin(self) -> Self;
}

impl SessionStateBuilderExt for SessionStateBuilder {
    fn with_earlyjoin(mut self) -> Self {
        let extensions = &mut self.config().get_or_insert_default().options_mut().extensions;
        if extensions.get::<EarlyJoinOptions>().is_none() {
            extensions.insert(EarlyJoinOptions::default());
        }

        let rules = &mut self.physical_optimizers().get_or_insert_default().rules;
        if rules.iter().any(|rule| rule.name() == ReplaceJoins.name()) {
            return self;
        }
        let requirements = EnsureRequirements::new();
        match rules.iter().position(|rule| rule.name() == requirements.name()) {
            Some(index) => {
                rules.insert(index, Arc::new(ReplaceJoins));
                let pushdown = FilterPushdown::new_post_optimization();
                for rule in rules.iter_mut().filter(|rule| rule.name() == pushdown.name()) {
                    *rule = Arc::new(GuardedPushdown(Arc::clone(rule)));
                }
                rules.push(Arc::new(KeepRowsMoving));
            }
            None => rules.push(Arc::new(EarlyJoinRule::new())),
        }
        self
    }
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::SessionStateBuilder {}
}
