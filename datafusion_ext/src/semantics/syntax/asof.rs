//! Reads the two spellings of `ASOF JOIN`, of which DataFusion plans neither.
//!
//! The parser knows only `ASOF JOIN … MATCH_CONDITION (…)`. So the other forms are first brought
//! into that one, with *notes* in the condition that say how they were written. Each such join then
//! becomes an ordinary one, whose condition is one call of [`MARKER`]. The analyzer goes on from
//! there.

use datafusion::common::{not_impl_err, plan_datafusion_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, JoinConstraint,
    JoinOperator, PipeOperator, Query, Select, TableFactor, TableWithJoins, Value, VisitorMut,
};
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::scope::call;
use super::{Flow, binary, flow};
use crate::time::MARKER;

/// The note of a join that leaves out unmatched rows.
const INNER: &str = "asof: inner";
/// The note of a join that was written without `MATCH_CONDITION`.
const PLAIN: &str = "asof: plain";

/// Like [`SessionState::sql_to_statement`], but also reads `ASOF [LEFT | INNER] JOIN … ON`.
pub fn parse_statement(state: &SessionState, sql: &str) -> Result<Statement> {
    let options = &state.config().options().sql_parser;
    let refusal = match state.sql_to_statement(sql, &options.dialect) {
        Ok(statement) => return Ok(statement),
        Err(refusal) => refusal,
    };
    let Some(dialect) = dialect_from_str(options.dialect) else { return Err(refusal) };
    let Ok(mut tokens) = Tokenizer::new(dialect.as_ref(), sql).tokenize_with_location() else {
        return Err(refusal);
    };
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let mut has_changed = false;
    for at in (0..tokens.len()).rev() {
        has_changed |= keyword(&tokens, at) == Keyword::ASOF && respell(&mut tokens, at + 1)?;
    }
    if !has_changed {
        return Err(refusal);
    }
    let parser = DFParserBuilder::new(tokens).with_dialect(dialect.as_ref());
    let mut statements =
        parser.with_recursion_limit(options.recursion_limit.get()).build()?.parse_statements()?;
    match statements.pop_front() {
        Some(statement) if statements.is_empty() => Ok(statement),
        _ => not_impl_err!("The context currently only supports a single SQL statement"),
    }
}

/// The keyword at `at`, unless it is the name of a column.
fn keyword(tokens: &[TokenWithSpan], at: usize) -> Keyword {
    match tokens.get(at).map(|token| &token.token) {
        Some(Token::Word(word)) if at == 0 || tokens[at - 1].token != Token::Period => word.keyword,
        _ => Keyword::NoKeyword,
    }
}

/// Rewrites the join whose `ASOF` ends at `start`, and says whether it had to.
fn respell(tokens: &mut Vec<TokenWithSpan>, start: usize) -> Result<bool> {
    use Keyword::{ANTI, FULL, JOIN, LEFT, MATCH_CONDITION, ON, OUTER, RIGHT, SEMI, USING, WHERE};
    let (words, kind) = match [0, 1, 2].map(|ahead| keyword(tokens, start + ahead)) {
        [JOIN, ..] => (0, JOIN),
        [kind @ (LEFT | Keyword::INNER), JOIN, _] => (1, kind),
        [LEFT, OUTER, JOIN] => (2, LEFT),
        [RIGHT | FULL | SEMI | ANTI, JOIN, _]
        | [RIGHT | FULL | LEFT, OUTER | SEMI | ANTI, JOIN] => {
            return not_impl_err!("an ASOF join is INNER or LEFT");
        }
        _ => return Ok(false),
    };
    tokens.drain(start..start + words);
    let mut depth = 0;
    let condition = (start + 1..tokens.len()).find(|&at| {
        depth += i32::from(tokens[at].token == Token::LParen);
        depth -= i32::from(tokens[at].token == Token::RParen);
        depth < 0
            || (depth == 0
                && [MATCH_CONDITION, ON, USING, JOIN, WHERE].contains(&keyword(tokens, at)))
    });
    let note = |text: &str| Token::SingleQuotedString(text.into());
    let inner = [note(INNER), Token::make_keyword("AND")];
    let (at, added) = match condition.map(|at| (at, keyword(tokens, at))) {
        Some((at, MATCH_CONDITION)) if kind == Keyword::INNER => (at + 2, inner.to_vec()),
        Some((_, MATCH_CONDITION)) => return Ok(words > 0),
        Some((at, ON | USING)) => {
            let open = [Token::make_keyword("MATCH_CONDITION"), Token::LParen];
            let inner = if kind == LEFT { &[][..] } else { &inner };
            (at, [&open[..], inner, &[note(PLAIN), Token::RParen]].concat())
        }
        _ => return plan_err!("an ASOF join needs MATCH_CONDITION, ON or USING"),
    };
    let at = at.min(tokens.len());
    tokens.splice(at..at, added.into_iter().map(TokenWithSpan::wrap));
    Ok(true)
}

