//! Spells the clauses and expressions that DataFusion refuses or misreads as ones that it knows.

use datafusion::common::{not_impl_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    Array, DataType, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr,
    GroupByWithModifier, Ident, LimitClause, Query, Select, SelectItem, SetExpr, SetOperator,
    SetQuantifier, TableFactor, TimezoneInfo, Value, ValueWithSpan, Values, VisitMut, VisitorMut,
};

use super::scope::call;
use super::tree::{
    Flow, any_own_expr, flow, function_name, over, subquery_in, take, template, text,
};
use crate::compat::zones::UTC;

pub(super) struct Respell {
    /// Without a time zone in the session, DataFusion takes `TIMESTAMPTZ` for `TIMESTAMP`.
    pub has_time_zone: bool,
}

impl VisitorMut for Respell {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        flow(fetch_as_limit(query).and_then(|()| values_as_selects(&mut query.body)))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        if let GroupByExpr::Expressions(keys, modifiers) = &mut select.group_by
            && let Some(modifier) = modifiers.pop()
        {
            let each = keys.drain(..).map(|key| vec![key]).collect();
            keys.push(match modifier {
                GroupByWithModifier::GroupingSets(sets) => sets,
                GroupByWithModifier::Cube => Expr::Cube(each),
                _ => Expr::Rollup(each),
            });
        }
        Flow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> Flow {
        flow(series_as_unnest(table))
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        flow(self.expression(expr))
    }
}

impl Respell {
    fn expression(&self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Array(list) => {
                let items = std::mem::take(&mut list.elem);
                *expr = list_of(items, list.named);
            }
            Expr::Function(function) if function_name(function) == "array" => {
                if let FunctionArguments::Subquery(rows) = &function.args {
                    let list = "SELECT coalesce(array_agg(__item), make_array()) AS \"array\"";
                    *expr = Expr::Subquery(over(list, rows.clone(), "__rows (__item)")?);
                }
            }
            Expr::SimilarTo { pattern, escape_char, .. } => {
                **pattern = text(&similar_as_regex(pattern, escape_char.take())?);
            }
            Expr::AtTimeZone { timestamp, .. } if !self.has_time_zone && is_now(timestamp) => {
                **timestamp = in_utc(take(timestamp));
            }
            Expr::Cast { data_type, .. } if !self.has_time_zone && has_zone(data_type) => {
                *expr = in_utc(take(expr));
            }
            Expr::TypedString(literal) if !self.has_time_zone && has_zone(&literal.data_type) => {
                *expr = in_utc(take(expr));
            }
            _ => {}
        }
        Ok(())
    }
}

/// DataFusion plans the items of a list literal without the queries around them.
fn list_of(mut items: Vec<Expr>, named: bool) -> Expr {
    match reads_rows(&mut items) {
        true => call("make_array", items),
        false => Expr::Array(Array { elem: items, named }),
    }
}

fn has_zone(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(_, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone))
}

fn is_now(expr: &Expr) -> bool {
    match expr {
        Expr::Nested(inner) => is_now(inner),
        Expr::Function(call) => matches!(&*function_name(call), "now" | "current_timestamp"),
        _ => false,
    }
}

fn in_utc(time: Expr) -> Expr {
    Expr::AtTimeZone { timestamp: Box::new(time), time_zone: Box::new(text(UTC)) }
}

/// Whether `syntax` has a column or a subquery.
fn reads_rows(syntax: &mut impl VisitMut) -> bool {
    any_own_expr(syntax, |part| match part {
        // In an `INSERT`, this word is no column.
        Expr::Identifier(name) => !name.value.eq_ignore_ascii_case("default"),
        other => matches!(other, Expr::CompoundIdentifier(_)) || subquery_in(other).is_some(),
    })
}

fn fetch_as_limit(query: &mut Query) -> Result<()> {
    let Some(fetch) = query.fetch.take() else { return Ok(()) };
    let rows = fetch.quantity.unwrap_or_else(|| Expr::value(Value::Number("1".into(), false)));
    let no_limit = LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
    match query.limit_clause.get_or_insert(no_limit) {
        LimitClause::LimitOffset { limit: limit @ None, .. } => *limit = Some(rows),
        _ => return plan_err!("a query has both LIMIT and FETCH"),
    }
    Ok(())
}

