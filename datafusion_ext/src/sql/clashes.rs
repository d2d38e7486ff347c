//! Keeps apart the names that DataFusion cannot hold in one schema.
//!
//! It allows a name twice only for columns of two tables, and it names an expression by its text, in
//! which all subqueries look alike. Only queries that it would refuse are changed here.

use std::collections::HashMap;

use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CaseWhen, Distinct, Expr, GroupByExpr, Ident, OrderBy, OrderByExpr, Query,
    Select, SelectItem, SetExpr, TableFactor, Value,
};

use super::outputs::SelectList;
use super::scope::{Part, quoted};
use super::tree::{any_own_expr, binary, for_own_exprs, over, subquery_in, take, template};

/// Says whether an expression is a call of an aggregate or a window function.
pub(super) type IsAggregate<'a> = &'a dyn Fn(&Expr) -> bool;

/// A column of a result, as DataFusion tells it from the others.
struct Label {
    name: String,
    /// Only a plain column has one.
    table: Option<String>,
}

impl Label {
    fn clashes_with(&self, other: &Self) -> bool {
        self.name == other.name
            && (self.table.is_none() || other.table.is_none() || self.table == other.table)
    }
}

impl SelectList<'_> {
    /// Renames each item whose name is taken, to that name with a number.
    pub fn rename_clashes(&self, list: &mut [SelectItem]) {
        let labels: Vec<_> = list.iter().map(|item| self.label(item)).collect();
        let mut taken: HashMap<String, Vec<Label>> = HashMap::new();
        for (table, name) in list.iter().flat_map(|item| self.wildcard_columns(item)) {
            taken.entry(name.clone()).or_default().push(Label { name, table });
        }
        let written: Vec<_> = labels.iter().flatten().map(|label| label.name.clone()).collect();
        for (item, label) in list.iter_mut().zip(labels) {
            let Some(mut label) = label else { continue };
            let is_taken =
                taken.get(&label.name).into_iter().flatten().any(|o| o.clashes_with(&label));
            if let (SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }, true) =
                (&mut *item, is_taken)
            {
                let mut names = (1..).map(|number| format!("{}_{number}", label.name));
                let name = names.find(|name| !taken.contains_key(name) && !written.contains(name));
                label = Label { name: name.unwrap_or_default(), table: None };
                *item = SelectItem::ExprWithAlias { expr: take(expr), alias: quoted(&label.name) };
            }
            taken.entry(label.name.clone()).or_default().push(label);
        }
    }

    fn label(&self, item: &SelectItem) -> Option<Label> {
        let mut expr = match item {
            SelectItem::ExprWithAlias { alias, .. } => {
                return Some(Label { name: self.name(alias), table: None });
            }
            SelectItem::UnnamedExpr(expr) => expr,
            _ => return None,
        };
        while let Expr::Nested(inner) = expr {
            expr = inner;
        }
        Some(match expr {
            Expr::Identifier(name) => {
                let name = self.name(name);
                let table = self.scope.find(&name).find_map(|(_, part)| match part {
                    Part::Table(table) => table.name.last().map(|last| self.name(last)),
                    Part::Merged { .. } => None,
                });
                Label { name, table }
            }
            Expr::CompoundIdentifier(parts) if let [path @ .., name] = &parts[..] => {
                Label { name: self.name(name), table: path.last().map(|table| self.name(table)) }
            }
            other => Label { name: self.text_of(other), table: None },
        })
    }

    /// About what DataFusion calls `expr`.
    fn text_of(&self, expr: &Expr) -> String {
        let mut expr = expr.clone();
        _ = for_own_exprs(&mut expr, |part| {
            let name = match &*part {
                Expr::Subquery(query) => self.name_of_scalar(query),
                Expr::Exists { negated, .. } => {
                    ["exists", "not exists"][usize::from(*negated)].into()
                }
                Expr::InSubquery { negated, .. } => ["in", "not in"][usize::from(*negated)].into(),
                _ => return Ok(true),
            };
            *part = Expr::Identifier(Ident::new(name));
            Ok(false)
        });
        expr.to_string()
    }

    /// A scalar subquery is called as its one column is, which has its table in an expression.
    fn name_of_scalar(&self, query: &Query) -> String {
        let mut body = query.body.as_ref();
        let select = loop {
            body = match body {
                SetExpr::Select(select) => break select,
                SetExpr::Query(inner) => &inner.body,
                SetExpr::SetOperation { left, .. } => left,
                other => return other.to_string(),
            };
        };
        let mut first = select.projection.first().cloned();
        let table = select.from.first().and_then(|from| match &from.relation {
            TableFactor::Table { alias: Some(alias), .. }
            | TableFactor::Derived { alias: Some(alias), .. } => Some(&alias.name),
            TableFactor::Table { name, .. } => name.0.last()?.as_ident(),
            _ => None,
        });
        if let (Some(SelectItem::UnnamedExpr(expr)), Some(table)) = (&mut first, table) {
            _ = for_own_exprs(expr, |part| {
                if let Expr::Identifier(name) = part {
                    *part = Expr::CompoundIdentifier(vec![table.clone(), name.clone()]);
                }
                Ok(true)
            });
        }
        first.and_then(|item| self.label(&item)).map_or_else(|| select.to_string(), |l| l.name)
    }

    /// Gives subqueries that look alike within aggregates and windows a number each, in a form that
    /// the optimizer takes away again.
    pub fn number_subqueries(
        &self,
        select: &mut Select,
        order: &mut Option<&mut OrderBy>,
        is_aggregate: IsAggregate,
    ) -> Result<()> {
        let mut seen: HashMap<String, Vec<Expr>> = HashMap::new();
        let mut number = |part: &mut Expr| {
            if subquery_in(part).is_none() {
                return Ok(true);
            }
            let alike = seen.entry(self.text_of(part)).or_default();
            let place = alike.iter().position(|known| known == part).unwrap_or_else(|| {
                alike.push(part.clone());
                alike.len() - 1
            });
            if place > 0 {
                *part = numbered(take(part), place);
            }
            Ok(false)
        };
        let mut in_calls = |part: &mut Expr| match is_aggregate(part) {
            true => for_own_exprs(part, &mut number).map(|()| false),
            false => Ok(true),
        };
        for_own_exprs(&mut select.projection, &mut in_calls)?;
        for_own_exprs(&mut select.having, &mut in_calls)?;
        for_own_exprs(&mut select.qualify, &mut in_calls)?;
        order.as_deref_mut().map_or(Ok(()), |order| for_own_exprs(order, &mut in_calls))
    }

    /// Computes in hidden items of `select` what DataFusion cannot sort by: a subquery, and a column
    /// that has the name of another result. Returns the names of those items.
    pub fn hide_sort_keys(
        &self,
        select: &mut Select,
        keys: &mut [OrderByExpr],
        is_aggregate: IsAggregate,
    ) -> Result<Vec<String>> {
        let labels = select.projection.iter().filter_map(|item| self.label(item));
        let aliases: Vec<_> = labels.filter(|l| l.table.is_none()).map(|l| l.name).collect();
        let is_alias = |name: &Ident| aliases.contains(&self.name(name));
        let is_troublesome = |part: &Expr| match part {
            Expr::CompoundIdentifier(parts) => parts.last().is_some_and(is_alias),
            other => subquery_in(other).is_some(),
        };
        let may_add = matches!(select.distinct, None | Some(Distinct::All))
            && !matches!(select.group_by, GroupByExpr::All(_))
            && select.into.is_none();
        let mut hidden = Vec::new();
        for OrderByExpr { expr: key, .. } in keys {
            if !any_own_expr(key, |part| is_troublesome(part)) {
                continue;
            }
            let same = select.projection.iter().find_map(|item| match item {
                SelectItem::ExprWithAlias { expr, alias } if expr == key => Some(alias),
                _ => None,
            });
            if let Some(alias) = same {
                *key = Expr::Identifier(alias.clone());
            } else if may_add {
                // A select item cannot read an alias, so such a key is not hidden as a whole.
                let reads_alias =
                    any_own_expr(key, |part| matches!(part, Expr::Identifier(n) if is_alias(n)));
                for_own_exprs(key, |part| {
                    let hides = !reads_alias || is_troublesome(part);
                    if hides {
                        let name = format!("__sort_key{}", hidden.len() + 1);
                        let expr = std::mem::replace(part, Expr::Identifier(Ident::new(&name)));
                        let alias = Ident::new(&name);
                        select.projection.push(SelectItem::ExprWithAlias { expr, alias });
                        hidden.push(name);
                    }
                    Ok(!hides && !is_aggregate(part))
                })?;
            }
        }
        Ok(hidden)
    }
}

