//! The core crate's tests, as one binary.

mod behaviour;
mod columns;
mod conformance;
mod costs;
mod dictionaries;
mod encodings;
mod errors;
mod estimates;
mod faults;
mod fuzz;
mod groups;
mod heap;
mod layering;
mod multiway;
mod pipelined;
mod ranges;
mod released;
mod residents;
mod scenario;
mod sorting;
