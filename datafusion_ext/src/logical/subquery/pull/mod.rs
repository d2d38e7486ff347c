//! Pulls a subquery's conditions on the outer row up through its operators.

pub(crate) mod groups;
mod joins;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinType, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::builder::unnest_with_options;
use datafusion::logical_expr::utils::{
    conjunction, disjunction, split_binary, split_conjunction, split_conjunction_owned,
};
use datafusion::logical_expr::{
    BinaryExpr, Distinct, Expr, LogicalPlan, Operator, SubqueryAlias, binary_expr,
};

use super::Names;
use crate::expr::logical::{any_part, columns_in, inline, named_like, not_distinct, replace};
use crate::plan::logical::{
    Node, any_expr, any_node, append, clause_of, columns, filter, join, project,
};

/// Frees subqueries of their references to one outer query. Those to queries further out stay.
pub(super) struct Puller<'a> {
    pub names: &'a Names,
    /// Has every outer row for which the subquery's value matters.
    pub outer: Node,
}

/// A plan for all outer rows at once. The rows for one of them are those that pass the conditions.
#[derive(Clone)]
pub(super) struct Pulled {
    /// Has the columns of the original under their names, and more.
    pub plan: Node,
    /// They read the outer row, and of `plan` only added columns.
    pub conditions: Vec<Expr>,
}

impl Pulled {
    /// The columns that the conditions read.
    fn keys(&self) -> Vec<Expr> {
        columns_in(&self.conditions).into_iter().map(Expr::Column).collect()
    }

    /// Whether the rows for an outer row are all or none of those with some value of the keys.
    fn is_keyed(&self) -> bool {
        self.conditions.iter().all(|on| !on.any_column_refs() || as_key(on).is_some())
    }
}

/// The column and the outer value of a condition that says that they are equal.
fn as_key(condition: &Expr) -> Option<(&Expr, &Expr)> {
    match condition {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Operator::Eq | Operator::IsNotDistinctFrom,
            right,
        }) if right.try_as_col().is_some() && !left.any_column_refs() && !left.is_volatile() => {
            Some((right, left))
        }
        _ => None,
    }
}

/// A plan in which a column holds the value of each of some outer references.
struct Bound {
    plan: Node,
    references: Vec<Expr>,
    values: Vec<Expr>,
}

impl Bound {
    fn substitute(&self, expr: Expr) -> Result<Expr> {
        replace(expr, |part| {
            let index = self.references.iter().position(|reference| reference == part);
            Ok(index.map(|index| self.values[index].clone()))
        })
    }

    fn substitute_all(&self, exprs: Vec<Expr>) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.substitute(expr)).collect()
    }

    fn into_pulled(self) -> Pulled {
        let keys = self.references.into_iter().zip(self.values);
        let conditions = keys.map(|(reference, value)| not_distinct(reference, value)).collect();
        Pulled { plan: self.plan, conditions }
    }
}

