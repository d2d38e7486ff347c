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

mod aggregate;
mod disjunction;
mod estimate;
mod exec;
mod install;
mod key_filter;
mod lookup;
mod options;
mod order;
mod pass_through;
mod planner;
mod portable;
mod range;
mod rule;
mod scan;
mod semantics;
mod sets;
mod share;
mod time;

pub use datafusion;
pub use earlyjoin;
pub use estimate::{RunningEstimate, RunningEstimateBuilder};
pub use exec::EarlyJoinExec;
pub use install::SessionStateBuilderExt;
pub use options::{Choice, EarlyJoinOptions};
pub use rule::EarlyJoinRule;
pub use scan::FooterError;
pub use semantics::standard_sql;
pub use time::EventTimeTable;

/// What our other crates of the same version need. It is no part of the API, and any release may
/// change it.
#[doc(hidden)]
pub mod internals {
    pub use earlyjoin_decode::PageLimit;

    pub use crate::disjunction::internals::*;
    pub use crate::exec::pool::TABLE_CONSUMER;
    pub use crate::exec::{
        Decision, InputColumn, InputKey, JoinShape, JoinSpec, MultiJoinFilter, MultiJoinSpec,
    };
    pub use crate::pass_through::{PassThrough, PassThroughExec};
    pub use crate::portable::*;
    pub use crate::rule::PropertyMask;
    pub use crate::semantics::{aggregate_functions, plan_statement, scalar_functions};
    pub use crate::sets::EarlySetExec;
    pub use crate::share::{SharedExec, WithExec};
    pub use crate::time::internals::*;

    /// The names of the rules whose plan nodes work only within one process.
    pub const LOCAL_RULES: [&str; 2] = [crate::aggregate::RULE, crate::share::RULE];
}

type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;
type Expr = std::sync::Arc<dyn datafusion::physical_expr::PhysicalExpr>;

#[cfg(doctest)]
#[doc = concat!(include_str!("../../README.md"), include_str!("../../docs/datafusion.md"), include_str!("../../docs/pipelines.md"))]
struct Manual;
