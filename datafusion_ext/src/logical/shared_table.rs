//! Shared tables: parts of a query that are computed once and read several times.
//!
//! In a logical plan such a part is a scan of a table that hides its definition, so the plan stays as
//! small as the query's text. The planner gives each definition the columns and rows that its
//! readers need. They come from CTEs, and from rewrites that have to read an input twice.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, JoinType, TableReference, not_impl_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::{DefaultTableSource, provider_as_source};
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::{
    Distinct, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, SubqueryAlias,
    TableProviderFilterPushDown, TableScan, TableType, WindowFrameUnits,
};

use crate::Plan;
use crate::expr::logical::{any_part, named_like, subquery_of};
use crate::options::{Choice, EarlyJoinOptions};
use crate::plan::logical::{Node, any_expr, any_node, columns, project};

/// Aggregates whose value does not depend on the order of their rows, if those hold no floats.
const ORDERLESS: [&str; 9] =
    ["avg", "bit_and", "bit_or", "bit_xor", "bool_and", "bool_or", "median", "sum", "grouping"];

/// Window functions that give the same value to rows that tie in their order.
const RANKS: [&str; 4] = ["rank", "dense_rank", "percent_rank", "cume_dist"];

/// Whether a session can run shared tables. It can while our query planner is in use, so this holds
/// a reference that dies when another planner is set.
#[derive(Debug, Clone)]
pub(crate) struct Sharing(pub Weak<dyn QueryPlanner + Send + Sync>);

/// When a part of a query becomes a shared table.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SharingPolicy {
    Never,
    /// If two runs of it could differ.
    WhereNeeded,
    /// Also if that saves work.
    WhereCheaper,
}

impl Sharing {
    pub fn policy(&self, config: &ConfigOptions) -> SharingPolicy {
        let options = EarlyJoinOptions::of(config);
        if self.0.strong_count() == 0 || options.algorithm == Choice::Stock {
            SharingPolicy::Never
        } else if options.share_subplans {
            SharingPolicy::WhereCheaper
        } else {
            SharingPolicy::WhereNeeded
        }
    }
}

impl SharingPolicy {
    /// The rows of `plan`, as a plan that a rewrite may use twice.
    pub fn reusable(self, plan: Node) -> Result<Node> {
        // Each level of nested subqueries would otherwise double the plan.
        let has_doubled = |node: &LogicalPlan| match node {
            LogicalPlan::Join(join) => {
                matches!(join.join_type, JoinType::LeftMark | JoinType::LeftAnti)
            }
            _ => false,
        };
        let is_cheaper = self == Self::WhereCheaper && any_node(&plan, has_doubled);
        let shared = if is_cheaper || needs_sharing(&plan) { self.shared(&plan)? } else { None };
        Ok(shared.unwrap_or(plan))
    }

    /// The rows of `plan` from a shared table, if it can be one.
    pub fn shared(self, plan: &Node) -> Result<Option<Node>> {
        let is_possible = self != Self::Never && can_stand_alone(plan);
        is_possible.then(|| scan_of("subquery", Arc::clone(plan), plan.schema())).transpose()
    }
}

#[derive(Debug)]
pub(crate) struct SharedTable {
    /// Its columns have the name of the table.
    pub definition: Node,
    /// It is deeper than every table that it reads.
    pub depth: usize,
    schema: SchemaRef,
}

/// A scan of a new table with the rows of `plan`. Their types, once coerced, are those of `types`.
pub(super) fn scan_of(name: &str, plan: Node, types: &DFSchema) -> Result<Node> {
    // DataFusion takes two scans for the same if their names are.
    static TABLES: AtomicU64 = AtomicU64::new(1);
    let name = TableReference::bare(format!("{name}#{}", TABLES.fetch_add(1, Relaxed)));

    let mut depth = 0;
    // Later rules find more nulls in these than the schema knows of yet.
    let mut may_gain_nulls = false;
    any_node(&plan, |node| {
        depth = depth.max(provider::<SharedTable>(node).map_or(0, |table| table.depth + 1));
        may_gain_nulls |= matches!(node, LogicalPlan::Subquery(_) | LogicalPlan::Union(_));
        false
    });
    let outputs = Arc::clone(plan.schema());
    let definition = SubqueryAlias::try_new(plan, name.clone())?;
    let fields = definition.schema.fields().iter().zip(types.fields()).map(|(named, typed)| {
        let is_nullable = named.is_nullable() || typed.is_nullable() || may_gain_nulls;
        typed.as_ref().clone().with_name(named.name()).with_nullable(is_nullable)
    });
    let schema = Schema::new_with_metadata(fields.collect::<Vec<_>>(), types.metadata().clone());
    let definition = Arc::new(LogicalPlan::SubqueryAlias(definition));
    let table = Arc::new(SharedTable { definition, depth, schema: Arc::new(schema) });
    let scan = LogicalPlanBuilder::scan(name, provider_as_source(table), None)?.build()?;
    let values = named_like(columns(scan.schema()), &outputs);
    project(Arc::new(scan), values)
}

