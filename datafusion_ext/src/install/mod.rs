//! Adds our rules, functions and query planner to a session. [`rules`] lists the rules in order.

mod place;
mod rules;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;

use self::place::{apply, is_installed, renew};
use crate::logical::asof::marker;
use crate::logical::shared_table::Sharing;
use crate::optimizer::choose::PoolSize;
use crate::options::EarlyJoinOptions;
use crate::planner::EarlyJoinPlanner;
use crate::portable::scalar_functions;
use crate::sql::relations::Relations;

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
        let planner: Arc<dyn QueryPlanner + Send + Sync> = Arc::new(EarlyJoinPlanner);
        let sharing = Sharing(Arc::downgrade(&planner));
        if may_replace_planner(&mut self) {
            self = self.with_query_planner(planner);
        }
        if install_rules(&mut self, &sharing, pool) {
            let parser = &mut self.config().get_or_insert_default().options_mut().sql_parser;
            parser.collect_spans = true;
            parser.enable_subquery_sort_elimination = false;
            let functions = self.scalar_functions().get_or_insert_default();
            functions.extend(scalar_functions().into_iter().chain([marker()]));
            self.relation_planners().get_or_insert_default().push(Arc::new(Relations));
        }
        self
    }
}

/// Whether the session has no query planner of its own. A builder that was made from a session holds
/// that session's planner. DataFusion's default one has a private type, and shows only its name.
fn may_replace_planner(builder: &mut SessionStateBuilder) -> bool {
    let current = builder.query_planner().as_ref().map(|planner| format!("{planner:?}"));
    matches!(current.as_deref(), None | Some("DefaultQueryPlanner" | "EarlyJoinPlanner"))
}

/// Puts the rules into each list that lacks them, and says whether the analyzer did.
fn install_rules(builder: &mut SessionStateBuilder, sharing: &Sharing, pool: PoolSize) -> bool {
    // Those of an earlier session know its query planner, so they are made anew.
    let analyzer = &mut builder.analyzer().get_or_insert_default().rules;
    let is_new = !is_installed(analyzer, &rules::analyzer(sharing));
    let mut missing = Vec::new();
    match is_new {
        true => missing = apply(analyzer, rules::analyzer(sharing)),
        false => renew(analyzer, rules::analyzer(sharing)),
    }
    // The builder puts the user's own analyzer rules behind that list.
    let last = rules::after_users_analyzers(sharing);
    analyzer.retain(|old| old.name() != last.name());
    let appended = builder.analyzer_rules().get_or_insert_default();
    appended.retain(|old| old.name() != last.name());
    appended.push(last);

    let logical = &mut builder.optimizer().get_or_insert_default().rules;
    if !is_installed(logical, &rules::logical()) {
        missing.extend(apply(logical, rules::logical()));
    }
    let physical = &mut builder.physical_optimizers().get_or_insert_default().rules;
    if !is_installed(physical, &rules::physical(pool)) {
        missing.extend(apply(physical, rules::physical(pool)));
    }
    for name in missing {
        log::warn!(
            "the session has no rule {name}, so earlyjoin leaves out what belongs beside it"
        );
    }
    is_new
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::SessionStateBuilder {}
}