/// `CASE WHEN number = number THEN value END`.
fn numbered(value: Expr, number: usize) -> Expr {
    let number = Expr::value(Value::Number(number.to_string(), false));
    let condition = binary(number.clone(), BinaryOperator::Eq, number);
    Expr::Case {
        case_token: AttachedToken::empty(),
        end_token: AttachedToken::empty(),
        operand: None,
        conditions: vec![CaseWhen { condition, result: value }],
        else_result: None,
    }
}

/// Makes `query` return all its columns but the `hidden` ones.
pub(super) fn leave_out(query: &mut Query, hidden: &[String]) -> Result<()> {
    let list = format!("SELECT * EXCLUDE ({})", hidden.join(", "));
    let mut inner = std::mem::replace(query, *template("SELECT 1")?);
    let with = inner.with.take();
    let pipe_operators = std::mem::take(&mut inner.pipe_operators);
    *query = Query { with, pipe_operators, ..*over(&list, Box::new(inner), "")? };
    Ok(())
}

/// Makes a derived table of a branch of a set operation. DataFusion numbers its repeated names.
pub(super) fn enclose(branch: &mut SetExpr) -> Result<()> {
    let mut inner = template("SELECT 1")?;
    std::mem::swap(inner.body.as_mut(), branch);
    *branch = *over("SELECT *", inner, "__branch")?.body;
    Ok(())
}
