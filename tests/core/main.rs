//! The core crate's tests, as one binary.

mod asof;
mod behaviour;
mod columns;
mod conformance;
mod costs;
mod dictionaries;
mod disjunction;
mod encodings;
mod endless;
mod errors;
mod estimates;
mod faults;
mod fuzz;
mod groups;
mod heap;
mod indexes;
mod layering;
mod multiway;
mod papers;
mod pipelined;
mod ranges;
mod released;
mod residents;
mod scenario;
mod sorting;
mod tables;
