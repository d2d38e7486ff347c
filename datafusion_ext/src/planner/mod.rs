//! The query planner of a session with early joins: DataFusion's, with our logical nodes and with
//! shared tables.

mod asof;
mod sets;
mod shared;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};

use self::asof::AsofPlanner;
use self::sets::SetPlanner;
use self::shared::plan_shared_tables;
use crate::Plan;

#[derive(Debug)]
pub(crate) struct EarlyJoinPlanner;

#[async_trait]
impl QueryPlanner for EarlyJoinPlanner {
    async fn create_physical_plan(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Plan> {
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![
            Arc::new(SetPlanner),
            Arc::new(AsofPlanner),
        ]);
        let shared = plan_shared_tables(plan, session, &planner).await?;
        planner.create_physical_plan(shared.as_ref().unwrap_or(plan), session).await
    }
}
