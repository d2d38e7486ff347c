//! What it takes to run a plan in other processes.

pub(crate) mod sample;
pub(crate) mod stand_in;

use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::ParquetMetaData;

use crate::logical::sample::row_hash;
use crate::logical::subquery::outer::single::single_row;
use crate::scan::footer::without_signed_bounds;

/// `footer` without the statistics that our own scans do not trust.
pub fn trusted_footer(footer: ParquetMetaData) -> ParquetResult<Arc<ParquetMetaData>> {
    without_signed_bounds(Arc::new(footer))
}

/// Our scalar functions, which rewrites put into plans.
pub fn scalar_functions() -> [Arc<ScalarUDF>; 2] {
    [single_row(), row_hash()]
}
