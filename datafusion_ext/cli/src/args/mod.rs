//! The command line.

mod cluster;
pub mod sql;
mod tables;
mod values;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use earlyjoin_datafusion::Choice;
use earlyjoin_sources::internals::parse_size;
use url::Url;

pub use self::cluster::{Access, Guard};
use self::sql::Sql;
pub use self::tables::Tables;
use self::values::{choice, plot, share, shuffled, worker};

const EXAMPLES: &str = "\
Examples:
  earlyjoin shell -t customers.parquet -t orders/

  earlyjoin query \"FROM 'orders.csv' WHERE total > 100\" -o large.parquet

  earlyjoin query --table c=customers.parquet --table o=orders/ \\
    'SELECT c.name, o.total FROM c JOIN o ON c.id = o.customer_id'

  producer | earlyjoin query --table e=- --table u=s3://bucket/users.parquet \\
    --memory-limit 128M --format json 'SELECT * FROM e JOIN u USING (user_id)'

  earlyjoin estimate --table r=r.parquet --table s=s.parquet --within 1% \\
    'SELECT count(*) FROM r JOIN s ON r.k = s.k'

  earlyjoin compare --table r=r.parquet --table s=s.csv --algorithms auto,stock \\
    --plot race.svg 'SELECT * FROM r JOIN s ON r.k = s.k'";

/// SQL over Parquet, Arrow, CSV and JSON files, with joins that return rows early and spill to disk.
#[derive(Parser)]
#[command(name = "earlyjoin", version, after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Runs statements one after another, typed or from a script; the default on a terminal
    Shell(Shell),
    /// Runs one query, and writes its rows as they come
    #[command(after_help = EXAMPLES)]
    Query(Query),
    /// Estimates COUNT, SUM and AVG over a join, long before it ends
    #[command(after_help = EXAMPLES)]
    Estimate(Estimate),
    /// Runs one query with several algorithms, and shows when each gave its rows
    #[command(after_help = EXAMPLES)]
    Compare(Compare),
    /// Runs parts of queries for `query --workers`
    Worker(Worker),
    #[command(hide = true)]
    Replay(Replay),
    /// Prints a script that makes a shell complete this command
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
#[command(next_help_heading = "Resources")]
pub struct Resources {
    /// The most memory to work in, such as 128M or 2G [default: spill past a safe share of the machine's or container's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub memory_limit: Option<usize>,
    /// Where spill files go [default: the system's temporary folder]
    #[arg(long, value_name = "DIR")]
    pub spill_dir: Option<PathBuf>,
    /// How many partitions to run at once [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    pub threads: Option<u16>,
}

impl Resources {
    pub fn partitions(&self) -> usize {
        self.threads.map_or_else(cores, usize::from)
    }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

#[derive(Args)]
pub struct Shell {
    /// Run the statements in this file [default: those on standard input]
    #[arg(short, long, value_name = "FILE")]
    pub file: Option<PathBuf>,
    /// The join algorithm; `stock` is plain DataFusion
    #[arg(long, value_name = "NAME", default_value = "auto", value_parser = choice())]
    pub algorithm: Choice,
    /// How rows are written
    #[arg(long, default_value = "table")]
    pub format: Format,
    #[command(flatten)]
    pub tables: Tables,
    #[command(flatten)]
    pub resources: Resources,
}

#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    pub sql: Sql,
    /// The join algorithm; `stock` is plain DataFusion
    #[arg(long, value_name = "NAME", default_value = "auto", value_parser = choice())]
    pub algorithm: Choice,
    /// How rows are written [default: by the extension of --output, or else table]
    #[arg(long)]
    pub format: Option<Format>,
    /// In CSV, put ' before text that a spreadsheet would run as a formula
    #[arg(long)]
    pub escape_formulas: bool,
    /// Write the rows to this file, which appears only when it is complete; .gz and .zst compress it
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Write timings and join counters to this file, as one JSON object
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// Run on these workers, which must find the Parquet files under the same names. They are fed
    /// the inputs of joins with event times
    #[arg(long, value_name = "URL,…", value_delimiter = ',', value_parser = worker)]
    pub workers: Vec<Url>,
    #[command(flatten)]
    pub tables: Tables,
    #[command(flatten)]
    pub resources: Resources,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
pub struct Estimate {
    #[command(flatten)]
    pub sql: Sql,
    /// Stop when every interval is within this share of its value, such as 1% [default: run to the exact answer]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    pub within: Option<f64>,
    /// How often an interval should hold the answer
    #[arg(long, value_name = "SHARE", default_value = "95%", value_parser = share)]
    pub confidence: f64,
    /// Fixes the order in which blocks are read
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Says that a table which is not Parquet has its rows in random order, and how many they are
    #[arg(long, value_name = "NAME[=ROWS]", value_parser = shuffled)]
    pub shuffled: Vec<(String, Option<u64>)>,
    /// How estimates are written
    #[arg(long, default_value = "table")]
    pub format: EstimateFormat,
    #[command(flatten)]
    pub tables: Tables,
    #[command(flatten)]
    pub resources: Resources,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum EstimateFormat {
    /// A table, which a terminal refreshes in place
    Table,
    /// One object an update
    Json,
}

#[derive(Args)]
pub struct Compare {
    #[command(flatten)]
    pub sql: Sql,
    /// The algorithms to run, one after another
    #[arg(long, value_name = "NAME,…", default_value = "auto,stock", value_delimiter = ',', value_parser = choice())]
    pub algorithms: Vec<Choice>,
    /// Draw rows against time into this SVG file
    #[arg(long, value_name = "FILE", value_parser = plot)]
    pub plot: Option<PathBuf>,
    #[command(flatten)]
    pub tables: Tables,
    #[command(flatten)]
    pub resources: Resources,
}

#[derive(Args)]
pub struct Worker {
    /// A port on loopback, or HOST:PORT; port 0 takes a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7070")]
    pub listen: String,
    #[command(flatten)]
    pub resources: Resources,
    #[command(flatten)]
    pub guard: Guard,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    /// Aligned columns, for people
    Table,
    /// With a header
    Csv,
    /// As csv, with tabs
    Tsv,
    /// One object a line
    Json,
    /// An Arrow IPC stream
    Arrow,
    /// An Arrow IPC file, also called Feather
    ArrowFile,
    /// A Parquet file
    Parquet,
    /// Count the rows and drop them
    None,
}

impl Format {
    pub fn is_binary(self) -> bool {
        matches!(self, Self::Arrow | Self::ArrowFile | Self::Parquet)
    }
}

#[derive(Args)]
pub struct Replay {
    #[arg(long, default_value = "auto")]
    pub algorithm: Choice,
    #[command(flatten)]
    pub tables: Tables,
    #[command(flatten)]
    pub resources: Resources,
}
