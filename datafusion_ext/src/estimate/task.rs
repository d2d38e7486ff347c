//! Plans an estimate with DataFusion, and feeds blocks of the join's inputs to the core's estimator.

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, plan_err};
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_expr::projection::{ProjectionExprs, Projector};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use earlyjoin::{Algorithm, Estimator, Side, Step};
use futures::future::{Either, select};
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use futures_timer::Delay;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tokio::sync::watch::Sender;

use super::blocks::Block;
use super::query::{Query, unsupported};
use super::select::Select;
use super::{RunningEstimateBuilder, ShuffledTable, Update, blocks};
use crate::Plan;
use crate::host::pool::PoolShare;
use crate::host::stream::{from_core, to_core};
use crate::operators::join::builder::core_builder;
use crate::operators::join::keys::KeyedInput;
use crate::operators::join::spec::JoinSpec;
use crate::options::{Choice, EarlyJoinOptions};
use crate::scan::pipeline::Pipeline;

/// A source counts as stalled after this long without a block.
const STALL_AFTER: Duration = Duration::from_millis(250);
const YIELD_EVERY: Duration = Duration::from_millis(1);

pub(super) struct EstimateTask {
    estimator: Estimator,
    select: Select,
    /// `None` once an input has ended.
    inputs: [Option<BoxStream<'static, Result<Block>>>; 2],
    keyed: [KeyedInput; 2],
    within: Option<f64>,
}

/// The join in a plan, and the projections above it from the bottom up.
fn take_apart(plan: &Plan) -> Result<(JoinSpec, Vec<Projector>)> {
    let pipeline = Pipeline::of(plan);
    if pipeline.source.is::<EmptyExec>() {
        // The optimizer has seen that there are no rows.
        let inputs =
            [plan.schema(), plan.schema()].map(|schema| Arc::new(EmptyExec::new(schema)) as Plan);
        let projection = Some((0..plan.schema().fields().len()).collect());
        return Ok((JoinSpec { projection, ..JoinSpec::cross(inputs) }, Vec::new()));
    }
    let projector = |step: &Plan| match step.downcast_ref::<ProjectionExec>() {
        Some(step) => ProjectionExprs::from(step.expr()).make_projector(&step.input().schema()),
        None => Err(unsupported("a filter that is no part of the join condition")),
    };
    let projectors = pipeline.steps().iter().rev().map(projector).collect::<Result<_>>()?;
    let join = JoinSpec::of(&pipeline.source).filter(|join| join.join_type == JoinType::Inner);
    Ok((join.ok_or_else(|| unsupported("this join"))?, projectors))
}

/// For each input of the join in `plan`, the tables that it reads.
fn tables(plan: &LogicalPlan) -> Result<Vec<Vec<String>>> {
    let mut all = Vec::new();
    plan.apply(|node| {
        if !matches!(node, LogicalPlan::Join(_)) {
            return Ok(TreeNodeRecursion::Continue);
        }
        for input in node.inputs() {
            let mut names = Vec::new();
            input.apply(|node| {
                if let LogicalPlan::TableScan(scan) = node {
                    names.push(scan.table_name.table().to_lowercase());
                }
                Ok(TreeNodeRecursion::Continue)
            })?;
            all.push(names);
        }
        Ok(TreeNodeRecursion::Stop)
    })?;
    Ok(all)
}

impl EstimateTask {
    pub async fn new(settings: RunningEstimateBuilder) -> Result<Self> {
        let (mut state, logical) = settings.frame.into_parts();
        let query = Query::of(&logical)?;
        let tables = tables(&query.rows)?;
        if let Some(ShuffledTable { name, .. }) = settings
            .shuffled
            .iter()
            .find(|table| !tables.concat().contains(&table.name.to_lowercase()))
        {
            return plan_err!(
                "the table '{name}' is declared shuffled, but the query does not read it"
            );
        }
        // The plan must have one partition, keep its inputs in the order of the query, and read
        // every block in full.
        let options = state.config_mut().options_mut();
        options.execution.target_partitions = 1;
        options
            .extensions
            .insert(EarlyJoinOptions { algorithm: Choice::Stock, ..EarlyJoinOptions::default() });
        options.set("datafusion.optimizer.enable_dynamic_filter_pushdown", "false")?;
        options.optimizer.join_reordering = false;
        options.optimizer.prefer_hash_join = true;

        let plan = state.create_physical_plan(&query.rows).await?;
        let context = state.task_ctx();
        let (join, projectors) = take_apart(&plan)?;

        let algorithm = match &join.ranges {
            Some(ranges) if join.on.is_empty() || ranges.is_bounded() => {
                Algorithm::ProgressiveSweep
            }
            _ if join.on.is_empty() => Algorithm::BlockNestedLoop,
            _ => Algorithm::ProgressiveHash,
        };
        let mut rng = settings.seed.map_or_else(StdRng::from_os_rng, StdRng::seed_from_u64);
        let blocks = [
            blocks::open(&join.inputs[0], &mut rng, &context).await?,
            blocks::open(&join.inputs[1], &mut rng, &context).await?,
        ];
        let keyed = KeyedInput::both(&join)?;
        let mut core = core_builder(&join, &keyed, algorithm, &context)
            .threads(1)
            .memory_pool(PoolShare::register(context.memory_pool(), 1));
        for (side, rows) in Side::BOTH
            .into_iter()
            .filter_map(|side| Some((side, blocks[side as usize].shuffled_rows?)))
        {
            core = core.expected_rows(side, rows);
        }
        let compute = move |batch: RecordBatch| {
            projectors
                .iter()
                .try_fold(batch, |batch, projector| projector.project_batch(&batch))
                .map_err(to_core)
        };
        // See `formula` for why. The estimator refuses a confidence that is out of range.
        let confidence = match settings.confidence {
            whole if whole > 0.0 && query.most_combined > 1 => {
                1.0 - (1.0 - whole) / query.most_combined as f64
            }
            wrong => wrong,
        };
        let mut builder = Estimator::builder(core.build().map_err(from_core)?)
            .map(plan.schema(), compute)
            .group_by(0..query.groups)
            .confidence(confidence);
        builder = query
            .aggregates
            .into_iter()
            .fold(builder, |builder, aggregate| builder.aggregate(aggregate));
        for side in Side::BOTH {
            let is_a_scan = Pipeline::of(&join.inputs[side as usize]).source.children().is_empty();
            let declared = settings
                .shuffled
                .iter()
                .find(|table| is_a_scan && tables[side as usize] == [table.name.to_lowercase()]);
            if let Some(rows) =
                blocks[side as usize].shuffled_rows.map(Some).or(declared.map(|table| table.rows))
            {
                builder = rows
                    .into_iter()
                    .fold(builder.shuffled(side), |builder, rows| builder.total_rows(side, rows));
            }
        }
        let estimator = builder.build().map_err(from_core)?;
        Ok(Self {
            select: Select::new(&query.outputs, &estimator.schema(), query.groups, &state)?,
            estimator,
            inputs: blocks.map(|blocks| Some(blocks.stream)),
            keyed,
            within: settings.within,
        })
    }

