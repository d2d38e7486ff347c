//! Switches early joins on for a session, and shows the plan with its counters.

use earlyjoin_datafusion::SessionStateBuilderExt;
use earlyjoin_datafusion::datafusion::error::Result;
use earlyjoin_datafusion::datafusion::execution::SessionStateBuilder;
use earlyjoin_datafusion::datafusion::prelude::SessionContext;

#[tokio::main]
async fn main() -> Result<()> {
    let state = SessionStateBuilder::new().with_default_features().with_earlyjoin().build();
    let context = SessionContext::new_with_state(state);
    let sql =
        "SELECT count(*) FROM range(1000000) a JOIN range(1000000) b ON a.value = b.value * 3";
    context.sql(&format!("EXPLAIN ANALYZE {sql}")).await?.show().await
}
