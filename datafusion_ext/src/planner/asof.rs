//! Plans an ASOF join.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::error::Result;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_planner::{ExtensionPlanner, PhysicalPlanner};

use crate::Plan;
use crate::host::stream::make_batch;
use crate::logical::asof::node::{AsofKind, AsofNode};
use crate::operators::join::spec::JoinSpec;
use crate::operators::time::{Matching, TimeJoinExec, TimeJoinSpec};

pub(crate) struct AsofPlanner;

#[async_trait]
impl ExtensionPlanner for AsofPlanner {
    async fn plan_extension(
        &self,
        planner: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        logical: &[&LogicalPlan],
        inputs: &[Plan],
        session: &dyn Session,
        context: &PhysicalPlanningContext,
    ) -> Result<Option<Plan>> {
        let Some(node) = node.as_any().downcast_ref::<AsofNode>() else { return Ok(None) };
        let plan =
            |expr, schema: &DFSchema| planner.create_physical_expr(expr, schema, session, context);
        let mut on = Vec::new();
        for [left, right] in node.pairs() {
            on.push((plan(left, logical[0].schema())?, plan(right, logical[1].schema())?));
        }
        let times = on.remove(0).into();
        let constant = |expr| {
            let one_row = make_batch(&Arc::new(Schema::empty()), Vec::new(), 1)?;
            let value = plan(expr, &DFSchema::empty())?.evaluate(&one_row)?.into_array(1)?;
            ScalarValue::try_from_array(&value, 0)
        };
        let AsofKind { join_type, null_equality, direction, strict } = node.kind;
        let tolerance = node.tolerance().map(constant).transpose()?;
        let cross = JoinSpec::cross([Arc::clone(&inputs[0]), Arc::clone(&inputs[1])]);
        let spec = TimeJoinSpec {
            join: JoinSpec { on, join_type, null_equality, ..cross },
            times,
            matching: Matching::Asof { direction, strict, tolerance },
            lateness: [None, None],
        };
        let partitions = session.config_options().execution.target_partitions.max(1);
        Ok(Some(Arc::new(TimeJoinExec::try_new(spec, partitions)?)))
    }
}