    pub async fn report_to(mut self, watchers: &Sender<Option<Update>>) -> Result<()> {
        let mut yielded = Instant::now();
        let mut stalled = false;
        loop {
            match self.estimator.step().map_err(from_core)? {
                Step::Output(estimates) => {
                    let estimates = self.select.apply(estimates)?;
                    let is_last = estimates.exact
                        || self.within.is_some_and(|share| estimates.is_within(share));
                    let update = Some(Update { estimates: Ok(Arc::new(estimates)), is_last });
                    if is_last {
                        // Memory and spill files are released before a watcher sees the end.
                        drop(self);
                        watchers.send_replace(update);
                        return Ok(());
                    }
                    watchers.send_replace(update);
                }
                Step::Input(side) => stalled = !self.feed(side, stalled).await?,
                _ => {}
            }
            if yielded.elapsed() > YIELD_EVERY {
                tokio::task::yield_now().await;
                yielded = Instant::now();
            }
        }
    }

    /// Waits for a block, and says whether it was one of the input that was `asked` for. The other
    /// is read only while that has stalled, so a seed gives the same estimates each time.
    async fn feed(&mut self, asked: Side, stalled: bool) -> Result<bool> {
        let [mut wanted, mut other] = self.inputs.each_mut().map(|input| {
            input.as_mut().map_or(std::future::pending().boxed(), |blocks| blocks.next().boxed())
        });
        if asked == Side::Right {
            std::mem::swap(&mut wanted, &mut other);
        }
        let wait_for_asked = Delay::new(if stalled { Duration::ZERO } else { STALL_AFTER });
        let other = async {
            wait_for_asked.await;
            select(other, Delay::new(STALL_AFTER)).await
        };
        let arrived = match select(wanted, other.boxed()).await {
            Either::Left((block, _)) => Some((asked, block)),
            Either::Right((Either::Left((block, _)), _)) => Some((asked.other(), block)),
            Either::Right((Either::Right(_), _)) => None,
        };
        let Some((side, block)) = arrived else {
            self.estimator.stall();
            return Ok(false);
        };
        match block.transpose()? {
            Some(Block { batches, source_rows }) => {
                let batches: Vec<_> = batches
                    .into_iter()
                    .map(|batch| self.keyed[side as usize].append(batch))
                    .collect::<Result<_>>()?;
                self.estimator.push_block(side, batches, source_rows).map_err(from_core)?;
            }
            None => {
                self.estimator.end(side);
                self.inputs[side as usize] = None;
            }
        }
        Ok(side == asked)
    }
}
