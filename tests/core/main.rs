//! The core crate's tests, as one binary.

mod behaviour;
mod columns;
mod conformance;
mod costs;
mod estimates;
mod faults;
mod groups;
mod heap;
mod multiway;
mod ranges;
mod residents;
mod scenario;
mod sorting;