/// DataFusion evaluates `VALUES` while it plans, when no row or subquery has a value yet.
fn values_as_selects(body: &mut SetExpr) -> Result<()> {
    let mut pending = vec![body];
    while let Some(branch) = pending.pop() {
        if let SetExpr::Values(values) = branch
            && reads_rows(values)
            && let Some(selects) = union_of_rows(values)?
        {
            *branch = selects;
        } else if let SetExpr::SetOperation { left, right, .. } = branch {
            pending.extend([left.as_mut(), right]);
        }
    }
    Ok(())
}

fn union_of_rows(values: &Values) -> Result<Option<SetExpr>> {
    let blank = template("SELECT 1")?.body;
    let selects = values.rows.iter().map(|row| {
        let mut body = blank.as_ref().clone();
        if let SetExpr::Select(select) = &mut body {
            let named = row.iter().zip(1..).map(|(value, place)| SelectItem::ExprWithAlias {
                expr: value.clone(),
                alias: Ident::new(format!("column{place}")),
            });
            select.projection = named.collect();
        }
        body
    });
    Ok(selects.reduce(union_all))
}

pub(super) fn union_all(left: SetExpr, right: SetExpr) -> SetExpr {
    SetExpr::SetOperation {
        left: Box::new(left),
        op: SetOperator::Union,
        set_quantifier: SetQuantifier::All,
        right: Box::new(right),
    }
}

/// A table function takes only constants, but the scalar function of its name makes a list.
fn series_as_unnest(table: &mut TableFactor) -> Result<()> {
    let (name, arguments, alias, sample) = match table {
        TableFactor::Function { name, args, alias, .. } => (name, args, alias, None),
        TableFactor::Table { name, args: Some(list), alias, sample, .. } => {
            (name, &mut list.args, alias, sample.clone())
        }
        _ => return Ok(()),
    };
    let name = name.to_string().to_lowercase();
    if !matches!(name.as_str(), "generate_series" | "range") || !reads_rows(arguments) {
        return Ok(());
    }
    let values = arguments.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Ok(value.clone()),
        other => plan_err!("{name} takes values, not {other}"),
    });
    let items = call("unnest", [call(&name, values.collect::<Result<Vec<_>>>()?)]);
    let mut subquery = template("SELECT 1")?;
    if let SetExpr::Select(select) = subquery.body.as_mut() {
        select.projection = vec![SelectItem::ExprWithAlias { expr: items, alias: "value".into() }];
    }
    *table = TableFactor::Derived { lateral: true, subquery, alias: alias.take(), sample };
    Ok(())
}

/// DataFusion takes the pattern of `SIMILAR TO` for a regular expression that may match anywhere.
fn similar_as_regex(pattern: &Expr, escape: Option<ValueWithSpan>) -> Result<String> {
    let Expr::Value(ValueWithSpan { value: Value::SingleQuotedString(pattern), .. }) = pattern
    else {
        return not_impl_err!("SIMILAR TO with a pattern that is no literal");
    };
    let escape = escape.map_or(Some("\\".into()), |escape| escape.value.into_string());
    let escape = escape.and_then(|escape| escape.chars().next());
    let mut regex = String::from("(?s)^(?:");
    let mut letters = pattern.chars();
    let mut is_in_class = false;
    while let Some(letter) = letters.next() {
        match letter {
            _ if Some(letter) == escape => match letters.next() {
                Some(class) if class.is_ascii_alphabetic() => regex.extend(['\\', class]),
                Some(literal) => regex += &format!("\\x{{{:x}}}", u32::from(literal)),
                None => return plan_err!("the pattern of SIMILAR TO ends with its escape"),
            },
            '[' | ']' => {
                is_in_class = letter == '[';
                regex.push(letter);
            }
            '\\' => regex += "\\\\",
            _ if is_in_class => regex.push(letter),
            '%' => regex += ".*",
            '_' => regex.push('.'),
            '.' | '^' | '$' => regex.extend(['\\', letter]),
            _ => regex.push(letter),
        }
    }
    Ok(regex + ")$")
}
