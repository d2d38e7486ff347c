//! The operators that take rows together. Each learns to do so for every value of the keys apart.

use std::sync::Arc;

use datafusion::common::{JoinType, not_impl_err};
use datafusion::error::Result;
use datafusion::functions_window::row_number::row_number;
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Expr, ExprFunctionExt, FetchType, Limit, LogicalPlan,
    Projection, SkipType, SortExpr, SubqueryAlias, Window, WindowFrame, lit,
};

use super::{Pulled, Puller};
use crate::expr::logical::{case, named, named_like};
use crate::plan::logical::{Node, aggregate, append, columns, filter, groups, project};

/// What each function of an aggregate without `GROUP BY` gives for no rows.
pub(crate) fn values_of_no_rows(top: &Aggregate) -> Result<Vec<Expr>> {
    let functions = top.aggr_expr.iter().zip(top.schema.fields());
    functions
        .map(|(expr, field)| match expr.clone().unalias_nested().data {
            Expr::AggregateFunction(call) => call.func.default_value(field.data_type()).map(lit),
            other => not_impl_err!("{other} as an aggregate of a correlated subquery"),
        })
        .collect()
}

impl Puller<'_> {
    /// The groups that have rows.
    pub fn grouped(&self, top: &Aggregate) -> Result<Pulled> {
        if let [Expr::GroupingSet(_)] = top.group_expr[..] {
            return not_impl_err!("grouping sets in a correlated subquery");
        }
        // By the standard, such an aggregate belongs to the outer query.
        let is_outer = |expr: &&Expr| self.is_correlated(expr) && !expr.any_column_refs();
        if let Some(function) = top.aggr_expr.iter().find(is_outer) {
            return not_impl_err!("{function} in a subquery, which aggregates only outer columns");
        }
        let exprs = [groups(top), top.aggr_expr.clone()].concat();
        let (rows, exprs) = self.for_each_key(self.pull(&top.input)?, exprs)?;
        let mut groups = named_like(exprs, &top.schema);
        let functions = groups.split_off(groups.len() - top.aggr_expr.len());
        groups.extend(rows.keys());
        Ok(Pulled { plan: aggregate(rows.plan, groups, functions)?, ..rows })
    }

    pub(super) fn aggregate(&self, top: &Aggregate) -> Result<Pulled> {
        let mut rows = self.grouped(top)?;
        if !top.group_expr.is_empty() || rows.conditions.is_empty() {
            return Ok(rows);
        }
        // Every outer row gets a row, also one that finds no group.
        let (definition, found) = self.names.column("found", lit(true));
        rows.plan = append(rows.plan, vec![definition])?;
        let references = self.references(&rows.conditions);
        let rows = self.join_domain(rows, JoinType::Left, references)?.into_pulled();
        let values = columns(&top.schema).into_iter().zip(values_of_no_rows(top)?);
        let values = values.map(|(value, of_no_rows)| {
            case(vec![(found.clone().is_not_null(), value)], Some(of_no_rows))
        });
        let values = [named_like(values.collect(), &top.schema), rows.keys()].concat();
        Ok(Pulled { plan: project(rows.plan, values)?, ..rows })
    }

    pub(super) fn distinct(&self, input: &Node) -> Result<Pulled> {
        let (rows, _) = self.for_each_key(self.pull(input)?, Vec::new())?;
        let rows = self.only(rows, input.schema())?;
        Ok(Pulled { plan: Arc::new(LogicalPlan::Distinct(Distinct::All(rows.plan))), ..rows })
    }

    pub(super) fn distinct_on(&self, top: DistinctOn) -> Result<Pulled> {
        let order = top.sort_expr.unwrap_or_default();
        let (rows, number) = self.numbered(&top.input, top.on_expr, order)?;
        let plan = filter(rows.plan, vec![number.eq(lit(1_u64))])?;
        let (rows, exprs) = self.for_each_row(Pulled { plan, ..rows }, top.select_expr)?;
        let exprs = [named_like(exprs, &top.schema), rows.keys()].concat();
        Ok(Pulled { plan: project(rows.plan, exprs)?, ..rows })
    }

    pub(super) fn window(&self, top: Window) -> Result<Pulled> {
        let (rows, functions) = self.for_each_key(self.pull(&top.input)?, top.window_expr)?;
        let names = top.schema.columns().split_off(top.input.schema().fields().len());
        let functions = functions.into_iter().zip(names).map(|(function, name)| {
            let Expr::WindowFunction(mut function) = function.unalias_nested().data else {
                return not_impl_err!("{name} as a window function of a correlated subquery");
            };
            function.params.partition_by.splice(0..0, rows.keys());
            Ok(named(Expr::WindowFunction(function), &name))
        });
        let window = Window::try_new(functions.collect::<Result<_>>()?, rows.plan.clone())?;
        Ok(Pulled { plan: Arc::new(LogicalPlan::Window(window)), ..rows })
    }

    pub(super) fn limit(&self, top: Limit) -> Result<Pulled> {
        let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
            (top.get_skip_type()?, top.get_fetch_type()?)
        else {
            return not_impl_err!("a LIMIT or OFFSET in a correlated subquery that is no number");
        };
        let over = |input: &Node| {
            Arc::new(LogicalPlan::Limit(Limit { input: Arc::clone(input), ..top.clone() }))
        };
        // The limit has to meet its sort, before pulling drops that.
        let swapped = match top.input.as_ref() {
            LogicalPlan::Projection(below) => LogicalPlan::Projection(Projection::try_new(
                below.expr.clone(),
                over(&below.input),
            )?),
            LogicalPlan::SubqueryAlias(below) => LogicalPlan::SubqueryAlias(
                SubqueryAlias::try_new(over(&below.input), below.alias.clone())?,
            ),
            LogicalPlan::Sort(below) => {
                let left = below.fetch.map(|rows| rows.saturating_sub(skip));
                let fetch = fetch.into_iter().chain(left).min();
                return self.first_rows(&below.input, below.expr.clone(), skip, fetch);
            }
            _ => return self.first_rows(&top.input, Vec::new(), skip, fetch),
        };
        self.pull(&Arc::new(swapped))
    }

    pub(super) fn first_rows(
        &self,
        input: &Node,
        order: Vec<SortExpr>,
        skip: usize,
        fetch: Option<usize>,
    ) -> Result<Pulled> {
        let (rows, number) = self.numbered(input, Vec::new(), order)?;
        let after = (skip > 0).then(|| number.clone().gt(lit(skip as u64)));
        let until = fetch.map(|fetch| number.lt_eq(lit(skip.saturating_add(fetch) as u64)));
        Ok(Pulled { plan: filter(rows.plan, after.into_iter().chain(until).collect())?, ..rows })
    }

    /// Adds a column that numbers the rows in `order`, for each outer row and value of `groups`.
    fn numbered(
        &self,
        input: &Node,
        groups: Vec<Expr>,
        order: Vec<SortExpr>,
    ) -> Result<(Pulled, Expr)> {
        let exprs = order.iter().map(|key| key.expr.clone()).chain(groups).collect();
        let (rows, mut exprs) = self.for_each_key(self.pull(input)?, exprs)?;
        let groups = [rows.keys(), exprs.split_off(order.len())].concat();
        let order = order.iter().zip(exprs).map(|(key, expr)| key.with_expr(expr.unalias()));
        let number = row_number()
            .partition_by(groups)
            .order_by(order.collect())
            .window_frame(WindowFrame::new(Some(true)))
            .build()?;
        let (definition, number) = self.names.column("row", number);
        let window = Window::try_new(vec![definition], rows.plan)?;
        Ok((Pulled { plan: Arc::new(LogicalPlan::Window(window)), ..rows }, number))
    }
}
