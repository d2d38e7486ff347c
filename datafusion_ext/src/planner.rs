//! The query planner of a session with early joins: DataFusion's, with our logical nodes and with
//! shared tables.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};

use crate::Plan;
use crate::sets::SetPlanner;
use crate::share::plan_shared_tables;
use crate::time::AsofPlanner;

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
