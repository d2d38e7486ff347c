//! The command, run as a user runs it.

#![cfg(unix)]

mod binary;
#[cfg(feature = "distributed")]
mod cluster;
mod failures;
mod fixture;
mod folders;
mod formats;
mod fuzz;
mod habits;
#[path = "../../../../tests/core/imports.rs"]
mod imports;
mod layering;
mod library;
mod network;
mod orders;
mod pipes;
mod released;
mod released_items;
mod shell;
mod text;
mod time;
mod values;
mod watching;
