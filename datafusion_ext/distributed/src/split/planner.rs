//! Samples the inputs of the joins of a plan, and then splits the joins. It is a query planner
//! because an optimizer rule cannot wait for a store.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::format::ExplainFormat;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::error::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Explain, LogicalPlan};
use datafusion::physical_plan::displayable;
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use earlyjoin_datafusion::internals::InputSample;
use futures::future::{join, join_all};

use super::{Binary, Samples, Splitter};
use crate::Plan;
use crate::feed::Feeder;

#[derive(Debug)]
pub(crate) struct SplittingPlanner {
    pub inner: Option<Arc<dyn QueryPlanner + Send + Sync>>,
    pub tasks: usize,
    pub feeder: Feeder,
}

#[async_trait]
impl QueryPlanner for SplittingPlanner {
    async fn create_physical_plan(
        &self,
        query: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Plan> {
        let plan = self.whole(query, session).await?;
        match (query, plan.downcast_ref()) {
            (LogicalPlan::Explain(query), Some(plan)) => self.explain(query, plan, session).await,
            _ => self.split(plan, session).await,
        }
    }
}

impl SplittingPlanner {
    async fn whole(&self, query: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        match &self.inner {
            Some(inner) => inner.create_physical_plan(query, session).await,
            None => DefaultPhysicalPlanner::default().create_physical_plan(query, session).await,
        }
    }

    async fn split(&self, plan: Plan, session: &dyn Session) -> Result<Plan> {
        if Feeder::is_needed(&plan)? {
            return self.feeder.plan(plan);
        } else if self.tasks == 1 {
            // With one task in each stage, no exchange would be left.
            return Ok(plan);
        }
        let mut joins = Vec::new();
        let context = session.task_ctx();
        Arc::clone(&plan).transform_up(|node| {
            joins.push(Binary::of(&node));
            Ok(Transformed::no(node))
        })?;
        let sample = async |binary: Option<Binary>| -> Option<Samples> {
            let (values, inputs) =
                binary.and_then(|one| Some((one.to_sample()?, one.join.inputs)))?;
            let [left, right] = [0, 1].map(|i| InputSample::of(&inputs[i], &values[i], &context));
            Some(join(left, right).await.into())
        };
        let mut pending = Vec::new();
        for binary in joins {
            pending.push(sample(binary));
        }
        // The second walk visits the nodes in the same order.
        let mut samples = join_all(pending).await.into_iter();
        let splitter = Splitter { tasks: self.tasks, config: session.config_options() };
        plan.transform_up(|node| {
            splitter.split(node, &samples.next().flatten().unwrap_or_default())
        })
        .data()
    }

    /// `explained`, with the split plan in place of the whole one.
    async fn explain(
        &self,
        query: &Explain,
        explained: &ExplainExec,
        session: &dyn Session,
    ) -> Result<Plan> {
        let mut texts = explained.stringified_plans().to_vec();
        for text in texts.iter_mut().filter(|text| text.plan_type == PlanType::FinalPhysicalPlan) {
            let plan = self.split(self.whole(&query.plan, session).await?, session).await?;
            let options = &session.config_options().explain;
            let plan = displayable(plan.as_ref())
                .set_show_statistics(options.show_statistics)
                .set_show_schema(options.show_schema);
            let new = match query.explain_format {
                ExplainFormat::Tree => plan.tree_render().to_string(),
                _ => plan.indent(query.verbose).to_string(),
            };
            *text = StringifiedPlan::new(PlanType::FinalPhysicalPlan, new);
        }
        Ok(Arc::new(ExplainExec::new(Arc::clone(query.schema.inner()), texts, query.verbose)))
    }
}
