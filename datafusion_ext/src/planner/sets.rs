//! Plans a set operation.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

use crate::Plan;
use crate::logical::sets::SetNode;
use crate::operators::sets::EarlySetExec;
use crate::operators::stalls::{is_forbidden_stream_join, may_stall};

#[derive(Debug)]
pub(crate) struct SetPlanner;

#[async_trait]
impl ExtensionPlanner for SetPlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        _: &[&LogicalPlan],
        inputs: &[Plan],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Plan>> {
        let Some(SetNode { operator, .. }) = node.as_any().downcast_ref() else { return Ok(None) };
        if is_forbidden_stream_join(inputs, session.config_options()) {
            return plan_err!(
                "INTERSECT and EXCEPT keep all rows of two unbounded inputs, which needs the setting 'allow_symmetric_joins_without_pruning'"
            );
        }
        // An exchange holds rows back in a stall, and it hashes `-0.0` and `0.0` differently inside
        // nested values.
        let nested = inputs[0].schema().fields().iter().any(|field| field.data_type().is_nested());
        let partitioned = !nested && !inputs.iter().any(may_stall);
        Ok(Some(Arc::new(EarlySetExec::new(*operator, inputs.to_vec(), partitioned))))
    }
}
