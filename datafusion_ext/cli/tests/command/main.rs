//! The command, run as a user runs it.

#![cfg(unix)]

#[cfg(feature = "distributed")]
mod cluster;
mod failures;
mod fixture;
mod formats;
mod fuzz;
mod network;
mod pipes;
mod released;
mod text;
mod watching;
