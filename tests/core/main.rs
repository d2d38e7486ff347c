//! The core crate's tests, as one binary.

mod behaviour;
mod columns;
mod conformance;
mod faults;
mod heap;
mod ranges;
mod scenario;
mod sorting;
