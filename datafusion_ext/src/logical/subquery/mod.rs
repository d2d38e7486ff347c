//! Turns subqueries into joins and aggregates, innermost first.
//!
//! DataFusion's own rules give `IN` two values where it has three, lose the row of an aggregate
//! over no rows, and move conditions past outer joins, windows and `DISTINCT`. So they get no
//! subquery but the uncorrelated scalar ones, which need no join.
//!
//! A subquery's conditions on the outer row are pulled up until they become the condition of a join
//! ([`pull`]). Where an operator will not let them pass, the subquery is joined with the distinct
//! outer values below it ([`domain`]), after Neumann and Kemper, "Unnesting Arbitrary Queries".

mod domain;
mod lateral;
pub(crate) mod outer;
mod pull;
mod shape;

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchemaRef, JoinType, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};
use datafusion::optimizer::AnalyzerRule;

use self::lateral::unnest_join;
use self::outer::Outer;
use super::shared_table::{Sharing, SharingPolicy};
use crate::expr::logical::{any_part, subquery_of};
use crate::options::is_stock;
use crate::plan::logical::{
    Node, any_expr, any_node, clause_of, columns, join, one_row, project, refresh, rewrite_exprs,
};

#[derive(Debug)]
pub(crate) struct UnnestSubqueries(pub Sharing);

impl AnalyzerRule for UnnestSubqueries {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if is_stock(config) || !any_node(&plan, |node| matches!(node, LogicalPlan::Subquery(_))) {
            return Ok(plan);
        }
        let names = Names {
            count: Cell::new(0),
            sharing: self.0.policy(config),
            lacks_domain: Cell::new(false),
        };
        let plan = Unnester { names: &names, scopes: Vec::new() }.plan(plan)?;
        match outer_references(&plan).first() {
            Some(column) => not_impl_err!("a subquery cannot use the outer column {column} here"),
            None => Ok(plan),
        }
    }

    fn name(&self) -> &str {
        "earlyjoin_subqueries"
    }
}

/// What all rewrites of one plan share. It makes up names that no other column or table has.
struct Names {
    count: Cell<usize>,
    /// For the tables that a rewrite reads twice.
    sharing: SharingPolicy,
    /// Whether a rewrite has failed because a second run of the outer query could differ.
    lacks_domain: Cell<bool>,
}

impl Names {
    fn next(&self, kind: &str) -> String {
        self.count.set(self.count.get() + 1);
        format!("__{kind}_{}", self.count.get())
    }

    /// `expr` under a new name, and the column of that name.
    fn column(&self, kind: &str, expr: Expr) -> (Expr, Expr) {
        let name = self.next(kind);
        (expr.unalias().alias(&name), Expr::Column(Column::new_unqualified(name)))
    }
}

fn needs_join(expr: &Expr) -> bool {
    match expr {
        Expr::ScalarSubquery(subquery) => !subquery.outer_ref_columns.is_empty(),
        other => subquery_of(other).is_some(),
    }
}

fn has_subquery(expr: &Expr) -> bool {
    any_part(expr, needs_join)
}

/// The references to enclosing queries in a plan whose own subqueries are joins already.
fn outer_references(plan: &LogicalPlan) -> Vec<Expr> {
    let mut found = Vec::new();
    any_node(plan, |node| {
        any_expr(node, |part| {
            if matches!(part, Expr::OuterReferenceColumn(..)) && !found.contains(part) {
                found.push(part.clone());
            }
            false
        })
    });
    found
}

struct Unnester<'a> {
    names: &'a Names,
    /// What the enclosing queries offer to the plan at hand.
    scopes: Vec<DFSchemaRef>,
}

