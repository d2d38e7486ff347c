//! The distinct values of the outer columns that a subquery reads.
//!
//! They come from a second run of the outer query, which must not miss a value of the first. So an
//! operator that may answer differently each time is left out, which only adds values. Where that
//! cannot be done, the outer query becomes a shared table.

use std::sync::Arc;

use datafusion::common::{Column, JoinType, not_impl_err};
use datafusion::error::Result;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, LogicalPlanBuilder, lit};

use super::pull::Puller;
use crate::expr::logical::{columns_in, named};
use crate::logical::shared_table::is_repeatable;
use crate::plan::logical::{Node, aggregate, any_node, columns, groups, join, one_row, project};

impl Puller<'_> {
    /// The values of `outer` columns, and the new name of each.
    pub fn domain(&self, outer: &[Column]) -> Result<(Node, Vec<Expr>)> {
        let rename = |column: &Column| self.names.column("outer", Expr::Column(column.clone()));
        let (definitions, renamed): (Vec<_>, Vec<_>) = outer.iter().map(rename).unzip();
        let values = project(self.superset(&self.outer, outer)?, definitions)?;
        Ok((aggregate(values, renamed.clone(), Vec::new())?, renamed))
    }

    /// A plan with every combination of the `needed` columns that any run of `plan` can give.
    fn superset(&self, plan: &Node, needed: &[Column]) -> Result<Node> {
        if needed.is_empty() {
            return Ok(one_row());
        }
        if !any_node(plan, |node| !is_repeatable(node)) {
            return Ok(Arc::clone(plan));
        }
        let (input, definitions) = match plan.as_ref() {
            LogicalPlan::Filter(filter) => return self.superset(&filter.input, needed),
            LogicalPlan::Sort(sort) => return self.superset(&sort.input, needed),
            LogicalPlan::Limit(limit) => return self.superset(&limit.input, needed),
            LogicalPlan::Distinct(Distinct::All(input)) => return self.superset(input, needed),
            LogicalPlan::Projection(top) => (&top.input, top.expr.clone()),
            LogicalPlan::SubqueryAlias(top) => (&top.input, columns(top.input.schema())),
            LogicalPlan::Window(top) => (&top.input, columns(top.input.schema())),
            LogicalPlan::Aggregate(top)
                if !matches!(top.group_expr[..], [Expr::GroupingSet(_)]) =>
            {
                (&top.input, groups(top))
            }
            LogicalPlan::Union(union) => {
                let part =
                    |input: &Node| self.through(plan, input, &columns(input.schema()), needed);
                let mut all = LogicalPlanBuilder::from(part(&union.inputs[0])?);
                for input in &union.inputs[1..] {
                    all = all.union(Arc::unwrap_or_clone(part(input)?))?;
                }
                let values = columns(all.schema()).into_iter().zip(needed);
                let values = values.map(|(value, name)| named(value, name)).collect();
                return project(Arc::new(all.build()?), values);
            }
            LogicalPlan::Join(top) => {
                let (left, right): (Vec<_>, Vec<_>) =
                    needed.iter().cloned().partition(|name| top.left.schema().has_column(name));
                let pads = |kind| top.join_type == kind || top.join_type == JoinType::Full;
                let left = self.side(&top.left, &left, pads(JoinType::Right))?;
                let right = self.side(&top.right, &right, pads(JoinType::Left))?;
                return join(left, JoinType::Inner, right, Vec::new());
            }
            _ => return self.refuse(&needed[0]),
        };
        self.through(plan, input, &definitions, needed)
    }

    /// The same for a node whose first columns are `definitions` over `input`.
    fn through(
        &self,
        plan: &Node,
        input: &Node,
        definitions: &[Expr],
        needed: &[Column],
    ) -> Result<Node> {
        let define = |name: &Column| match definitions.get(plan.schema().index_of_column(name)?) {
            Some(expr) if !expr.is_volatile() => Ok(named(expr.clone(), name)),
            _ => self.refuse(name),
        };
        let values = needed.iter().map(define).collect::<Result<Vec<_>>>()?;
        project(self.superset(input, &columns_in(&values))?, values)
    }

    /// The distinct values of one input of a join, with a row of nulls if the join pads it.
    fn side(&self, side: &Node, needed: &[Column], padded: bool) -> Result<Node> {
        if needed.is_empty() {
            return Ok(one_row());
        }
        if let Some(mark) = needed.iter().find(|name| !side.schema().has_column(name)) {
            return self.refuse(mark);
        }
        let groups = needed.iter().cloned().map(Expr::Column).collect();
        let values = aggregate(self.superset(side, needed)?, groups, Vec::new())?;
        if !padded {
            return Ok(values);
        }
        let both = LogicalPlanBuilder::values(vec![vec![lit(true)], vec![lit(false)]])?.build()?;
        let (definition, flag) = self.names.column("flag", columns(both.schema()).swap_remove(0));
        join(project(Arc::new(both), vec![definition])?, JoinType::Left, values, vec![flag])
    }

    fn refuse<T>(&self, column: &Column) -> Result<T> {
        self.names.lacks_domain.set(true);
        not_impl_err!(
            "this correlated subquery has to compute {column} twice, and its values may differ each time"
        )
    }
}
