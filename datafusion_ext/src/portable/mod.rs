//! What it takes to run a plan in other processes.

mod sample;
mod stand_in;

use std::sync::Arc;

use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::ParquetMetaData;

pub use self::sample::{InputSample, projected};
pub use self::stand_in::{StandIn, stand_in};
use crate::Plan;

/// `footer` without the statistics that our own scans do not trust.
pub fn trusted_footer(footer: ParquetMetaData) -> ParquetResult<Arc<ParquetMetaData>> {
    crate::semantics::without_signed_bounds(Arc::new(footer))
}

/// Whether `plan` reads a stream or a network.
pub fn may_stall(plan: &Plan) -> bool {
    crate::rule::may_stall(plan)
}
