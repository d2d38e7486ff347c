//! Early joins for DataFusion: one line makes large joins return rows at once, keep working
//! through stalls, and spill when the memory pool is full.
//!
//! ```
//! use earlyjoin_datafusion::SessionStateBuilderExt;
//! use earlyjoin_datafusion::datafusion::execution::SessionStateBuilder;
//! use earlyjoin_datafusion::datafusion::prelude::SessionContext;
//!
//! # #[tokio::main] async fn main() -> earlyjoin_datafusion::datafusion::error::Result<()> {
//! let state = SessionStateBuilder::new().with_default_features().with_earlyjoin().build();
//! let context = SessionContext::new_with_state(state);
//!
//! let sql = "SELECT * FROM range(100) a JOIN range(50, 200) b ON a.value = b.value";
//! assert_eq!(context.sql(sql).await?.count().await?, 50);
//! # Ok(()) }
//! ```

#![warn(missing_docs)]

mod compat;
mod estimate;
mod expr;
mod host;
mod install;
mod logical;
mod operators;
mod optimizer;
mod options;
mod plan;
mod planner;
mod portable;
mod scan;
mod sql;

pub use datafusion;
pub use earlyjoin;
pub use estimate::{RunningEstimate, RunningEstimateBuilder};
pub use install::SessionStateBuilderExt;
pub use operators::join::EarlyJoinExec;
pub use operators::time::event_time::EventTimeTable;
pub use optimizer::standalone::EarlyJoinRule;
pub use options::{Choice, EarlyJoinOptions};
pub use scan::parquet::FooterError;
pub use sql::standard_sql;

/// What our other crates of the same version need. It is no part of the API, and any release may
/// change it.
#[doc(hidden)]
pub mod internals {
    pub use earlyjoin_decode::PageLimit;

    pub use crate::compat::aggregates::aggregate_functions;
    pub use crate::compat::property_mask::PropertyMask;
    pub use crate::host::pool::TABLE_CONSUMER;
    pub use crate::operators::join::alternatives::{Alternatives, Term};
    pub use crate::operators::join::filter::with_expression;
    pub use crate::operators::join::multiway::{
        InputColumn, InputKey, MultiJoinFilter, MultiJoinSpec,
    };
    pub use crate::operators::join::spec::JoinSpec;
    pub use crate::operators::join::{Decision, JoinShape};
    pub use crate::operators::pass_through::{PassThrough, PassThroughExec};
    pub use crate::operators::sets::EarlySetExec;
    pub use crate::operators::shared::{SharedExec, WithExec};
    pub use crate::operators::stalls::may_stall;
    pub use crate::operators::time::event_time::{EventTimeMark, Lateness};
    pub use crate::operators::time::relay::{Relayed, Remote};
    pub use crate::operators::time::{Matching, TimeJoinExec, TimeJoinSpec};
    pub use crate::optimizer::event_times::{EVENT_TIME_RULE, UseEventTimes};
    pub use crate::optimizer::read_ahead::read_ahead_everywhere;
    pub use crate::plan::physical::is_local_source;
    pub use crate::portable::sample::{InputSample, projected};
    pub use crate::portable::scalar_functions;
    pub use crate::portable::stand_in::{StandIn, stand_in};
    pub use crate::scan::footer::without_signed_bounds;
    pub use crate::scan::is_local;
    pub use crate::scan::remote::file_scan;
    pub use crate::scan::remote::link::Link;
    pub use crate::sql::parse::parse_statement;
    pub use crate::sql::plan_statement;

    /// The names of the rules whose plan nodes work only within one process.
    pub const LOCAL_RULES: [&str; 3] = [
        crate::optimizer::fit_memory::RULE,
        crate::optimizer::read_ahead::RULE,
        crate::optimizer::share::RULE,
    ];
}

type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;
type Expr = std::sync::Arc<dyn datafusion::physical_expr::PhysicalExpr>;

#[cfg(doctest)]
#[doc = concat!(include_str!("../../README.md"), include_str!("../../docs/datafusion.md"), include_str!("../../docs/pipelines.md"))]
struct Manual;
