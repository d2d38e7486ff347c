//! Turns files into tables: finds them, tells their format, and reads them.

mod cells;
mod detect;
pub(crate) mod event_time;
mod ipc;
mod listing;
pub(crate) mod mentions;
mod merge;
pub(crate) mod nested;
pub(crate) mod notes;
pub(crate) mod open;
pub(crate) mod open_table;
pub(crate) mod options;
mod parquet;
mod partitions;
mod sequential;
mod text;