#[async_trait]
impl TableProvider for SharedTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match is_plain_test(filter) {
            true => TableProviderFilterPushDown::Inexact,
            false => TableProviderFilterPushDown::Unsupported,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        not_impl_err!("a shared subquery, in a session with a query planner of its own")
    }
}

/// Whether `filter` compares one column with constants, which cannot fail.
fn is_plain_test(filter: &Expr) -> bool {
    use Operator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
    let is_other = |part: &Expr| match part {
        Expr::BinaryExpr(both) => !matches!(both.op, And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq),
        Expr::Column(_) | Expr::Literal(..) | Expr::InList(_) => false,
        Expr::IsNull(_) | Expr::IsNotNull(_) | Expr::Not(_) => false,
        _ => true,
    };
    filter.column_refs().len() == 1 && !any_part(filter, is_other)
}

/// The table that `node` scans, if it has this type.
pub(crate) fn provider<T: TableProvider>(node: &LogicalPlan) -> Option<&T> {
    let LogicalPlan::TableScan(TableScan { source, .. }) = node else { return None };
    source.downcast_ref::<DefaultTableSource>()?.table_provider.downcast_ref()
}

/// Whether `plan` reads the rows that the last step of a recursive query around it has made.
pub(crate) fn reads_work_table(plan: &LogicalPlan) -> bool {
    let mut own = Vec::new();
    any_node(plan, |node| {
        if let LogicalPlan::RecursiveQuery(query) = node {
            own.push(query.name.clone());
        }
        provider::<CteWorkTable>(node).is_some_and(|table| !own.iter().any(|n| n == table.name()))
    })
}

/// Whether `plan` has the same rows wherever in its query it stands.
pub(super) fn can_stand_alone(plan: &LogicalPlan) -> bool {
    let is_bound = |reference: &Expr| {
        let Expr::OuterReferenceColumn(_, column) = reference else { return true };
        // A subquery within the plan may read a table of the plan.
        any_node(plan, |node| {
            let has_subquery = any_expr(node, |part| subquery_of(part).is_some());
            (has_subquery || matches!(node, LogicalPlan::Join(_)))
                && node.inputs().iter().any(|input| input.schema().has_column(column))
        })
    };
    !reads_work_table(plan) && !any_node(plan, |node| any_expr(node, |part| !is_bound(part)))
}

/// Whether a second run of `plan` could fail, or give other rows than the first.
pub(super) fn needs_sharing(plan: &LogicalPlan) -> bool {
    any_node(plan, |node| !is_repeatable(node) || is_consumed(node))
}

/// Whether `node` scans a pipe or another stream, which may not give its rows a second time.
fn is_consumed(node: &LogicalPlan) -> bool {
    let is_temporary = matches!(node, LogicalPlan::TableScan(scan) if scan.source.table_type() == TableType::Temporary);
    (is_temporary && provider::<CteWorkTable>(node).is_none())
        || provider::<StreamingTable>(node).is_some()
}

/// Whether `node` makes the same rows of the same input, in whatever order that arrives.
pub(super) fn is_repeatable(node: &LogicalPlan) -> bool {
    let is_orderless = |name: &str, call: &Expr| match name {
        "count" | "min" | "max" => true,
        name => ORDERLESS.contains(&name) && !reads_floats(call, node),
    };
    match node {
        LogicalPlan::Limit(_) | LogicalPlan::Distinct(Distinct::On(_)) => false,
        LogicalPlan::Sort(sort) if sort.fetch.is_some() => false,
        _ => !any_expr(node, |part| match part {
            Expr::AggregateFunction(call) => !is_orderless(call.func.name(), part),
            Expr::WindowFunction(call) => {
                let name = call.fun.name();
                !(RANKS.contains(&name) || (is_orderless(name, part) && frames_whole_ties(call)))
            }
            other => other.is_volatile_node(),
        }),
    }
}

/// Whether a frame has all or none of the rows that tie in its order.
fn frames_whole_ties(call: &WindowFunction) -> bool {
    let frame = &call.params.window_frame;
    frame.units != WindowFrameUnits::Rows
        || (frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded())
}

/// Sums of floats are rounded in the order of their rows.
fn reads_floats(aggregate: &Expr, node: &LogicalPlan) -> bool {
    let is_float = |part: &Expr| match part {
        Expr::Column(_) | Expr::Literal(..) | Expr::ScalarFunction(_) | Expr::Cast(_) => {
            Ok(part.get_type(node.inputs()[0].schema())?.is_floating())
        }
        _ => Ok(false),
    };
    aggregate.exists(is_float).unwrap_or(true)
}
