//! SQL through our rule, against stock DataFusion with its dynamic filters off.

mod adaptive;
mod aggregates;
mod answers;
mod asof;
mod contract;
mod declared;
mod disjunction;
mod endless;
mod estimates;
mod fixture;
mod found;
mod generated;
mod key_filters;
mod key_types;
mod lookups;
mod merges;
mod multiway;
mod order;
mod planning;
mod properties;
mod ranges;
mod released;
mod running;
mod sets;
mod standard;
mod statistics;
