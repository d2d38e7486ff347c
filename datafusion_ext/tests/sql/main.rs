//! SQL through our rule, against stock DataFusion with its dynamic filters off.

mod answers;
mod fixture;
mod planning;
mod ranges;
mod running;
