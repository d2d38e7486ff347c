//! Shared tables: parts of a query that are computed once and read several times.
//!
//! In a logical plan such a part is a scan of a [`table`], which hides its definition, so the plan
//! stays as small as the query's text. The [`planner`] gives each definition the columns and rows
//! that its readers need, and puts all of them below one [`WithExec`].
//!
//! They come from [`cte`], from rewrites that have to read an input twice, and from [`subplans`].

mod buffer;
mod cte;
mod exec;
mod fingerprint;
mod planner;
mod subplans;
mod table;

pub(crate) use self::cte::{Cte, FindCtes, Materialize, ResolveCtes, expose_definitions};
pub use self::exec::{SharedExec, WithExec};
pub(crate) use self::planner::plan_shared_tables;
pub(crate) use self::subplans::{RULE, ShareSubplans};
pub(crate) use self::table::{Sharing, SharingPolicy, is_repeatable, provider};
