//! The command line.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum};
use earlyjoin_datafusion::Choice;
use earlyjoin_datafusion::earlyjoin::Algorithm;

const EXAMPLES: &str = "\
Examples:
  earlyjoin query --table c=customers.parquet --table o=orders/ \\
      'SELECT c.name, o.total FROM c JOIN o ON c.id = o.customer_id'

  producer | earlyjoin query --table e=- --table u=s3://bucket/users.parquet \\
      --memory-limit 128M --format json 'SELECT * FROM e JOIN u USING (user_id)'";

/// SQL over Parquet and Arrow files, with joins that return rows early and spill to disk.
#[derive(Parser)]
#[command(name = "earlyjoin", version, after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Runs one query, and writes its rows as they come
    #[command(after_help = EXAMPLES)]
    Query(Query),
}

#[derive(Args)]
pub struct Query {
    /// A table: a Parquet or Arrow file, a folder, a glob, an http(s):// or s3:// URL, a named pipe, or -
    #[arg(long = "table", value_name = "NAME=PATH", value_parser = table)]
    pub tables: Vec<Table>,

    /// The join algorithm; `stock` is plain DataFusion
    #[arg(long, value_name = "NAME", default_value = "auto", value_parser = choice())]
    pub algorithm: Choice,

    /// The most memory for the query, such as 128M or 2G [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub memory_limit: Option<usize>,

    /// Where spill files go [default: the system's temporary folder]
    #[arg(long, value_name = "DIR")]
    pub spill_dir: Option<PathBuf>,

    /// How many partitions to run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    pub threads: Option<NonZeroUsize>,

    /// How rows are written [default: by the extension of --output, or else table]
    #[arg(long)]
    pub format: Option<Format>,

    /// In CSV, put ' before text that a spreadsheet would run as a formula
    #[arg(long)]
    pub escape_formulas: bool,

    /// Write the rows to this file, which appears only when it is complete
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,

    /// Write timings and join counters to this file, as one JSON object
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,

    /// The query
    #[arg(value_name = "SQL")]
    pub sql: String,
}

impl Query {
    pub fn format(&self) -> Format {
        let extension = self.output.as_ref().and_then(|path| path.extension()?.to_str());
        self.format.unwrap_or(match extension.map(str::to_ascii_lowercase).as_deref() {
            Some("csv") => Format::Csv,
            Some("json" | "jsonl" | "ndjson") => Format::Json,
            Some("arrow" | "arrows") => Format::Arrow,
            Some("parquet") => Format::Parquet,
            _ => Format::Table,
        })
    }
}

#[derive(Clone)]
pub struct Table {
    pub name: String,
    pub path: String,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// Aligned columns, for people
    Table,
    /// With a header
    Csv,
    /// One object a line
    Json,
    /// An Arrow IPC stream
    Arrow,
    /// A Parquet file
    Parquet,
    /// Count the rows and drop them
    None,
}

fn table(text: &str) -> Result<Table, String> {
    match text.split_once('=') {
        Some((name, path)) if !name.is_empty() && !path.is_empty() => {
            Ok(Table { name: name.into(), path: path.into() })
        }
        _ => Err("expected NAME=PATH, such as orders=data/orders.parquet".into()),
    }
}

fn choice() -> impl TypedValueParser<Value = Choice> {
    let names = ["auto", "stock"]
        .into_iter()
        .chain(Algorithm::ALL.iter().map(|algorithm| algorithm.name()));
    PossibleValuesParser::new(names).try_map(|name| name.parse::<Choice>())
}

fn size(text: &str) -> Result<usize, String> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) =
        lower.split_at(lower.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(lower.len()));
    let shift = match unit {
        "" | "b" => Some(0),
        "k" | "kb" | "kib" => Some(10),
        "m" | "mb" | "mib" => Some(20),
        "g" | "gb" | "gib" => Some(30),
        "t" | "tb" | "tib" => Some(40),
        _ => None,
    };
    match (number.trim().parse::<f64>(), shift) {
        (Ok(number), Some(shift)) if number >= 0.0 => {
            Ok((number * (1_u64 << shift) as f64) as usize)
        }
        _ => Err("expected a size such as 512K, 128M or 1.5G".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::size;

    #[test]
    fn sizes_count_in_powers_of_two() {
        assert_eq!(size("128M"), Ok(128 << 20));
        assert_eq!(size("1.5 GiB"), Ok(3 << 29));
        assert_eq!(size("4096"), Ok(4096));
        for wrong in ["", "M", "-1M", "12Q", "1,5G"] {
            assert!(size(wrong).is_err(), "{wrong}");
        }
    }
}
