//! Where the SQL of a subcommand comes from: an argument, a file or standard input.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::ops::Deref;
use std::path::PathBuf;

use clap::Args;
use earlyjoin_sources::internals::name_files;

use super::tables::Tables;
use super::values::NamedLocation;
use crate::failure::{Failure, Outcome};

/// Gives the text of the query, once [`resolve`](Self::resolve) has read it.
#[derive(Args)]
pub struct Sql {
    /// The query, or - to read it from standard input
    #[arg(value_name = "SQL", default_value = "-")]
    text: String,
    /// Read the query from this file
    #[arg(short, long, value_name = "FILE", conflicts_with = "text")]
    file: Option<PathBuf>,
}

impl Sql {
    /// Reads the query, and adds the files that it names to `tables`.
    pub fn resolve(&mut self, tables: &mut Tables) -> Outcome {
        if self.text == "-" {
            if self.file.is_none() && std::io::stdin().is_terminal() {
                let advice = "give a query, or --file FILE; `earlyjoin shell` takes typed ones";
                return Err(Failure::Message(advice.into()));
            }
            self.text = read(self.file.as_ref(), tables)?;
        }
        let known: Vec<_> = tables.list.iter().map(|table| table.name.clone()).collect();
        let (text, files) = name_files(&self.text, &known);
        let files = files.into_iter().map(|(name, location)| NamedLocation { name, location });
        tables.list.extend(files);
        self.text = text;
        Ok(())
    }
}

impl Deref for Sql {
    type Target = str;

    fn deref(&self) -> &str {
        &self.text
    }
}

/// Fails if one of `tables` wants standard input, from which SQL is about to be read.
pub fn claim_stdin(tables: &Tables) -> Outcome {
    tables.list.iter().find(|table| table.location == "-").map_or(Ok(()), |table| {
        let name = &table.name;
        Err(Failure::Message(format!(
            "standard input cannot bring both SQL and the table '{name}'"
        )))
    })
}

/// The SQL in `file`, or else on standard input.
pub fn read(file: Option<&PathBuf>, tables: &Tables) -> Outcome<String> {
    let (name, text) = match file {
        Some(file) => (file.display().to_string(), std::fs::read_to_string(file)),
        None => {
            claim_stdin(tables)?;
            ("standard input".into(), std::io::read_to_string(std::io::stdin()))
        }
    };
    let text = text.map_err(|cause| Failure::during(format_args!("cannot read {name}"), cause))?;
    Ok(text.trim_start_matches('\u{feff}').into())
}

/// Keeps SQL that starts with a comment from being taken for an option, whose name has no space.
pub fn shield_comment(argument: OsString) -> OsString {
    let name = argument.to_str().and_then(|text| text.strip_prefix("--")?.split('=').next());
    match name.is_some_and(|name| name.contains(char::is_whitespace)) {
        true => [" ".into(), argument].into_iter().collect(),
        false => argument,
    }
}
