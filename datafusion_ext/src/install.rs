//! Puts the rules at their best places in a session's rule list.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::filter_pushdown::FilterPushdown;

use crate::options::EarlyJoinOptions;
use crate::rule::{EarlyJoinRule, GuardedPushdown, KeepRowsMoving, PoolSize, ReplaceJoins};
use crate::sets::{FindSetOperations, SetPlanner};

/// Adds early joins to a session.
pub trait SessionStateBuilderExt: sealed::Sealed {
    /// Installs the rule and the `earlyjoin.` settings. Call it last: `with_config`,
    /// `with_query_planner` and the methods that set lists of rules replace what it installs, and
    /// `auto` plans for the memory pool that is set by then.
    ///
    /// `INTERSECT` and `EXCEPT` need a query planner, so they stay with DataFusion in a session that
    /// has one of its own.
    #[must_use]
    fn with_earlyjoin(self) -> Self;
}

impl SessionStateBuilderExt for SessionStateBuilder {
    fn with_earlyjoin(mut self) -> Self {
        let extensions = &mut self.config().get_or_insert_default().options_mut().extensions;
        if extensions.get::<EarlyJoinOptions>().is_none() {
            extensions.insert(EarlyJoinOptions::default());
        }

        let pool = match self.runtime_env() {
            Some(runtime) => runtime.memory_pool.memory_limit().into(),
            None => PoolSize::Unknown,
        };
        // A builder that was made from a session holds DataFusion's default planner, whose type is
        // private, so we know it by its name.
        if self
            .query_planner()
            .as_ref()
            .is_none_or(|planner| format!("{planner:?}") == "DefaultQueryPlanner")
        {
            self = self
                .with_query_planner(Arc::new(SetPlanner))
                .with_analyzer_rule(Arc::new(FindSetOperations));
        }
        let replace = ReplaceJoins { pool };
        let rules = &mut self.physical_optimizers().get_or_insert_default().rules;
        if rules.iter().any(|rule| rule.name() == replace.name()) {
            return self;
        }
        let requirements = EnsureRequirements::new();
        match rules.iter().position(|rule| rule.name() == requirements.name()) {
            Some(index) => {
                rules.insert(index, Arc::new(replace));
                let phases = [FilterPushdown::new(), FilterPushdown::new_post_optimization()];
                for rule in rules
                    .iter_mut()
                    .filter(|rule| phases.iter().any(|phase| phase.name() == rule.name()))
                {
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
