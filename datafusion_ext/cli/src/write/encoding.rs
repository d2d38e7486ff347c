//! How rows are written: by `--format`, or else by the extension of `--output`.

use crate::args::{Format, Query};
use crate::failure::{Failure, Outcome};

/// The extensions of data formats and archives that the command cannot write.
const UNSUPPORTED: [&str; 33] = [
    "7z", "avro", "br", "bz2", "db", "dta", "duckdb", "h5", "hdf5", "lance", "lz4", "msgpack",
    "npy", "npz", "ods", "orc", "pickle", "pkl", "psv", "rar", "rds", "sav", "snappy", "sqlite",
    "tar", "tgz", "xls", "xlsx", "xml", "xz", "yaml", "yml", "zip",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Compression {
    Gzip,
    Zstd,
}

#[derive(Clone, Copy)]
pub struct Encoding {
    pub format: Format,
    pub compression: Option<Compression>,
    pub escape_formulas: bool,
}

impl Encoding {
    pub fn plain(format: Format) -> Self {
        Self { format, compression: None, escape_formulas: false }
    }

    pub fn of(query: &Query) -> Outcome<Self> {
        let name = query.output.as_ref().and_then(|path| path.file_name()).unwrap_or_default();
        let name = name.to_string_lossy().to_ascii_lowercase();
        let (stem, compression) = match name.rsplit_once('.') {
            Some((stem, "gz" | "gzip")) => (stem, Some(Compression::Gzip)),
            Some((stem, "zst" | "zstd")) => (stem, Some(Compression::Zstd)),
            _ => (name.as_str(), None),
        };
        let refusal = |problem| {
            let path = query.output.clone().unwrap_or_default();
            Err(Failure::Message(format!(
                "cannot write {}: {problem}; use .parquet, .arrow, .csv, .tsv or .json, or choose with --format",
                path.display()
            )))
        };
        let format =
            match (query.format, stem.rsplit_once('.').map_or("", |(_, extension)| extension)) {
                (Some(format), _) => format,
                (_, "csv") => Format::Csv,
                (_, "tsv" | "tab") => Format::Tsv,
                (_, "json" | "jsonl" | "ndjson") => Format::Json,
                (_, "arrows") => Format::Arrow,
                (_, "arrow" | "feather" | "ipc") => Format::ArrowFile,
                (_, "parquet" | "parq" | "pq") => Format::Parquet,
                (_, other) if UNSUPPORTED.contains(&other) => {
                    return refusal("that format is not supported");
                }
                (_, other) if compression.is_some() && other != "txt" => {
                    return refusal("its name gives no format");
                }
                _ => Format::Table,
            };
        let is_binary = format.is_binary();
        if is_binary && compression.is_some() && query.format.is_none() {
            return refusal("only text is compressed as a whole");
        }
        Ok(Self {
            format,
            compression: compression.filter(|_| !is_binary),
            escape_formulas: query.escape_formulas,
        })
    }
}
