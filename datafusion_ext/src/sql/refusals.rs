//! Refuses, by name, the clauses that the parser accepts and DataFusion would ignore.
//!
//! The patterns here list every field, so that a clause which a new parser adds fails the build.

use datafusion::common::not_impl_err;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::sqlparser::ast::{
    Expr, Function, FunctionArg, FunctionArguments, GroupByExpr, GroupByWithModifier, Join,
    JoinConstraint, JoinOperator, PipeOperator, Query, Select, SelectItem, SetExpr, TableAlias,
    TableFactor, TableWithJoins, Value, VisitorMut,
};

use super::survey::alias_of;
use super::tree::{Flow, flow, function_name};

pub(super) struct Refusals<'a>(pub &'a SessionState);

/// Fails with the name of the first clause that is there.
fn refuse<const N: usize>(clauses: [(bool, &str); N]) -> Result<()> {
    match clauses.iter().find(|(is_there, _)| *is_there) {
        Some((_, name)) => not_impl_err!("{name}"),
        None => Ok(()),
    }
}

fn query(query: &mut Query) -> Result<()> {
    let Query {
        with,
        body,
        order_by: _,
        limit_clause: _,
        fetch,
        locks,
        for_clause,
        settings,
        format_clause,
        pipe_operators,
    } = query;
    refuse([
        (fetch.as_ref().is_some_and(|fetch| fetch.with_ties), "FETCH … WITH TIES"),
        (fetch.as_ref().is_some_and(|fetch| fetch.percent), "FETCH … PERCENT"),
        (!locks.is_empty(), "FOR UPDATE and FOR SHARE"),
        (for_clause.is_some(), "FOR XML, FOR JSON and FOR BROWSE"),
        (settings.is_some(), "SETTINGS"),
        (format_clause.is_some(), "FORMAT"),
        (has_branch_with_into(body), "INTO in a set operation"),
    ])?;
    for cte in with.iter().flat_map(|with| &with.cte_tables) {
        refuse([(cte.from.is_some(), "FROM after a WITH query")])?;
        alias(&cte.alias)?;
    }
    pipe_operators.iter_mut().try_for_each(|step| match step {
        PipeOperator::Join(step) => join(step),
        PipeOperator::Aggregate { full_table_exprs, group_by_expr } => {
            let mut orders = full_table_exprs.iter().chain(&*group_by_expr).map(|e| &e.order_by);
            let sorts = orders.any(|order| order.asc.is_some() || order.nulls_first.is_some());
            refuse([(sorts, "ASC and DESC in |> AGGREGATE")])
        }
        _ => Ok(()),
    })
}

fn has_branch_with_into(body: &SetExpr) -> bool {
    let mut pending = if body.as_select().is_some() { vec![] } else { vec![body] };
    while let Some(branch) = pending.pop() {
        match branch {
            SetExpr::SetOperation { left, right, .. } => pending.extend([&**left, right]),
            SetExpr::Select(select) if select.into.is_some() => return true,
            _ => {}
        }
    }
    false
}

fn select(select: &mut Select) -> Result<()> {
    let Select {
        select_modifiers,
        exclude,
        prewhere,
        connect_by,
        value_table_mode,
        group_by,
        projection,
        from,
        // These are comments, or say how the query was written.
        select_token: _,
        optimizer_hints: _,
        top_before_distinct: _,
        window_before_qualify: _,
        flavor: _,
        // DataFusion carries these out, or refuses them itself.
        distinct: _,
        top: _,
        into: _,
        lateral_views: _,
        selection: _,
        cluster_by: _,
        distribute_by: _,
        sort_by: _,
        having: _,
        named_window: _,
        qualify: _,
    } = select;
    let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = &*group_by;
    let filters_names = |item: &SelectItem| match item {
        SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) => {
            options.opt_ilike.is_some()
        }
        _ => false,
    };
    refuse([
        (select_modifiers.is_some(), "MySQL's modifiers of SELECT"),
        (exclude.is_some(), "EXCLUDE after the select list"),
        (prewhere.is_some(), "PREWHERE"),
        (!connect_by.is_empty(), "CONNECT BY and START WITH"),
        (value_table_mode.is_some(), "SELECT AS STRUCT and SELECT AS VALUE"),
        (modifiers.contains(&GroupByWithModifier::Totals), "WITH TOTALS"),
        (modifiers.len() > 1, "several of WITH ROLLUP, WITH CUBE and GROUPING SETS"),
        (
            matches!(group_by, GroupByExpr::All(_)) && !modifiers.is_empty(),
            "GROUP BY ALL with subtotals",
        ),
        (projection.iter().any(filters_names), "* ILIKE"),
    ])?;
    from.iter_mut().try_for_each(joins)
}

