//! `earlyjoin shell`: statements one after another, typed on a terminal or read from a script.

mod editor;

use std::io::{IsTerminal, Write};
use std::pin::pin;

use earlyjoin_sources::internals::{Connection, Prepared, statements};
use earlyjoin_sources::redact;
use futures::future::{Either, select};

use self::editor::LineEditor;
use crate::args::{Shell, sql};
use crate::failure::{Failure, Outcome};
use crate::progress::FirstPassBar;
use crate::report::Report;
use crate::write::{Destination, Encoding, RowWriter};
use crate::{cleanup, query, session};

const HELP: &str = "\
A statement ends with a semicolon. Tab completes names, Ctrl-C stops a query, and Ctrl-D leaves.

  FROM 'orders.parquet' LIMIT 5;               a file, a folder, a glob or a URL is a table
  CREATE VIEW o AS FROM 'orders/';             gives a query a name, and DROP VIEW takes it away
  SHOW TABLES;   DESCRIBE o;                   list the tables, and the columns of one
  SET memory_limit = '1G';                     also algorithm, threads and spill_dir
  SHOW ALL;   RESET memory_limit;              list the settings, and undo one
  EXPLAIN ANALYZE SELECT …;                    the plan, with its counters
";

/// A word that the shell takes without a semicolon.
enum Word {
    Help,
    Tables,
    Quit,
}

impl Word {
    fn of(line: &str) -> Option<Self> {
        match line.trim().trim_end_matches(';').to_lowercase().as_str() {
            "help" | ".help" | "\\?" | "\\h" => Some(Self::Help),
            ".tables" | "\\d" | "\\dt" => Some(Self::Tables),
            "quit" | "exit" | ".quit" | ".exit" | ".q" | "\\q" => Some(Self::Quit),
            _ => None,
        }
    }
}

pub async fn run(shell: &Shell) -> Outcome {
    let is_typed = shell.file.is_none() && std::io::stdin().is_terminal();
    if is_typed {
        sql::claim_stdin(&shell.tables)?;
    }
    let script = (!is_typed).then(|| sql::read(shell.file.as_ref(), &shell.tables)).transpose()?;
    let connection = session::connect(&shell.resources, shell.algorithm).await?;
    let progress = FirstPassBar::new();
    let tables = shell.tables.with_options()?.into_iter().map(|table| progress.watch(table));
    connection.open(tables.collect(), None).await?;
    drop(progress);
    match script {
        Some(script) => run_script(shell, &connection, &script).await,
        None => converse(shell, &connection).await,
    }
}

async fn converse(shell: &Shell, connection: &Connection) -> Outcome {
    let mut editor = LineEditor::open()?;
    let say = |text: &str| Destination::open(None, &[])?.finish_with(text.as_bytes());
    say(concat!("earlyjoin ", env!("CARGO_PKG_VERSION"), ". Type help for help.\n"))?;
    let interrupts = cleanup::divert_interrupts();
    while let Some(typed) = editor.read(connection.tables())? {
        let script = match Word::of(&typed) {
            Some(Word::Quit) => break,
            Some(Word::Tables) => "SHOW TABLES",
            Some(Word::Help) => {
                say(HELP)?;
                continue;
            }
            None => &typed,
        };
        let interrupt = interrupts.notified();
        let work = run_script(shell, connection, script);
        let message = match select(pin!(interrupt), pin!(work)).await {
            Either::Left(_) => "\ninterrupted".into(),
            Either::Right((Err(Failure::Message(message)), _)) => format!("error: {message}"),
            Either::Right((outcome, _)) => {
                outcome?;
                continue;
            }
        };
        let _ = writeln!(std::io::stderr(), "{}", redact(&message));
    }
    Ok(())
}

/// Stops at the first statement that fails.
async fn run_script(shell: &Shell, connection: &Connection, script: &str) -> Outcome {
    for statement in statements(script).0 {
        let mut report = Report::start();
        let Some(Prepared { session, sql, frame }) = connection.execute(statement).await? else {
            continue;
        };
        session::remove_spill_at_exit(&session);
        let columns = frame.schema().clone();
        let plan = session.physical_plan(frame).await;
        let plan = plan.map_err(|error| session.diagnose(&sql, error))?;
        let columns = query::with_final_types(&columns, &plan)?;
        let output = Destination::open(None, &[])?;
        let writer = RowWriter::new(Encoding::plain(shell.format), &columns, output)?;
        query::deliver(&session, &sql, &plan, writer, &mut report).await?;
    }
    Ok(())
}
