//! Joins in time: ASOF joins, and joins of endless inputs that forget what can no longer match.

mod analyze;
mod condition;
mod event_time;
mod exec;
mod logical;
mod matches;
mod relay;
mod rule;
mod times;
mod window;

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;

pub(crate) use self::analyze::{FindAsofJoins, MARKER};
pub use self::event_time::EventTimeTable;
pub(crate) use self::exec::TimeJoinExec;
pub(crate) use self::logical::{AsofPlanner, FiltersIntoAsof};

pub mod internals {
    pub use super::event_time::{EventTimeMark, Lateness};
    pub use super::exec::{Matching, TimeJoinExec, TimeJoinSpec};
    pub use super::relay::{Relayed, Remote};
    pub use super::rule::{EVENT_TIME_RULE, UseEventTimes};
    pub use crate::semantics::parse_statement;
}

/// Puts the rules among DataFusion's and our others.
pub(crate) fn install(builder: &mut SessionStateBuilder) {
    builder.scalar_functions().get_or_insert_default().push(analyze::marker());
    let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
    if let Some(index) = rules.iter().position(|rule| rule.name() == crate::share::RULE) {
        rules.insert(index, Arc::new(rule::UseEventTimes { is_on_cluster: false }));
    }
}
