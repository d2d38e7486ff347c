//! What can be told from the tokens of SQL, before it is parsed: where its statements end, which of
//! its queries leave out `SELECT *`, and which files it names as tables.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::Range;

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

use crate::redact::redact;

/// Functions with which other engines read a file. With one argument they mean that file.
pub(super) const READERS: [&str; 6] =
    ["read_parquet", "read_csv", "read_csv_auto", "read_json", "read_json_auto", "read_ndjson"];

/// The tokens of a text, without spaces and comments.
struct Tokens<'a> {
    text: &'a str,
    list: Vec<TokenWithSpan>,
    /// Whether the text ends inside a string or a comment. The tokens before that are listed.
    is_broken: bool,
    line_starts: Vec<usize>,
}

impl<'a> Tokens<'a> {
    fn of(text: &'a str) -> Self {
        let mut list = Vec::new();
        let read = Tokenizer::new(&GenericDialect, text).tokenize_with_location_into_buf(&mut list);
        list.retain(|token| !matches!(token.token, Token::Whitespace(_)));
        let line_starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1));
        Self { text, list, is_broken: read.is_err(), line_starts: line_starts.collect() }
    }

    fn token(&self, index: usize) -> &Token {
        self.list.get(index).map_or(&Token::EOF, |token| &token.token)
    }

    fn keyword(&self, index: usize) -> Keyword {
        match self.token(index) {
            Token::Word(word) => word.keyword,
            _ => Keyword::NoKeyword,
        }
    }

    fn offset(&self, at: Location) -> usize {
        let line = self.line_starts.get(at.line.saturating_sub(1) as usize);
        let column = |&line: &usize| {
            let mut characters = self.text[line..].char_indices();
            Some(line + characters.nth(at.column.saturating_sub(1) as usize)?.0)
        };
        line.and_then(column).unwrap_or(self.text.len())
    }

    /// The bytes from the token `first` to the token `last`.
    fn bytes(&self, first: usize, last: usize) -> Range<usize> {
        self.offset(self.list[first].span.start)..self.offset(self.list[last].span.end)
    }

    /// The digits of a word such as `_000` that goes on a number. The parser takes it for an alias.
    fn further_digits(&self, index: usize) -> Option<String> {
        let number = self.list.get(index.checked_sub(1)?)?;
        let word = &self.list[index];
        let (Token::Number(..), Token::Word(name)) = (&number.token, &word.token) else {
            return None;
        };
        let is_digits =
            |group: &str| !group.is_empty() && group.bytes().all(|c| c.is_ascii_digit());
        let is_attached = number.span.end == word.span.start && name.quote_style.is_none();
        (is_attached && name.value.strip_prefix('_')?.split('_').all(is_digits))
            .then(|| name.value.replace('_', ""))
    }

    /// The location that the table at `index` names, and its last token.
    fn file(&self, index: usize) -> Option<(&str, usize)> {
        match [0, 1, 2, 3].map(|ahead| self.token(index + ahead)) {
            [Token::SingleQuotedString(location), ..] => Some((location, index)),
            [
                Token::Word(name),
                Token::LParen,
                Token::SingleQuotedString(location),
                Token::RParen,
            ] if READERS.contains(&name.value.to_lowercase().as_str()) => {
                Some((location, index + 3))
            }
            _ => None,
        }
    }
}

/// What is known at one depth of brackets.
#[derive(Default)]
struct Level {
    /// Whether something other than the words that may lead up to a query has come.
    has_begun: bool,
    in_with: bool,
    has_select: bool,
    in_from: bool,
    /// A `FROM` that began a query, for which no `SELECT` has come yet.
    bare_from: Option<usize>,
}

/// Positions in a list of tokens.
#[derive(Default)]
struct Outline {
    /// Each `FROM` that begins a query without a `SELECT`.
    bare_froms: Vec<usize>,
    /// Where a table stands.
    tables: Vec<usize>,
}