impl Unnester<'_> {
    fn plan(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        // DataFusion's traversal guards the stack against deep plans.
        plan.transform_down(|node| {
            Ok(Transformed::new(self.node(node)?, true, TreeNodeRecursion::Jump))
        })
        .data()
    }

    fn node(&mut self, node: LogicalPlan) -> Result<LogicalPlan> {
        if let LogicalPlan::Subquery(lateral) = node {
            return self.plan(Arc::unwrap_or_clone(lateral.subquery));
        }
        let marked_lateral = matches!(&node, LogicalPlan::Join(join)
            if join.right.exists(|below| Ok(matches!(below, LogicalPlan::Subquery(_))))?);
        let node = node.map_children(|input| self.plan(input).map(Transformed::yes))?.data;

        let depth = self.scopes.len();
        self.scopes.extend(node.inputs().iter().map(|input| Arc::clone(input.schema())));
        let node = refresh(self.within_subqueries(node)?)?;
        self.scopes.truncate(depth);

        self.names.lacks_domain.set(false);
        match self.unnest(node.clone(), marked_lateral) {
            Err(_) if self.names.lacks_domain.get() => {
                // The rows of a shared table are the same each time.
                let shared = node.map_children(|input| {
                    let rows = self.names.sharing.shared(&Arc::new(input.clone()))?;
                    Ok(Transformed::yes(rows.map_or(input, Arc::unwrap_or_clone)))
                });
                self.unnest(shared.data()?, marked_lateral)
            }
            outcome => outcome,
        }
    }

    /// Replaces the subqueries of `node` itself, whose inputs have none.
    fn unnest(&self, node: LogicalPlan, marked_lateral: bool) -> Result<LogicalPlan> {
        let schema = Arc::clone(node.schema());
        let rewritten = match node {
            LogicalPlan::Join(join) => {
                let lateral = self.is_lateral(&join.left, &join.right, marked_lateral);
                if !lateral && !join.filter.as_ref().is_some_and(has_subquery) {
                    return Ok(LogicalPlan::Join(join));
                }
                unnest_join(self.names, join, lateral)?
            }
            node if !any_expr(&node, needs_join) => return Ok(node),
            LogicalPlan::Filter(filter) => {
                Outer::filter(self.names, filter.input, filter.predicate)?
            }
            node => self.expressions(node)?,
        };
        project(rewritten, columns(&schema)).map(Arc::unwrap_or_clone)
    }

    /// DataFusion marks a lateral table only if its references lie outside its own subqueries.
    fn is_lateral(&self, left: &LogicalPlan, right: &LogicalPlan, marked: bool) -> bool {
        outer_references(right).iter().any(|reference| {
            matches!(reference, Expr::OuterReferenceColumn(_, column)
                if left.schema().has_column(column)
                    && (marked || !self.scopes.iter().any(|scope| scope.has_column(column))))
        })
    }

    fn within_subqueries(&mut self, node: LogicalPlan) -> Result<LogicalPlan> {
        if !any_expr(&node, |part| subquery_of(part).is_some()) {
            return Ok(node);
        }
        let node = node.map_subqueries(|subquery| {
            let plan = self.plan(subquery)?;
            Ok(Transformed::yes(LogicalPlan::Subquery(Subquery {
                outer_ref_columns: outer_references(&plan),
                subquery: Arc::new(plan),
                spans: Default::default(),
            })))
        })?;
        node.data.map_expressions(|expr| expr.transform_up(null_if_empty)).data()
    }

    /// Joins the subqueries in the expressions of a node to its input.
    fn expressions(&self, node: LogicalPlan) -> Result<Node> {
        use LogicalPlan::{Aggregate, Distinct, Projection, Sort, Window};
        if !matches!(node, Projection(_) | Aggregate(_) | Window(_) | Sort(_) | Distinct(_)) {
            return not_impl_err!("a subquery in {}", clause_of(&node));
        }
        let mut outer = Outer::new(self.names, Arc::new(node.inputs()[0].clone()));
        let node = rewrite_exprs(node, |expr| match has_subquery(&expr) {
            true => outer.value(expr).map(Transformed::yes),
            false => Ok(Transformed::no(expr)),
        })?;
        let node = node.data.map_children(|_| Ok(Transformed::yes((*outer.rows).clone())))?;
        node.data.recompute_schema().map(Arc::new)
    }
}

/// DataFusion takes a scalar subquery for never null if its column is, though it may have no row.
fn null_if_empty(expr: Expr) -> Result<Transformed<Expr>> {
    match expr {
        Expr::ScalarSubquery(mut scalar)
            if scalar.outer_ref_columns.is_empty()
                && !scalar.subquery.schema().field(0).is_nullable()
                && !always_has_a_row(&scalar.subquery) =>
        {
            scalar.subquery = join(one_row(), JoinType::Left, scalar.subquery, Vec::new())?;
            Ok(Transformed::yes(Expr::ScalarSubquery(scalar)))
        }
        other => Ok(Transformed::no(other)),
    }
}

fn always_has_a_row(mut plan: &LogicalPlan) -> bool {
    while let LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) = plan {
        plan = plan.inputs()[0];
    }
    match plan {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(empty) => empty.produce_one_row,
        _ => false,
    }
}
