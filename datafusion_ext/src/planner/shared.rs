//! Plans the shared tables of an optimized query.
//!
//! DataFusion plans a tree, so the query and each definition are planned apart, without physical
//! rules. The pieces are put below a [`WithExec`], which the rules then optimize as one plan.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, TableReference, internal_datafusion_err};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::utils::{conjunction, disjunction};
use datafusion::logical_expr::{
    Expr, LogicalPlan, LogicalPlanBuilder, RecursiveQuery, TableScan, TableType,
};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::output_requirements::OutputRequirements;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use parking_lot::Mutex;

use crate::Plan;
use crate::logical::shared_table::{SharedTable, provider, reads_work_table};
use crate::operators::shared::WithExec;
use crate::operators::stalls::shared_reader;
use crate::options::is_stock;
use crate::plan::logical::{Node, any_node, columns, filter, is_statement, project};

/// If `statement` has shared tables, the same statement with its query already planned.
pub(super) async fn plan_shared_tables(
    statement: &LogicalPlan,
    session: &dyn Session,
    planner: &DefaultPhysicalPlanner,
) -> Result<Option<LogicalPlan>> {
    let needs_us = |node: &LogicalPlan| {
        provider::<SharedTable>(node).is_some() || rereads_work_table(node).is_some()
    };
    if is_stock(session.config_options()) || !any_node(statement, needs_us) {
        return Ok(None);
    }
    let mut query = statement;
    while is_statement(query) {
        query = query.inputs()[0];
    }
    let state = session.as_any().downcast_ref::<SessionState>();
    let state = state.ok_or_else(|| internal_datafusion_err!("the session has no state"))?;
    let state = SessionStateBuilder::new_from_existing(state.clone());
    let set_aside = Arc::new(SetAside::default());
    let state = state.with_physical_optimizer_rules(vec![Arc::clone(&set_aside) as _]).build();
    let mut pieces = Pieces { planner, state, set_aside, tables: Vec::new(), last_number: 0 };

    for (name, columns, definition) in narrowed_definitions(query, session)? {
        let definition = pieces.plan(definition).await?;
        let number = pieces.next_number();
        pieces.tables.push(PlannedTable { name, number, columns, definition });
    }
    let body = pieces.plan(query.clone()).await?;
    // This rule keeps the order of the result, but would not look for it below our node.
    let mut plan = OutputRequirements::new_add_mode().optimize(body, session.config_options())?;
    if !pieces.tables.is_empty() {
        let tables = pieces.tables.into_iter().map(|table| (table.number, table.definition));
        plan = WithExec::above(plan, tables);
    }
    let planned = prebuilt(plan, query.schema())?;
    let replace = |node: LogicalPlan| match is_statement(&node) {
        true => Ok(Transformed::no(node)),
        false => Ok(Transformed::new(planned.clone(), true, TreeNodeRecursion::Jump)),
    };
    statement.clone().transform_down(replace).data().map(Some)
}

/// The tables that `query` reads, each after those that it reads itself: its name, the columns that
/// anyone needs, and an optimized plan for those.
fn narrowed_definitions(
    query: &LogicalPlan,
    session: &dyn Session,
) -> Result<Vec<(TableReference, Vec<usize>, LogicalPlan)>> {
    type Pending = BTreeMap<(usize, TableReference), (Node, Vec<TableScan>)>;
    let note_scans = |plan: &LogicalPlan, pending: &mut Pending| {
        any_node(plan, |node| {
            if let (LogicalPlan::TableScan(scan), Some(SharedTable { definition, depth, .. })) =
                (node, provider(node))
            {
                let entry = pending.entry((*depth, scan.table_name.clone()));
                entry.or_insert_with(|| (Arc::clone(definition), Vec::new())).1.push(scan.clone());
            }
            false
        });
    };
    let mut pending = Pending::new();
    let mut definitions = Vec::new();
    note_scans(query, &mut pending);
    // No other table reads the deepest, so all its scans are known.
    while let Some(((_, name), (definition, scans))) = pending.pop_last() {
        let all = columns(definition.schema());
        let needed =
            Vec::from_iter(scans.iter().flat_map(scanned_columns).collect::<BTreeSet<_>>());
        let conditions = all.iter().filter_map(|column| common_condition(&scans, column));
        let rows = filter(definition, conditions.collect())?;
        let narrowed = project(rows, needed.iter().map(|&index| all[index].clone()).collect())?;
        let optimized = session.optimize(&narrowed)?;
        note_scans(&optimized, &mut pending);
        definitions.push((name, needed, optimized));
    }
    definitions.reverse();
    Ok(definitions)
}