impl Outline {
    fn of(tokens: &Tokens) -> Self {
        use Keyword::*;
        let mut outline = Self::default();
        let mut outer = Vec::new();
        let mut level = Level::default();
        let mut is_table = false;
        for index in 0..tokens.list.len() {
            let token = tokens.token(index);
            let before = index.wrapping_sub(1);
            let was_table = std::mem::take(&mut is_table);
            outline.tables.extend(was_table.then_some(index));
            let was_at_start = !std::mem::replace(&mut level.has_begun, true);
            match (token, tokens.keyword(index)) {
                (Token::LParen | Token::LBracket | Token::LBrace, _) => {
                    let has_begun = tokens.keyword(before) == TRIM;
                    let inner = Level { has_begun, in_from: was_table, ..Level::default() };
                    outer.push(std::mem::replace(&mut level, inner));
                    is_table = was_table;
                }
                (Token::RParen | Token::RBracket | Token::RBrace, _) => {
                    outline.bare_froms.extend(level.bare_from);
                    level = outer.pop().unwrap_or_default();
                    level.has_begun = !level.in_with;
                }
                (Token::SemiColon | Token::VerticalBarRightAngleBracket, _)
                | (_, UNION | INTERSECT) => {
                    outline.bare_froms.extend(std::mem::take(&mut level).bare_from);
                }
                // In `* EXCEPT (a)` it is no operator.
                (_, EXCEPT) if *tokens.token(before) != Token::Mul => {
                    outline.bare_froms.extend(std::mem::take(&mut level).bare_from);
                }
                (Token::Comma, _) => is_table = level.in_from,
                (_, SELECT) => {
                    level = Level { has_begun: true, has_select: true, ..Level::default() }
                }
                (_, FROM) if was_at_start => {
                    level = Level { has_begun: true, in_from: true, ..Level::default() };
                    level.bare_from = Some(index);
                    is_table = true;
                }
                (_, FROM) if level.has_select && tokens.keyword(before) != DISTINCT => {
                    level.in_from = true;
                    is_table = true;
                }
                (_, JOIN) => is_table = true,
                (_, WHERE | GROUP | HAVING | WINDOW | QUALIFY | ORDER | LIMIT | VALUES) => {
                    level.in_from = false;
                }
                (_, WITH) if was_at_start => level.in_with = true,
                (_, DESCRIBE | DESC) if was_at_start => (level.has_begun, is_table) = (false, true),
                (_, EXPLAIN | ANALYZE | VERBOSE | ALL | DISTINCT | BY | NAME) => {
                    level.has_begun = !was_at_start;
                }
                (_, AS) if outer.is_empty() && tokens.keyword(0) == CREATE => {
                    level.has_begun =
                        level.has_select || level.in_with || level.bare_from.is_some();
                }
                _ => {}
            }
        }
        outline.bare_froms.extend(level.bare_from);
        outline.bare_froms.sort_unstable();
        outline
    }
}

/// `sql` with `SELECT *` before each `FROM` that stands for a whole query, and `1000` for `1_000`.
pub fn spelled_out(sql: &str) -> Cow<'_, str> {
    let tokens = Tokens::of(sql);
    let mut whole = Cow::Borrowed(sql);
    let bare_froms = Outline::of(&tokens).bare_froms;
    for index in (0..tokens.list.len()).rev() {
        if bare_froms.binary_search(&index).is_ok() {
            whole.to_mut().insert_str(tokens.bytes(index, index).start, "SELECT * ");
        } else if let Some(digits) = tokens.further_digits(index) {
            whole.to_mut().replace_range(tokens.bytes(index, index), &digits);
        }
    }
    whole
}

/// The query of `CREATE VIEW … AS query`.
pub(crate) fn query_of_view(sql: &str) -> &str {
    let tokens = Tokens::of(sql);
    let at = (0..tokens.list.len()).find(|&index| tokens.keyword(index) == Keyword::AS);
    at.map_or("", |at| &sql[tokens.bytes(at, at).end..])
}

/// The statements of `script`, and whether the last has its semicolon.
pub fn statements(script: &str) -> (Vec<&str>, bool) {
    let tokens = Tokens::of(script);
    let mut statements = Vec::new();
    let mut first = 0;
    let mut rest = script;
    for end in (0..tokens.list.len()).filter(|&index| *tokens.token(index) == Token::SemiColon) {
        statements.extend((first < end).then(|| &script[tokens.bytes(first, end - 1)]));
        first = end + 1;
        rest = &script[tokens.bytes(end, end).end..];
    }
    let is_complete = first == tokens.list.len() && !tokens.is_broken;
    statements.extend((!is_complete).then(|| rest.trim_start()));
    (statements, is_complete)
}

/// The name of a table that was given only a `location`: `orders` for `data/orders.csv.gz`.
pub fn table_name(location: &str) -> String {
    let location = redact(location);
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let stem = |part: &str| {
        let stem = part.split(['.', '*', '?', '[', '{']).next().unwrap_or_default();
        let stem = stem.trim_matches(|c: char| !c.is_alphanumeric());
        (!stem.is_empty() && !part.contains('=')).then(|| stem.replace(|c| !is_word(c), "_"))
    };
    let name = location.rsplit(['/', '\\']).find_map(stem);
    name.map_or(if location == "-" { "stdin" } else { "t" }.into(), |name| name.to_lowercase())
}

/// `sql` with a name in the place of each file that it reads as in `FROM 'orders.parquet'`, and
/// those names with their locations. The names differ from those of the `known` tables.
pub fn name_files(sql: &str, known: &[String]) -> (String, Vec<(String, String)>) {
    let tokens = Tokens::of(sql);
    let places = Outline::of(&tokens).tables;
    let words = places.iter().filter_map(|&index| match tokens.token(index) {
        Token::Word(word) => Some(&word.value),
        _ => None,
    });
    let mut taken: HashSet<_> = words.chain(known).map(|name| name.to_lowercase()).collect();
    let mut files = Vec::<(String, String)>::new();
    let mut named = String::new();
    let mut done = 0;
    for index in places {
        let Some((location, last)) = tokens.file(index) else { continue };
        let bytes = tokens.bytes(index, last);
        if known.iter().any(|name| name == location) || bytes.start < done {
            continue;
        }
        let at = files.iter().position(|(_, other)| other == location).unwrap_or_else(|| {
            let stem = table_name(location);
            let mut name = stem.clone();
            let mut number = 1;
            while !taken.insert(name.clone()) {
                number += 1;
                name = format!("{stem}_{number}");
            }
            files.push((name, location.into()));
            files.len() - 1
        });
        named.extend([&sql[done..bytes.start], "\"", &files[at].0, "\""]);
        done = bytes.end;
    }
    (named + &sql[done..], files)
}
