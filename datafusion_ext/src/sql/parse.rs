//! Parses what the parser of DataFusion's dialect does not know, by respelling its tokens.

use datafusion::common::{not_impl_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{CteAsMaterialized, Query, VisitorMut};
use datafusion::sql::sqlparser::dialect::dialect_from_str;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Span, Token, TokenWithSpan, Tokenizer};

use super::asof::{KINDS, PLAIN};
use super::tree::{Flow, visit};

/// Like [`SessionState::sql_to_statement`], but also reads every kind of `ASOF JOIN`, and
/// `AS [NOT] MATERIALIZED`.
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
    let mut hints = Hints::default();
    for at in (0..tokens.len()).rev() {
        has_changed |= match keyword(&tokens, at) {
            Keyword::ASOF => respell_asof(&mut tokens, at + 1)?,
            Keyword::AS => hints.take(&mut tokens, at + 1),
            _ => false,
        };
    }
    if !has_changed {
        return Err(refusal);
    }
    let parser = DFParserBuilder::new(tokens).with_dialect(dialect.as_ref());
    let mut statements =
        parser.with_recursion_limit(options.recursion_limit.get()).build()?.parse_statements()?;
    match statements.pop_front() {
        Some(mut statement) if statements.is_empty() => {
            visit(&mut statement, &mut hints)?;
            Ok(statement)
        }
        _ => not_impl_err!("The context currently only supports a single SQL statement"),
    }
}

/// The keyword at `at`, unless it is the name of a column.
pub(super) fn keyword(tokens: &[TokenWithSpan], at: usize) -> Keyword {
    match tokens.get(at).map(|token| &token.token) {
        Some(Token::Word(word)) if at == 0 || tokens[at - 1].token != Token::Period => word.keyword,
        _ => Keyword::NoKeyword,
    }
}

/// Each `[NOT] MATERIALIZED`, with the place of the parenthesis that ends its CTE.
#[derive(Default)]
struct Hints(Vec<(Span, CteAsMaterialized)>);

impl Hints {
    /// Takes the hint at `start` out of `tokens`, and says whether there was one.
    fn take(&mut self, tokens: &mut Vec<TokenWithSpan>, start: usize) -> bool {
        let (words, hint) = match [keyword(tokens, start), keyword(tokens, start + 1)] {
            [Keyword::MATERIALIZED, _] => (1, CteAsMaterialized::Materialized),
            [Keyword::NOT, Keyword::MATERIALIZED] => (2, CteAsMaterialized::NotMaterialized),
            _ => return false,
        };
        let definition = &tokens[start + words..];
        let mut depth = 0;
        let end = definition.iter().find(|token| {
            depth += i32::from(token.token == Token::LParen);
            depth -= i32::from(token.token == Token::RParen);
            depth <= 0
        });
        let Some(end) = end.filter(|_| definition[0].token == Token::LParen) else { return false };
        self.0.push((end.span, hint));
        tokens.drain(start..start + words);
        true
    }
}

impl VisitorMut for Hints {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        for cte in query.with.iter_mut().flat_map(|with| &mut with.cte_tables) {
            let hint = self.0.iter().find(|(end, _)| *end == cte.closing_paren_token.0.span);
            cte.materialized = hint.map(|&(_, hint)| hint).or(cte.materialized);
        }
        Flow::Continue(())
    }
}

/// Rewrites the join whose `ASOF` ends at `start`, and says whether it had to.
pub(super) fn respell_asof(tokens: &mut Vec<TokenWithSpan>, start: usize) -> Result<bool> {
    use Keyword::{JOIN, MATCH_CONDITION, ON, OUTER, USING, WHERE};
    let ahead = [0, 1, 2].map(|ahead| keyword(tokens, start + ahead));
    let Some(words) = ahead.iter().position(|&word| word == JOIN) else { return Ok(false) };
    let written = ahead[..words].strip_suffix(&[OUTER]).unwrap_or(&ahead[..words]);
    let kind = KINDS.iter().find(|(words, ..)| *words == written).map(|(_, note, _)| *note);
    if words > 0 && kind.is_none() {
        return Ok(false);
    }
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
    let kind_note = |kind| [note(kind), Token::make_keyword("AND")];
    let (at, added) = match (condition.map(|at| (at, keyword(tokens, at))), kind) {
        (Some((at, MATCH_CONDITION)), Some(kind)) => (at + 2, kind_note(kind).to_vec()),
        (Some((_, MATCH_CONDITION)), None) => return Ok(false),
        (Some((at, ON | USING)), kind) => {
            let open = [Token::make_keyword("MATCH_CONDITION"), Token::LParen];
            let kind = kind_note(kind.unwrap_or(KINDS[0].1));
            (at, [open, kind, [note(PLAIN), Token::RParen]].concat())
        }
        _ => return plan_err!("an ASOF join needs MATCH_CONDITION, ON or USING"),
    };
    let at = at.min(tokens.len());
    tokens.splice(at..at, added.into_iter().map(TokenWithSpan::wrap));
    Ok(true)
}
