//! Puts DataFusion's errors in a user's terms: one line, with no syntax tree and no label of a layer.

use datafusion::common::{Column, SchemaError};
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;

/// A list in a message names at most this many.
const LISTED: usize = 20;

/// What DataFusion and Arrow put in front of the message of another layer.
const LABELS: [&str; 10] = [
    "Error during planning: ",
    "Execution error: ",
    "Internal error: ",
    "Arrow error: ",
    "Cast error: ",
    "Parser error: ",
    "Compute error: ",
    "Invalid argument error: ",
    "Column in SELECT must be in GROUP BY or an aggregate function: While expanding wildcard, ",
    "Column in ORDER BY must be in GROUP BY or an aggregate function: While expanding wildcard, ",
];

/// What follows these is of no use to a user.
const TAILS: [&str; 8] = [
    " in SetComparison",
    " in InSubquery",
    ", got: ",
    DataFusionError::BACK_TRACE_SEP,
    "\nThis issue was likely caused",
    " No function matches the given name",
    "\n\tCandidate functions",
    ", currently only \"",
];

/// Mistakes that DataFusion notices only when it cannot run an expression of this kind.
const MISPLACED: [(&str, &str); 4] = [
    ("WindowFunction", "a window function may stand only in SELECT, QUALIFY and ORDER BY"),
    ("AggregateFunction", "an aggregate may stand only in SELECT, HAVING and ORDER BY"),
    ("Wildcard", "of all functions, only count takes *"),
    ("", "this expression cannot stand where it does"),
];

/// Parts of messages that speak of DataFusion's insides, and what they mean.
const INSIDES: [(&str, &str); 5] = [
    (
        "does not satisfy order requirements",
        "the planner could not sort the rows as this query needs",
    ),
    (
        "does not satisfy distribution",
        "the planner could not partition the rows as this query needs",
    ),
    ("Unnest should be rewritten", "unnest may stand only in SELECT and FROM"),
    ("DistributeBy partitioning", "not supported: DISTRIBUTE BY"),
    (
        "only support Literal types for field",
        "a window function needs a constant for this argument",
    ),
];

/// `names` with commas, or the first of many.
pub(crate) fn some_of(names: &[String]) -> String {
    match names.split_at_checked(LISTED) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

/// The message for an `error` in a query.
pub(super) fn of(error: &DataFusionError) -> String {
    use DataFusionError::{Configuration, NotImplemented, SQL, SchemaError};
    let text = error.to_string();
    if let Some((_, meaning)) = INSIDES.iter().find(|(part, _)| text.contains(part)) {
        return (*meaning).into();
    }
    match error {
        SQL(error, _) => syntax(error),
        SchemaError(error, _) => columns(error),
        NotImplemented(what) => unsupported(what),
        Configuration(message) => tidy(message),
        DataFusionError::Plan(message) if message.contains("require unique expression names") => {
            "a result is selected twice; rename one with AS".into()
        }
        _ => tidy(&text),
    }
}

fn syntax(error: &ParserError) -> String {
    match error {
        ParserError::RecursionLimitExceeded => "the query is nested too deeply".into(),
        ParserError::ParserError(text) | ParserError::TokenizerError(text) => {
            let text = text
                .replacen("Expected: ", "expected ", 1)
                .replace("found: EOF", "found the end of the query")
                .replace("found: ", "found ")
                .replace(" at Line: ", " at line ")
                .replace(", Column: ", ", column ");
            format!("syntax error: {}", tidy(&crate::redact(&text)))
        }
    }
}

fn columns(error: &SchemaError) -> String {
    match error {
        SchemaError::FieldNotFound { field, valid_fields } => {
            let mut seen = std::collections::HashSet::new();
            let names = valid_fields.iter().map(Column::flat_name);
            let names: Vec<_> = names.filter(|name| seen.insert(name.clone())).collect();
            let missing = format!("no column is called '{}'", field.flat_name());
            match names.is_empty() {
                true => missing,
                false => format!("{missing}; the columns are {}", some_of(&names)),
            }
        }
        SchemaError::AmbiguousReference { field } => format!(
            "the column '{}' is ambiguous; put the name of its table in front, or rename it with AS",
            field.name
        ),
        SchemaError::DuplicateQualifiedField { qualifier, name } => {
            format!(
                "two columns are called '{qualifier}.{name}'; give one of them or its table an alias"
            )
        }
        SchemaError::DuplicateUnqualifiedField { name } => {
            format!("two columns are called '{name}'; rename one with AS")
        }
    }
}

fn unsupported(what: &str) -> String {
    if let Some(expr) = what.strip_prefix("Physical plan does not support logical expression ")
        && let Some((_, rule)) = MISPLACED.iter().find(|(kind, _)| expr.starts_with(kind))
    {
        return (*rule).into();
    }
    if what.contains("only supports a single SQL statement") {
        return "there are several statements, and a query is one".into();
    }
    let what = tidy(what);
    let fillers = ["Unsupported ", "ast node ", "in sqltorel: ", "SQL statement: "];
    let what =
        fillers.iter().fold(&*what, |what, filler| what.strip_prefix(filler).unwrap_or(what));
    match what.contains("support") || what.contains("implemented") {
        true => what.into(),
        false => format!("not supported: {what}"),
    }
}

/// `message` on one line, without labels, tails and trees.
pub(crate) fn tidy(message: &str) -> String {
    let message = TAILS.iter().fold(message, |text, tail| text.split(tail).next().unwrap_or(text));
    let message = LABELS.iter().fold(message.to_owned(), |text, label| text.replace(label, ""));
    let lines: Vec<_> = without_tree(before_values(&message)).lines().map(str::trim).collect();
    lines.join(" ").trim_end_matches(['.', ' ']).into()
}

/// How Rust prints the values that DataFusion puts into its messages.
const TREES: [&str; 7] =
    ["Some(", "ScalarSubquery(", "Column(", "Literal(", "Alias(", "BinaryExpr(", "Cast("];

/// Ends `message` before the first word that starts like one of [`TREES`].
fn before_values(message: &str) -> &str {
    let starts_value =
        |&(at, _): &(usize, &str)| TREES.iter().any(|tree| message[at + 1..].starts_with(tree));
    let end = message.match_indices([' ', '[']).find(starts_value);
    end.map_or(message, |(at, _)| message[..at].trim_end_matches([':', ',', ' ']))
}

/// Keeps only the name of a value that is printed as Rust's `Name { field: …` or `Name(Name { …`.
fn without_tree(message: &str) -> &str {
    let is_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let opens_struct = |&(at, _): &(usize, &str)| {
        message[..at].ends_with(is_name)
            && message[at + 3..].trim_start_matches(is_name).starts_with(": ")
    };
    let Some((at, _)) = message.match_indices(" { ").find(opens_struct) else { return message };
    let start = message[..at].rfind(' ').map_or(0, |space| space + 1);
    &message[..message[start..at].find(['(', '[']).map_or(at, |bracket| start + bracket)]
}
