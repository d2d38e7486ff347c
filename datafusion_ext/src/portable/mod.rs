//! What it takes to run a plan in other processes.

pub(crate) mod sample;
pub(crate) mod stand_in;

use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;

use crate::logical::sample::row_hash;
use crate::logical::subquery::outer::single::single_row;

/// Our scalar functions, which rewrites put into plans.
pub fn scalar_functions() -> [Arc<ScalarUDF>; 2] {
    [single_row(), row_hash()]
}