fn conjuncts(expr: &Expr) -> Vec<&Expr> {
    let (mut pending, mut terms) = (vec![expr], Vec::new());
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                pending.extend([&**right, left])
            }
            Expr::Nested(inner) => pending.push(inner),
            term => terms.push(term),
        }
    }
    terms
}

fn is_note(term: &Expr, note: &str) -> bool {
    matches!(term, Expr::Value(value) if matches!(&value.value, Value::SingleQuotedString(text) if text == note))
}

/// Whether the last column of its `USING` is the time, as in DuckDB.
pub(super) fn ends_with_time(operator: &JoinOperator) -> bool {
    matches!(operator, JoinOperator::AsOf { match_condition, .. }
        if conjuncts(match_condition).iter().any(|term| is_note(term, PLAIN)))
}

/// The arguments of `term`, if it is a call of `name`.
fn arguments(term: &Expr, name: &str) -> Option<Vec<Expr>> {
    let Expr::Function(function) = term else { return None };
    let FunctionArguments::List(list) = &function.args else { return None };
    let value = |argument: &FunctionArg| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value.clone()),
        _ => None,
    };
    let is_named = function.name.to_string().eq_ignore_ascii_case(name);
    list.args.iter().map(value).collect::<Option<_>>().filter(|_| is_named)
}

/// Turns each ASOF join into an ordinary one with the marker. `USING` has become `ON` by now.
#[derive(Default)]
pub(super) struct LowerAsof {
    pub has_found: bool,
}

impl LowerAsof {
    fn joins(&mut self, from: &mut TableWithJoins) -> Result<()> {
        from.joins.iter_mut().try_for_each(|join| self.lower(&mut join.join_operator))
    }

    fn lower(&mut self, operator: &mut JoinOperator) -> Result<()> {
        let JoinOperator::AsOf { match_condition, constraint } = &*operator else { return Ok(()) };
        self.has_found = true;
        let mut written = conjuncts(match_condition);
        match constraint {
            JoinConstraint::On(on) => written.extend(conjuncts(on)),
            JoinConstraint::None => {}
            _ => return not_impl_err!("USING in this ASOF join; use ON"),
        }
        let (mut is_inner, mut tolerance, mut nearest, mut terms) = (false, None, None, Vec::new());
        for term in written {
            let misuse =
                |usage: &str| plan_datafusion_err!("an ASOF join takes one {usage}, not {term}");
            if let Some(arguments) = arguments(term, "tolerance") {
                let value = <[Expr; 1]>::try_from(arguments).ok().filter(|_| tolerance.is_none());
                let [value] = value.ok_or_else(|| misuse("tolerance(distance)"))?;
                tolerance = Some(value);
            } else if let Some(arguments) = arguments(term, "nearest") {
                let times = <[Expr; 2]>::try_from(arguments).ok().filter(|_| nearest.is_none());
                let times = times.ok_or_else(|| misuse("nearest(time, time)"))?;
                // As a comparison, the two times get one type.
                let [a, b] = times.map(|time| Expr::Nested(Box::new(time)));
                nearest = Some(binary(a, BinaryOperator::Eq, b));
            } else if is_note(term, INNER) {
                is_inner = true;
            } else if !is_note(term, PLAIN) {
                terms.push(term.clone());
            }
        }
        let absent = || Expr::value(Value::Boolean(false));
        let first = [tolerance, nearest].map(|value| value.unwrap_or_else(absent));
        let on = JoinConstraint::On(call(MARKER, first.into_iter().chain(terms)));
        *operator = if is_inner { JoinOperator::Inner(on) } else { JoinOperator::Left(on) };
        Ok(())
    }
}

impl VisitorMut for LowerAsof {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        flow(query.pipe_operators.iter_mut().try_for_each(|step| match step {
            PipeOperator::Join(join) => self.lower(&mut join.join_operator),
            _ => Ok(()),
        }))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        flow(select.from.iter_mut().try_for_each(|from| self.joins(from)))
    }

    fn pre_visit_table_factor(&mut self, table: &mut TableFactor) -> Flow {
        match table {
            TableFactor::NestedJoin { table_with_joins, .. } => flow(self.joins(table_with_joins)),
            _ => Flow::Continue(()),
        }
    }
}
