//! Puts the rules at their best places in a session's rule list.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::filter_pushdown::FilterPushdown;

use crate::aggregate::FitMemoryLimit;
use crate::aggregate::fused::FuseAggregates;
use crate::key_filter::PlaceKeyFilters;
use crate::options::EarlyJoinOptions;
use crate::planner::EarlyJoinPlanner;
use crate::rule::{
    EarlyJoinRule, GuardedPushdown, KeepRowsMoving, MaskProperties, PoolSize, ReplaceJoins,
};
use crate::sets::FindSetOperations;
use crate::share::{ShareSubplans, Sharing};

/// Adds early joins to a session.
pub trait SessionStateBuilderExt: sealed::Sealed {
    /// Installs the rule and the `earlyjoin.` settings. Call it last: `with_config` and the methods
    /// that set lists of rules replace what it installs, and `auto` plans for the memory pool that
    /// is set by then.
    ///
    /// In a session with a query planner of its own, `INTERSECT` and `EXCEPT` run as joins. They
    /// give the same rows, but the `ALL` forms sort their inputs first.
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
        let planner = Arc::new(EarlyJoinPlanner);
        let sharing = Sharing(Arc::downgrade(&planner));
        self = with_planner(self, planner);
        let replace = ReplaceJoins { pool };
        let rules = &mut self.physical_optimizers().get_or_insert_default().rules;
        if rules.iter().any(|rule| rule.name() == replace.name()) {
            crate::semantics::renew(&mut self, &sharing);
            return self;
        }
        let requirements = EnsureRequirements::new();
        match rules.iter().position(|rule| rule.name() == requirements.name()) {
            Some(index) => {
                rules.insert(index + 1, Arc::new(MaskProperties::RemoveUnneeded));
                rules.insert(index, Arc::new(MaskProperties::Add));
                rules.insert(index, Arc::new(replace));
                rules.insert(index, Arc::new(ShareSubplans));
                let phases = [FilterPushdown::new(), FilterPushdown::new_post_optimization()];
                for rule in rules
                    .iter_mut()
                    .filter(|rule| phases.iter().any(|phase| phase.name() == rule.name()))
                {
                    *rule = Arc::new(GuardedPushdown(Arc::clone(rule)));
                }
                rules.push(Arc::new(KeepRowsMoving));
                rules.push(Arc::new(PlaceKeyFilters));
                rules.push(Arc::new(FuseAggregates));
                if let PoolSize::Bytes(limit) = pool {
                    rules.push(Arc::new(FitMemoryLimit { limit }));
                }
            }
            None => rules.push(Arc::new(EarlyJoinRule::new())),
        }
        crate::semantics::install(&mut self, &sharing);
        crate::disjunction::install(&mut self);
        crate::time::install(&mut self);
        self
    }
}

/// Installs our query planner unless the session has its own, and the rule that goes with it.
fn with_planner(
    mut builder: SessionStateBuilder,
    planner: Arc<EarlyJoinPlanner>,
) -> SessionStateBuilder {
    let rule = FindSetOperations { planner: Arc::downgrade(&planner) };
    // A builder that was made from a session holds that session's planner and rules. DataFusion's
    // default planner has a private type, so planners are told apart by name.
    let current = builder.query_planner().as_ref().map(|planner| format!("{planner:?}"));
    if matches!(current.as_deref(), None | Some("DefaultQueryPlanner" | "EarlyJoinPlanner")) {
        builder = builder.with_query_planner(planner);
    }
    if let Some(analyzer) = builder.analyzer() {
        analyzer.rules.retain(|old| old.name() != rule.name());
    }
    if let Some(rules) = builder.analyzer_rules() {
        rules.retain(|old| old.name() != rule.name());
    }
    builder.with_analyzer_rule(Arc::new(rule))
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::SessionStateBuilder {}
}
