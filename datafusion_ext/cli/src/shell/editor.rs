//! Reads what is typed into the shell: several lines at a time, with history and completion.

use std::path::PathBuf;

use earlyjoin_sources::internals::statements;
use earlyjoin_sources::redact;
use rustyline::completion::{Completer, FilenameCompleter};
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::DefaultHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{CompletionType, Config, Context, Editor, Helper};

use super::Word;
use crate::failure::{Failure, Outcome};

const KEYWORDS: &str = "ANALYZE ANTI ASOF BETWEEN CREATE DESCRIBE DISTINCT DROP EXCEPT EXISTS \
    EXPLAIN FROM FULL GROUP HAVING INTERSECT JOIN LEFT LIMIT ORDER RESET RIGHT SELECT SEMI SHOW \
    TABLES UNION USING VIEW WHERE WITH";

/// The tables, each with its columns.
type Tables = Vec<(String, Vec<String>)>;

pub struct LineEditor {
    editor: Editor<Assistant, DefaultHistory>,
    history: Option<PathBuf>,
}

fn failure(cause: ReadlineError) -> Failure {
    Failure::during("cannot read from the terminal", cause)
}

impl LineEditor {
    pub fn open() -> Outcome<Self> {
        let config = Config::builder().completion_type(CompletionType::List).max_history_size(1000);
        let mut editor = Editor::with_config(config.map_err(failure)?.build()).map_err(failure)?;
        let history = match std::env::var_os("EARLYJOIN_HISTORY") {
            Some(path) => (!path.is_empty()).then(|| path.into()),
            None => std::env::home_dir().map(|home| home.join(".earlyjoin_history")),
        };
        if let Some(path) = &history {
            // There is none at first, and the shell works without.
            let _ = editor.load_history(path);
        }
        Ok(Self { editor, history })
    }

    /// Whole statements, or `None` when the user leaves.
    pub fn read(&mut self, tables: Tables) -> Outcome<Option<String>> {
        self.editor.set_helper(Some(Assistant { tables }));
        let typed = loop {
            match self.editor.readline("earlyjoin> ") {
                Ok(typed) => break typed,
                Err(ReadlineError::Interrupted) => {}
                Err(ReadlineError::Eof) => return Ok(None),
                Err(cause) => return Err(failure(cause)),
            }
        };
        self.editor.add_history_entry(redact(&typed)).map_err(failure)?;
        if let Some(path) = &self.history {
            let _ = self.editor.append_history(path);
        }
        Ok(Some(typed))
    }
}

struct Assistant {
    tables: Tables,
}

fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// `name` as SQL takes it.
fn spelled(name: &str) -> String {
    match name.chars().all(is_word) && !name.starts_with(char::is_numeric) {
        true => name.into(),
        false => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

impl Assistant {
    /// The names that may follow the text `before`, in a `line` that is being typed.
    fn names(&self, before: &str, line: &str) -> Vec<String> {
        let last_word = |text: &str| {
            text.rsplit(|character| !is_word(character)).next().unwrap_or_default().to_lowercase()
        };
        let tables = self.tables.iter().map(|(name, _)| name.clone());
        if ["from", "join", "describe", "view"].contains(&&*last_word(before.trim_end())) {
            return tables.collect();
        }
        let columns_of = |is_meant: &dyn Fn(&str) -> bool| {
            let meant = self.tables.iter().filter(|(name, _)| is_meant(&name.to_lowercase()));
            Some(meant.flat_map(|(_, columns)| columns.clone()).collect::<Vec<_>>())
                .filter(|columns| !columns.is_empty())
        };
        let line = line.to_lowercase();
        let qualifier = before.strip_suffix('.').map(last_word);
        let columns = columns_of(&|table| qualifier.as_deref() == Some(table))
            .or_else(|| columns_of(&|table| line.split(|c| !is_word(c)).any(|word| word == table)))
            .or_else(|| columns_of(&|_| true))
            .unwrap_or_default();
        match qualifier {
            Some(_) => columns,
            None => tables.chain(columns).chain(KEYWORDS.split(' ').map(Into::into)).collect(),
        }
    }
}

impl Completer for Assistant {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let typed = &line[..cursor];
        if typed.matches('\'').count() % 2 == 1 {
            let (start, paths) = FilenameCompleter::new().complete_path(line, cursor)?;
            return Ok((start, paths.into_iter().map(|path| path.replacement).collect()));
        }
        let (before, start) = typed.split_at(typed.trim_end_matches(is_word).len());
        let fits = |name: &&String| name.to_lowercase().starts_with(&start.to_lowercase());
        let mut names: Vec<_> =
            self.names(before, line).iter().filter(fits).map(|name| spelled(name)).collect();
        names.sort_unstable();
        names.dedup();
        Ok((before.len(), names))
    }
}

impl Validator for Assistant {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        Ok(match Word::of(context.input()).is_some() || statements(context.input()).1 {
            true => ValidationResult::Valid(None),
            false => ValidationResult::Incomplete,
        })
    }
}

impl Hinter for Assistant {
    type Hint = String;
}

impl Highlighter for Assistant {}

impl Helper for Assistant {}
