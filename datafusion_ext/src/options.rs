//! The settings under `earlyjoin.`.

use std::any::Any;
use std::fmt;
use std::num::NonZero;
use std::str::FromStr;

use datafusion::common::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use datafusion::common::config_datafusion_err;
use datafusion::error::{DataFusionError, Result};
use earlyjoin::Algorithm;

/// The value of `earlyjoin.algorithm`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Choice {
    /// Run every join, with the algorithm that suits it.
    #[default]
    Auto,
    /// Replace no join.
    Stock,
    /// Use this algorithm for every join that it can run, and `Auto` for the others.
    Named(Algorithm),
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Stock => "stock",
            Self::Named(algorithm) => algorithm.name(),
        })
    }
}

impl FromStr for Choice {
    type Err = DataFusionError;

    fn from_str(name: &str) -> Result<Self> {
        match name.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "stock" => Ok(Self::Stock),
            other => other.parse().map(Self::Named).map_err(|_| {
                let names: Vec<_> =
                    Algorithm::ALL.iter().map(|algorithm| algorithm.name()).collect();
                let names = names.join(", ");
                DataFusionError::Configuration(format!(
                    "no algorithm is called '{name}'; use auto, stock, {names}"
                ))
            }),
        }
    }
}

/// The settings that `SET earlyjoin.… = …` changes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct EarlyJoinOptions {
    /// Which joins to replace, and with what.
    pub algorithm: Choice,
    /// `auto` keeps DataFusion's join when one input is known to have at most this many rows. With
    /// zero, the default, it never does.
    pub small_input_rows: usize,
    /// Whether the keys of a join filter the scans below it, and Parquet files below a join are
    /// read by our own scan, which fetches ahead and decodes only the rows that pass.
    pub filter_scans: bool,
    /// Whether a part of a query that is read several times is computed once where that only saves
    /// work. One whose runs could differ always is.
    pub share_subplans: bool,
    /// The most requests that one scan of remote files has under way, beside a few repeated ones.
    pub requests_in_flight: usize,
    /// The most bytes that the remote scans on one memory pool fetch ahead of their decoding. Each
    /// partition may always have one row group.
    pub read_ahead_bytes: usize,
    /// See [`earlyjoin::PmsjOptions::skip_top_nodes`].
    pub pmsj_skip_top_nodes: bool,
    /// See [`earlyjoin::PmsjOptions::replacement_selection`].
    pub pmsj_replacement_selection: bool,
}

impl Default for EarlyJoinOptions {
    fn default() -> Self {
        Self {
            algorithm: Choice::Auto,
            small_input_rows: 0,
            filter_scans: true,
            share_subplans: true,
            requests_in_flight: 64,
            read_ahead_bytes: 256 << 20,
            pmsj_skip_top_nodes: false,
            pmsj_replacement_selection: false,
        }
    }
}

impl EarlyJoinOptions {
    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }
}

impl ConfigExtension for EarlyJoinOptions {
    const PREFIX: &'static str = "earlyjoin";
}

// DataFusion's `extensions_options!` would list these settings without their `earlyjoin.` prefix,
// so that `SHOW earlyjoin.algorithm` would not find them.
impl ExtensionOptions for EarlyJoinOptions {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<()> {
        fn parse<T: FromStr>(key: &str, value: &str, expected: &str) -> Result<T> {
            value.to_ascii_lowercase().parse().map_err(|_| {
                config_datafusion_err!("earlyjoin.{key} takes {expected}, not '{value}'")
            })
        }
        match key {
            "algorithm" => self.algorithm = value.parse()?,
            "small_input_rows" => self.small_input_rows = parse(key, value, "a number of rows")?,
            "filter_scans" => self.filter_scans = parse(key, value, "true or false")?,
            "share_subplans" => self.share_subplans = parse(key, value, "true or false")?,
            "requests_in_flight" => {
                self.requests_in_flight =
                    parse::<NonZero<usize>>(key, value, "a number from 1 up")?.get()
            }
            "read_ahead_bytes" => self.read_ahead_bytes = parse(key, value, "a number of bytes")?,
            "pmsj_skip_top_nodes" => self.pmsj_skip_top_nodes = parse(key, value, "true or false")?,
            "pmsj_replacement_selection" => {
                self.pmsj_replacement_selection = parse(key, value, "true or false")?
            }
            _ => return Err(config_datafusion_err!("there is no setting earlyjoin.{key}")),
        }
        Ok(())
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        let entry = |key: &str, value: String, description| ConfigEntry {
            key: format!("earlyjoin.{key}"),
            value: Some(value),
            description,
        };
        vec![
            entry(
                "algorithm",
                self.algorithm.to_string(),
                "auto, stock, or the name of a join algorithm",
            ),
            entry(
                "small_input_rows",
                self.small_input_rows.to_string(),
                "auto keeps the stock join when one input is known to have at most this many rows",
            ),
            entry(
                "filter_scans",
                self.filter_scans.to_string(),
                "the keys of a join filter the scans below it",
            ),
            entry(
                "share_subplans",
                self.share_subplans.to_string(),
                "a CTE or an aggregate that a query reads several times is computed once",
            ),
            entry(
                "requests_in_flight",
                self.requests_in_flight.to_string(),
                "the most requests that one scan of remote files has under way",
            ),
            entry(
                "read_ahead_bytes",
                self.read_ahead_bytes.to_string(),
                "the most bytes that remote scans fetch ahead of their decoding",
            ),
            entry(
                "pmsj_skip_top_nodes",
                self.pmsj_skip_top_nodes.to_string(),
                "pmsj gives up its last early rows to save I/O",
            ),
            entry(
                "pmsj_replacement_selection",
                self.pmsj_replacement_selection.to_string(),
                "pmsj makes longer runs",
            ),
        ]
    }
}

pub(crate) fn is_stock(config: &ConfigOptions) -> bool {
    config.extensions.get::<EarlyJoinOptions>().is_some_and(|ours| ours.algorithm == Choice::Stock)
}