fn joins(from: &mut TableWithJoins) -> Result<()> {
    let mut before = &mut from.relation;
    for next in &mut from.joins {
        // The parser takes a kind of join that it does not know for the alias of the table before.
        let word = alias_of(before).and_then(|alias| alias.as_ref());
        let word = word.filter(|alias| !alias.explicit && alias.name.quote_style.is_none());
        let word = word.map(|alias| alias.name.value.to_uppercase()).unwrap_or_default();
        let is_bare = matches!(next.join_operator, JoinOperator::Join(JoinConstraint::None));
        if word == "ANY" || (is_bare && matches!(word.as_str(), "POSITIONAL" | "PASTE")) {
            return not_impl_err!("{word} JOIN");
        }
        join(next)?;
        before = &mut next.relation;
    }
    Ok(())
}

fn join(join: &Join) -> Result<()> {
    use JoinOperator::{
        ArrayJoin, CrossApply, CrossJoin, InnerArrayJoin, LeftArrayJoin, OuterApply, StraightJoin,
    };
    let Join { relation: _, global, join_operator: operator } = join;
    refuse([
        (*global, "GLOBAL JOIN"),
        (matches!(operator, CrossApply | OuterApply), "APPLY; use LATERAL"),
        (matches!(operator, StraightJoin(_)), "STRAIGHT_JOIN"),
        (matches!(operator, ArrayJoin | LeftArrayJoin | InnerArrayJoin), "ARRAY JOIN"),
        (matches!(operator, CrossJoin(on) if *on != JoinConstraint::None), "CROSS JOIN … ON"),
    ])
}

fn alias(alias: &TableAlias) -> Result<()> {
    let TableAlias { explicit: _, name: _, columns, at } = alias;
    refuse([
        (at.is_some(), "AT after the alias of a table"),
        (columns.iter().any(|column| column.data_type.is_some()), "types in the alias of a table"),
    ])
}

fn table(table: &mut TableFactor) -> Result<()> {
    alias_of(table).and_then(|found| found.as_ref()).map_or(Ok(()), alias)?;
    match table {
        TableFactor::Table {
            name: _,
            alias: _,
            args,
            with_hints,
            version,
            with_ordinality,
            partitions,
            json_path,
            sample: _,
            index_hints,
        } => refuse([
            (args.as_ref().is_some_and(|args| args.settings.is_some()), "SETTINGS"),
            (!with_hints.is_empty() || !index_hints.is_empty(), "hints on a table"),
            (version.is_some(), "a table AS OF a time or a version"),
            (*with_ordinality, "WITH ORDINALITY"),
            (!partitions.is_empty(), "PARTITION after a table"),
            (json_path.is_some(), "a path after the name of a table"),
        ]),
        TableFactor::Function { lateral: _, name: _, args, with_ordinality, alias: _ } => refuse([
            (*with_ordinality, "WITH ORDINALITY"),
            (
                args.iter().any(|argument| !matches!(argument, FunctionArg::Unnamed(_))),
                "named arguments of a lateral function",
            ),
        ]),
        TableFactor::NestedJoin { table_with_joins, alias: _ } => joins(table_with_joins),
        TableFactor::Derived { lateral: _, subquery: _, alias: _, sample: _ } => Ok(()),
        TableFactor::UNNEST { .. } => Ok(()),
        TableFactor::TableFunction { .. } => not_impl_err!("TABLE(…)"),
        TableFactor::JsonTable { .. } => not_impl_err!("JSON_TABLE"),
        TableFactor::OpenJsonTable { .. } => not_impl_err!("OPENJSON"),
        TableFactor::Pivot { .. } => not_impl_err!("PIVOT"),
        TableFactor::Unpivot { .. } => not_impl_err!("UNPIVOT"),
        TableFactor::MatchRecognize { .. } => not_impl_err!("MATCH_RECOGNIZE"),
        TableFactor::XmlTable { .. } => not_impl_err!("XMLTABLE"),
        TableFactor::SemanticView { .. } => not_impl_err!("SEMANTIC_VIEW"),
    }
}