impl Puller<'_> {
    pub fn outer_column(&self, expr: &Expr) -> Option<Column> {
        let Expr::OuterReferenceColumn(_, column) = expr else { return None };
        let index = self.outer.schema().maybe_index_of_column(column)?;
        Some(Column::from(self.outer.schema().qualified_field(index)))
    }

    pub fn is_correlated(&self, expr: &Expr) -> bool {
        any_part(expr, |part| self.outer_column(part).is_some())
    }

    pub fn reads_outer_row(&self, plan: &LogicalPlan) -> bool {
        any_node(plan, |node| any_expr(node, |part| self.outer_column(part).is_some()))
    }

    /// The references to the outer row in `exprs`, each once.
    fn references<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<Expr> {
        let mut found = Vec::new();
        for expr in exprs {
            any_part(expr, |part| {
                if self.outer_column(part).is_some() && !found.contains(part) {
                    found.push(part.clone());
                }
                false
            });
        }
        found
    }

    pub fn pull(&self, plan: &Node) -> Result<Pulled> {
        if !self.reads_outer_row(plan) {
            return Ok(Pulled { plan: Arc::clone(plan), conditions: Vec::new() });
        }
        // DataFusion's traversal guards the stack against deep plans.
        let mut conditions = Vec::new();
        let plan = plan.as_ref().clone().transform_down(|node| {
            let pulled = self.pull_through(node)?;
            conditions = pulled.conditions;
            Ok(Transformed::new(Arc::unwrap_or_clone(pulled.plan), true, TreeNodeRecursion::Jump))
        });
        Ok(Pulled { plan: Arc::new(plan.data()?), conditions })
    }

    fn pull_through(&self, node: LogicalPlan) -> Result<Pulled> {
        match node {
            LogicalPlan::Filter(top) => self.restrict(self.pull(&top.input)?, vec![top.predicate]),
            LogicalPlan::Projection(top) => {
                let (rows, exprs) = self.for_each_row(self.pull(&top.input)?, top.expr)?;
                let exprs = [named_like(exprs, &top.schema), rows.keys()].concat();
                Ok(Pulled { plan: project(rows.plan, exprs)?, ..rows })
            }
            LogicalPlan::SubqueryAlias(top) => {
                let rows = self.only(self.pull(&top.input)?, top.input.schema())?;
                let alias = SubqueryAlias::try_new(Arc::clone(&rows.plan), top.alias)?;
                let renamed = columns(&alias.schema);
                let conditions = rows.conditions.into_iter();
                let conditions = conditions.map(|on| inline(on, rows.plan.schema(), &renamed));
                let conditions = conditions.collect::<Result<_>>()?;
                Ok(Pulled { plan: Arc::new(LogicalPlan::SubqueryAlias(alias)), conditions })
            }
            LogicalPlan::Unnest(top) => {
                let rows = self.pull(&top.input)?;
                let input = Arc::unwrap_or_clone(rows.plan);
                let plan = Arc::new(unnest_with_options(input, top.exec_columns, top.options)?);
                Ok(Pulled { plan, ..rows })
            }
            LogicalPlan::Sort(top) => match top.fetch {
                None => self.pull(&top.input),
                Some(fetch) => self.first_rows(&top.input, top.expr, 0, Some(fetch)),
            },
            LogicalPlan::Limit(top) => self.limit(top),
            LogicalPlan::Aggregate(top) => self.aggregate(&top),
            LogicalPlan::Window(top) => self.window(top),
            LogicalPlan::Distinct(Distinct::All(input)) => self.distinct(&input),
            LogicalPlan::Distinct(Distinct::On(top)) => self.distinct_on(top),
            LogicalPlan::Join(top) => self.join(top),
            LogicalPlan::Union(top) => self.union(&top),
            other => not_impl_err!("a reference to an outer query in {}", clause_of(&other)),
        }
    }

    /// `rows` with the columns of `schema` and the keys, and no others.
    fn only(&self, rows: Pulled, schema: &DFSchema) -> Result<Pulled> {
        let kept = [columns(schema), rows.keys()].concat();
        Ok(Pulled { plan: project(rows.plan, kept)?, ..rows })
    }

    /// Filters by the conditions that can be tested now, and keeps the others.
    fn restrict(&self, mut rows: Pulled, conditions: Vec<Expr>) -> Result<Pulled> {
        let conditions = conditions.into_iter().flat_map(split_conjunction_owned);
        let (correlated, local): (Vec<_>, Vec<_>) = conditions
            .flat_map(|on| if self.is_correlated(&on) { factor(on) } else { vec![on] })
            .partition(|on| self.is_correlated(on));
        let mut added: Vec<(Expr, (Expr, Expr))> = Vec::new();
        let mut carry = |expr: &Expr| {
            let index = added.iter().position(|(known, _)| known == expr).unwrap_or_else(|| {
                added.push((expr.clone(), self.names.column("key", expr.clone())));
                added.len() - 1
            });
            added[index].1.1.clone()
        };
        for condition in correlated {
            rows.conditions.push(match self.equality(&condition) {
                Some((outer, op, inner)) => binary_expr(outer.clone(), op, carry(inner)),
                None => replace(condition, |part| Ok(part.try_as_col().map(|_| carry(part))))?,
            });
        }
        let added = added.into_iter().map(|(_, (definition, _))| definition).collect();
        Ok(Pulled { plan: append(filter(rows.plan, local)?, added)?, ..rows })
    }

    /// The sides of an equality between a value of the outer row and one of the inner.
    fn equality<'a>(&self, condition: &'a Expr) -> Option<(&'a Expr, Operator, &'a Expr)> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
        let fits = |(outer, inner): &(&Expr, &Expr)| {
            matches!(op, Operator::Eq | Operator::IsNotDistinctFrom)
                && !outer.any_column_refs()
                && inner.any_column_refs()
                && !self.is_correlated(inner)
        };
        let sides = [(left.as_ref(), right.as_ref()), (right.as_ref(), left.as_ref())];
        sides.into_iter().find(fits).map(|(outer, inner)| (outer, *op, inner))
    }

    /// Makes `exprs` computable from `rows` alone.
    fn for_each_row(&self, rows: Pulled, exprs: Vec<Expr>) -> Result<(Pulled, Vec<Expr>)> {
        match exprs.iter().any(|expr| self.is_correlated(expr)) {
            true => self.bind_for(rows, exprs),
            false => Ok((rows, exprs)),
        }
    }

    /// The same for an operator that takes rows together, which then needs only to part them by keys.
    fn for_each_key(&self, rows: Pulled, exprs: Vec<Expr>) -> Result<(Pulled, Vec<Expr>)> {
        if rows.is_keyed() { self.for_each_row(rows, exprs) } else { self.bind_for(rows, exprs) }
    }

    fn bind_for(&self, rows: Pulled, exprs: Vec<Expr>) -> Result<(Pulled, Vec<Expr>)> {
        let references = self.references(rows.conditions.iter().chain(&exprs));
        let bound = self.bind(rows, references)?;
        let exprs = bound.substitute_all(exprs)?;
        Ok((bound.into_pulled(), exprs))
    }

    /// Gives each row the outer values that it is for. `references` include those of the conditions.
    fn bind(&self, rows: Pulled, references: Vec<Expr>) -> Result<Bound> {
        let key_of = |reference: &Expr| {
            let mut keys = rows.conditions.iter().filter_map(as_key);
            keys.find(|(_, outer)| *outer == reference).map(|(column, _)| column.clone())
        };
        if rows.conditions.len() == references.len()
            && let Some(values) = references.iter().map(key_of).collect::<Option<Vec<_>>>()
            && rows.keys().len() == values.len()
        {
            let strict = rows.conditions.iter().filter_map(|on| match on {
                Expr::BinaryExpr(key) if key.op == Operator::Eq => Some(key.right.clone()),
                _ => None,
            });
            let plan = filter(rows.plan, strict.map(Expr::IsNotNull).collect())?;
            return Ok(Bound { plan, references, values });
        }
        self.join_domain(rows, JoinType::Inner, references)
    }

    fn join_domain(&self, rows: Pulled, kind: JoinType, references: Vec<Expr>) -> Result<Bound> {
        let outer: Vec<_> = references.iter().filter_map(|expr| self.outer_column(expr)).collect();
        let (plan, values) = self.domain(&outer)?;
        let domain = Bound { plan, references, values };
        let on = domain.substitute_all(rows.conditions)?;
        Ok(Bound { plan: join(domain.plan, kind, rows.plan, on)?, ..domain })
    }
}

/// Takes what all branches of an `OR` share out of it, since that may be a key.
fn factor(condition: Expr) -> Vec<Expr> {
    let branches: Vec<_> =
        split_binary(&condition, Operator::Or).into_iter().map(split_conjunction).collect();
    let is_shared = |part: &&Expr| branches.iter().all(|branch| branch.contains(part));
    if branches.len() == 1 || condition.is_volatile() || !branches[0].iter().any(is_shared) {
        return vec![condition];
    }
    let rest = |branch: &Vec<&Expr>| {
        conjunction(branch.iter().copied().filter(|part| !is_shared(part)).cloned())
    };
    let rest = branches.iter().map(rest).collect::<Option<Vec<_>>>().and_then(disjunction);
    branches[0].iter().copied().filter(is_shared).cloned().chain(rest).collect()
}
