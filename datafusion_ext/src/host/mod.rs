//! DataFusion's memory pool, disk, metrics and streams, as the core wants them.

pub(crate) mod batches;
pub(crate) mod launch;
pub(crate) mod metrics;
pub(crate) mod pacing;
pub(crate) mod pool;
pub(crate) mod spill;
pub(crate) mod stream;
