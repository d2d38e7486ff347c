//! Joins for Apache Arrow that return rows while their inputs are still arriving, keep working
//! while a source stalls, and stay inside a memory limit by spilling Arrow IPC files.
//!
//! ```
//! use earlyjoin::Join;
//! use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
//! use futures::{TryStreamExt, stream};
//!
//! # #[tokio::main] async fn main() -> Result<(), earlyjoin::Error> {
//! let users = record_batch!(("id", Int64, [1, 2]), ("name", Utf8, ["Ada", "Bo"]))?;
//! let visits = record_batch!(("user", Int64, [2, 3]), ("page", Utf8, ["/", "/docs"]))?;
//!
//! let join = Join::builder(users.schema(), visits.schema())
//!     .on(0, 0)
//!     .projection([1, 3])
//!     .memory_limit(128 << 20)
//!     .build()?;
//! let source = |batch| stream::iter([Ok::<_, std::io::Error>(batch)]);
//! let rows: Vec<_> = join.stream(source(users), source(visits))?.try_collect().await?;
//!
//! assert_eq!(rows, [record_batch!(("name", Utf8, ["Bo"]), ("page", Utf8, ["/"]))?]);
//! # Ok(()) }
//! ```
//!
//! [`Join::stream`] runs on all threads of a Tokio runtime. [`Join::start`] gives a [`PushJoin`],
//! which needs no runtime. [`MultiJoin`], [`SetOperation`] and [`Grouping`] run in the same two
//! ways, and an [`Estimator`] gives answers before a join ends. For SQL, see the
//! `earlyjoin-datafusion` crate.

#![warn(missing_docs)]

mod aggregate;
mod api;
pub mod condition;
mod cost;
mod error;
mod join;
mod kernel;
mod memory;
mod metrics;
mod online;
mod operator;
mod output;
mod row;
mod runtime;
mod side;
mod spec;
mod spill;

pub use api::{
    Alternative, Asof, Direction, Estimator, EstimatorBuilder, Event, EventTime, Grouping,
    GroupingBuilder, Join, JoinBuilder, MultiJoin, MultiJoinBuilder, OrJoin, OrderedIndex,
    SetOperation, SetOperationBuilder, Span, Window,
};
pub use arrow;
pub use cost::{Cost, CostModel};
pub use error::{Error, Problem, Result};
pub use memory::MemoryPool;
pub use metrics::{Metrics, Phase};
pub use online::{Estimate, Estimates};
pub use runtime::{JoinStream, PushJoin, Step};
pub use side::Side;
pub use spec::{
    Aggregate, Algorithm, InputId, JoinType, PmsjOptions, Residual, SetOperator, SpillMethod,
};
pub use spill::{SpillFile, SpillStore};

/// What `earlyjoin-datafusion` of the same version needs. It is no part of the API, and any
/// release may change it.
#[doc(hidden)]
pub mod internals {
    pub use crate::join::progressive::pipelined::{Buffered, JoinTable, PipelinedJoin, Prober};
    pub use crate::kernel::compact::{compact, compact_batch};
    pub use crate::row::{KeyFilter, KeyFilterBuilder};
    pub use crate::spec::Total;
    pub use crate::spill::{BatchSpill, Faithful, SpilledBatch};
}