fn scanned_columns(scan: &TableScan) -> Vec<usize> {
    scan.projection.clone().unwrap_or_else(|| (0..scan.source.schema().fields().len()).collect())
}

/// A condition on `column` that holds in every row that one of `scans` wants.
fn common_condition(scans: &[TableScan], column: &Expr) -> Option<Expr> {
    let mut alternatives = Vec::new();
    for scan in scans {
        let reads_column = |term: &&Expr| term.column_refs().into_iter().eq(column.try_as_col());
        let own = conjunction(scan.filters.iter().filter(reads_column).cloned())?;
        if !alternatives.contains(&own) {
            alternatives.push(own);
        }
    }
    disjunction(alternatives)
}

/// `node`, if it is a recursive query whose step reads the last step's rows more than once, or in a
/// scalar subquery. DataFusion hands them out once, and runs such a subquery before the first step.
fn rereads_work_table(node: &LogicalPlan) -> Option<&RecursiveQuery> {
    let LogicalPlan::RecursiveQuery(query) = node else { return None };
    let mut scans = 0;
    let rereads = any_node(&query.recursive_term, |node| {
        scans += usize::from(scans_work_table(node, query));
        scans > 1 || (matches!(node, LogicalPlan::Subquery(_)) && reads_work_table(node))
    });
    rereads.then_some(query)
}

fn scans_work_table(node: &LogicalPlan, query: &RecursiveQuery) -> bool {
    provider::<CteWorkTable>(node).is_some_and(|table| table.name() == query.name)
}

struct PlannedTable {
    name: TableReference,
    number: usize,
    /// The columns of the table that `definition` returns.
    columns: Vec<usize>,
    definition: Plan,
}

impl PlannedTable {
    /// What takes the place of `scan`.
    fn reader(&self, scan: &TableScan, partitions: usize) -> Result<LogicalPlan> {
        let schema = Arc::new(scan.source.schema().project(&self.columns)?);
        let all = shared_reader(self.number, &self.definition, Arc::clone(&schema), partitions)?;
        let wanted = scanned_columns(scan);
        if wanted == self.columns {
            return prebuilt(all, &scan.projected_schema);
        }
        let values = wanted.iter().map(|column| {
            let index = self.columns.partition_point(|stored| stored < column);
            let name = schema.field(index).name();
            (Arc::new(Column::new(name, index)) as crate::Expr, name.clone())
        });
        prebuilt(Arc::new(ProjectionExec::try_new(values, all)?), &scan.projected_schema)
    }
}

/// Takes a plan away from DataFusion's planner, which would refuse it for lacking its exchanges.
#[derive(Debug, Default)]
struct SetAside(Mutex<Option<Plan>>);

impl PhysicalOptimizerRule for SetAside {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        Ok(Arc::new(EmptyExec::new(self.0.lock().insert(plan).schema())))
    }

    fn name(&self) -> &str {
        "earlyjoin_set_aside"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Plans the pieces of one query.
struct Pieces<'a> {
    planner: &'a DefaultPhysicalPlanner,
    /// The session, whose only physical rule is `set_aside`.
    state: SessionState,
    set_aside: Arc<SetAside>,
    tables: Vec<PlannedTable>,
    last_number: usize,
}

