//! Spellings that people know from other engines, put as DataFusion takes them.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::error::Result;
use datafusion::logical_expr::{self, LogicalPlan, Sort};
use datafusion::sql::sqlparser::ast::{
    AccessExpr, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, JoinOperator,
    ObjectName, OrderByKind, Query, Select, SelectItem, TableFactor, TableWithJoins, Value,
    VisitorMut,
};

/// Stands for the keys of `ORDER BY ALL` until the plan shows what the columns are.
const ALL_COLUMNS: &str = "\0all columns";

/// Functions such as `year(d)`, each with its part for `date_part`.
const DATE_PARTS: [(&str, &str); 13] = [
    ("year", "year"),
    ("quarter", "quarter"),
    ("month", "month"),
    ("week", "week"),
    ("weekofyear", "week"),
    ("day", "day"),
    ("dayofmonth", "day"),
    ("dayofweek", "dow"),
    ("dayofyear", "doy"),
    ("hour", "hour"),
    ("minute", "minute"),
    ("second", "second"),
    ("epoch", "epoch"),
];

pub struct Habits<'a> {
    /// Whether the session has a function of this name, which then keeps its meaning.
    pub has_function: &'a (dyn Fn(&str) -> bool + Sync),
    /// Whether the plan needs [`expand_order`].
    pub orders_by_all: bool,
}

fn text(value: &str) -> Expr {
    Expr::value(Value::SingleQuotedString(value.into()))
}

fn name_sides(from: &mut TableWithJoins) {
    for join in &mut from.joins {
        join.join_operator = match &join.join_operator {
            JoinOperator::Semi(on) => JoinOperator::LeftSemi(on.clone()),
            JoinOperator::Anti(on) => JoinOperator::LeftAnti(on.clone()),
            _ => continue,
        };
    }
}

fn without_casts(mut expr: &Expr) -> &Expr {
    while let Expr::Cast { expr: inner, .. } | Expr::Nested(inner) = expr {
        expr = inner;
    }
    expr
}

/// DataFusion refuses two results of one name, and calls a cast as it calls its operand. So in
/// `SELECT d, d::date` and `SELECT NULL, NULL`, the results are called as they were written.
fn tell_apart(list: &mut [SelectItem]) {
    let key = |item: &SelectItem| match item {
        SelectItem::UnnamedExpr(expr) => Some(without_casts(expr).clone()),
        _ => None,
    };
    let keys: Vec<_> = list.iter().map(key).collect();
    let mut copies = HashMap::<String, usize>::new();
    for (item, key) in list.iter_mut().zip(&keys) {
        if let SelectItem::UnnamedExpr(expr) = item
            && !matches!(expr, Expr::Identifier(_) | Expr::CompoundIdentifier(_))
            && keys.iter().filter(|other| *other == key).nth(1).is_some()
        {
            let name = match *copies.entry(expr.to_string()).and_modify(|n| *n += 1).or_default() {
                0 => expr.to_string(),
                copy => format!("{expr}_{copy}"),
            };
            let alias = Ident::with_quote('"', name);
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
        }
    }
}

impl Habits<'_> {
    fn date_part(&self, expr: &Expr) -> Option<&'static str> {
        let Expr::Function(function) = expr else { return None };
        let FunctionArguments::List(list) = &function.args else { return None };
        let name = function.name.to_string().to_lowercase();
        let (_, part) = DATE_PARTS.iter().find(|(known, _)| *known == name)?;
        (list.args.len() == 1 && !(self.has_function)(&name)).then_some(*part)
    }
}

impl VisitorMut for Habits<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<()> {
        if let Some(order) = &mut query.order_by
            && let OrderByKind::Expressions(keys) = &mut order.kind
            && let [key] = &mut keys[..]
            && let Expr::Identifier(Ident { value, quote_style: None, .. }) = &key.expr
            && value.eq_ignore_ascii_case("all")
        {
            key.expr = text(ALL_COLUMNS);
            self.orders_by_all = true;
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<()> {
        select.from.iter_mut().for_each(name_sides);
        tell_apart(&mut select.projection);
        // The column is called as it was written.
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && self.date_part(expr).is_some()
            {
                let alias = Ident::with_quote('"', expr.to_string());
                *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias };
            }
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> ControlFlow<()> {
        if let TableFactor::NestedJoin { table_with_joins, .. } = table {
            name_sides(table_with_joins);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let part = self.date_part(expr);
        match expr {
            Expr::Function(function) => {
                if let (Some(part), FunctionArguments::List(list)) = (part, &mut function.args) {
                    function.name = ObjectName::from(vec![Ident::new("date_part")]);
                    list.args.insert(0, FunctionArg::Unnamed(FunctionArgExpr::Expr(text(part))));
                }
            }
            // DataFusion reads dots only at the start, as in `t.a.b[1]`, and not in `a[1].b`.
            Expr::CompoundFieldAccess { root, access_chain } => {
                let is_name = matches!(**root, Expr::Identifier(_) | Expr::CompoundIdentifier(_));
                let leads = |step: &&mut AccessExpr| is_name && matches!(step, AccessExpr::Dot(_));
                for step in access_chain.iter_mut().skip_while(leads) {
                    if let AccessExpr::Dot(Expr::Identifier(name)) = step {
                        *step = AccessExpr::Dot(text(&name.value));
                    }
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

/// Gives each `ORDER BY ALL` in `plan` the columns of its query, from left to right.
pub fn expand_order(plan: LogicalPlan) -> Result<LogicalPlan> {
    plan.transform_up_with_subqueries(|node| match &node {
        LogicalPlan::Sort(sort)
            if let [key] = &sort.expr[..]
                && let logical_expr::Expr::Literal(value, _) = &key.expr
                && ScalarValue::try_as_str(value) == Some(Some(ALL_COLUMNS)) =>
        {
            let columns = sort.input.schema().columns().into_iter();
            let expr = columns.map(|column| key.with_expr(column.into())).collect();
            Ok(Transformed::yes(LogicalPlan::Sort(Sort { expr, ..sort.clone() })))
        }
        _ => Ok(Transformed::no(node)),
    })
    .data()
}
