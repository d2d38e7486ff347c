//! The command, run as a user runs it.

#![cfg(unix)]

mod failures;
mod fixture;
mod formats;
mod network;
mod pipes;