impl Refusals<'_> {
    fn call(&self, call: &Function) -> Result<()> {
        let Function {
            name: _,
            uses_odbc_syntax: _,
            parameters,
            args,
            filter,
            null_treatment,
            over,
            within_group,
        } = call;
        refuse([(*parameters != FunctionArguments::None, "two lists of arguments")])?;
        let name = function_name(call);
        let is_scalar = self.0.scalar_functions().contains_key(&name)
            || self.0.higher_order_functions().contains_key(&name);
        let (has_quantifier, has_clauses) = match args {
            FunctionArguments::List(list) => {
                (list.duplicate_treatment.is_some(), !list.clauses.is_empty())
            }
            _ => (false, false),
        };
        let clauses = [
            (over.is_some(), "OVER"),
            (filter.is_some(), "FILTER"),
            (has_quantifier, "DISTINCT or ALL"),
            (!within_group.is_empty(), "WITHIN GROUP"),
            (null_treatment.is_some(), "IGNORE NULLS or RESPECT NULLS"),
            (has_clauses, "ORDER BY or another clause"),
        ];
        match clauses.iter().find(|(is_there, _)| is_scalar && *is_there) {
            Some((_, clause)) => not_impl_err!("{clause} with {name}, which is no aggregate"),
            None => Ok(()),
        }
    }
}

impl VisitorMut for Refusals<'_> {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, found: &mut Query) -> Flow {
        flow(query(found))
    }

    fn pre_visit_select(&mut self, found: &mut Select) -> Flow {
        flow(select(found))
    }

    fn pre_visit_table_factor(&mut self, found: &mut TableFactor) -> Flow {
        flow(table(found))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        flow(match expr {
            Expr::Function(call) => self.call(call),
            Expr::Cast { array, format, .. } => {
                refuse([(*array, "CAST … ARRAY"), (format.is_some(), "CAST … FORMAT")])
            }
            Expr::Trim { trim_characters: Some(lists), .. } => {
                refuse([(lists.len() > 1, "TRIM with several lists of characters")])
            }
            Expr::AtTimeZone { time_zone, .. } => {
                refuse([(!matches!(**time_zone, Expr::Value(_)), "AT TIME ZONE without a literal")])
            }
            Expr::Value(literal) if matches!(literal.value, Value::UnicodeStringLiteral(_)) => {
                not_impl_err!("U&'…'")
            }
            Expr::Collate { .. } => not_impl_err!("COLLATE"),
            Expr::Convert { .. } => not_impl_err!("CONVERT"),
            Expr::InUnnest { .. } => not_impl_err!("IN UNNEST"),
            Expr::IsNormalized { .. } => not_impl_err!("IS NORMALIZED"),
            Expr::MatchAgainst { .. } => not_impl_err!("MATCH … AGAINST"),
            Expr::MemberOf(_) => not_impl_err!("MEMBER OF"),
            Expr::OuterJoin(_) => not_impl_err!("(+); use LEFT JOIN"),
            _ => Ok(()),
        })
    }
}