impl Pieces<'_> {
    fn next_number(&mut self) -> usize {
        self.last_number += 1;
        self.last_number
    }

    fn partitions(&self) -> usize {
        self.state.config().target_partitions().max(1)
    }

    async fn without_rules(&self, piece: &LogicalPlan) -> Result<Plan> {
        self.planner.create_physical_plan(piece, &self.state).await?;
        self.set_aside.0.lock().take().ok_or_else(|| internal_datafusion_err!("no plan was made"))
    }

    async fn plan(&mut self, piece: LogicalPlan) -> Result<Plan> {
        let mut piece = replace_nodes(piece, |node| {
            let LogicalPlan::TableScan(scan) = node else { return Ok(None) };
            let table = self.tables.iter().find(|table| table.name == scan.table_name);
            table.map(|table| table.reader(scan, self.partitions())).transpose()
        })?;
        while let Some(query) = innermost_rereader(&piece) {
            let recursive_term = Arc::new(self.plan_step(&query).await?);
            // A copy of the query gets a plan of its own, since a step keeps state while it runs.
            let mut planned = Some(RecursiveQuery { recursive_term, ..query.clone() });
            piece = replace_nodes(piece, |node| {
                let is_it = matches!(node, LogicalPlan::RecursiveQuery(one) if *one == query);
                Ok(planned.take_if(|_| is_it).map(LogicalPlan::RecursiveQuery))
            })?;
        }
        self.without_rules(&piece).await
    }

    /// The step of a recursive query, with the last step's rows as a shared table.
    async fn plan_step(&mut self, query: &RecursiveQuery) -> Result<LogicalPlan> {
        let mut source = None;
        any_node(&query.recursive_term, |node| {
            if let LogicalPlan::TableScan(scan) = node
                && scans_work_table(node, query)
            {
                source = Some(Arc::clone(&scan.source));
            }
            source.is_some()
        });
        let mut step = query.recursive_term.as_ref().clone();
        let mut tables = Vec::new();
        if let Some(source) = source {
            let name = TableReference::bare(query.name.as_str());
            let columns = (0..source.schema().fields().len()).collect();
            let scan = LogicalPlanBuilder::scan(name.clone(), source, None)?.build()?;
            let definition = self.without_rules(&scan).await?;
            let table = PlannedTable { name, number: self.next_number(), columns, definition };
            step = replace_nodes(step, |node| match node {
                LogicalPlan::TableScan(scan) if scans_work_table(node, query) => {
                    table.reader(scan, self.partitions()).map(Some)
                }
                _ => Ok(None),
            })?;
            tables.push((table.number, table.definition));
        }
        let body = self.without_rules(&step).await?;
        prebuilt(WithExec::above(body, tables), query.recursive_term.schema())
    }
}

fn innermost_rereader(plan: &LogicalPlan) -> Option<RecursiveQuery> {
    let mut last = None;
    any_node(plan, |node| {
        last = rereads_work_table(node).cloned().or(last.take());
        false
    });
    last
}

fn replace_nodes(
    plan: LogicalPlan,
    mut new: impl FnMut(&LogicalPlan) -> Result<Option<LogicalPlan>>,
) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| {
        Ok(new(&node)?.map_or(Transformed::no(node), Transformed::yes))
    })
    .data()
}

/// A logical plan with this `schema`, whose physical plan is `plan`.
fn prebuilt(plan: Plan, schema: &DFSchemaRef) -> Result<LogicalPlan> {
    // DataFusion plans equal scalar subqueries once, and tells scans apart by their names.
    let name = TableReference::bare(format!("{:p}", Arc::as_ptr(&plan).cast::<()>()));
    let source = provider_as_source(Arc::new(Prebuilt(plan)));
    Ok(LogicalPlan::TableScan(TableScan {
        table_name: name,
        source,
        projection: None,
        projected_schema: Arc::clone(schema),
        filters: Vec::new(),
        fetch: None,
        statistics_requests: BTreeSet::new(),
    }))
}

#[derive(Debug)]
struct Prebuilt(Plan);

#[async_trait]
impl TableProvider for Prebuilt {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        Ok(Arc::clone(&self.0))
    }
}
