//! Stand-ins for the plan nodes that only save work or memory within one process, so that a plan
//! which has them can still be encoded.

use std::sync::Arc;

use datafusion::datasource::source::DataSourceExec;

use crate::Plan;
use crate::operators::key_filter::KeyFilterExec;
use crate::operators::pass_through::PassThroughExec;
use crate::operators::time::event_time::EventTimeMark;
use crate::scan::filtered::FilteredParquet;
use crate::scan::remote::file_scan;

/// What gives the same result in the place of a node.
pub enum StandIn {
    /// Its input.
    Input,
    /// A node of DataFusion's, with the same inputs.
    Stock(Plan),
}

/// The stand-in for `node`, if it is one of these nodes.
pub fn stand_in(node: &Plan) -> Option<StandIn> {
    if node.is::<KeyFilterExec>() || node.is::<PassThroughExec<EventTimeMark>>() {
        return Some(StandIn::Input);
    }
    let mut config = file_scan(node)?.clone();
    config.file_source =
        Arc::new(config.file_source.downcast_ref::<FilteredParquet>()?.parquet.clone());
    Some(StandIn::Stock(DataSourceExec::from_data_source(config)))
}
