//! Starts a join of two inputs in the way that suits it, and gives a stream for each output partition.

use std::sync::Arc;

use datafusion::common::JoinSide;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use earlyjoin::{Algorithm, Side};
use futures::FutureExt;

use super::adaptive::merge::Candidate;
use super::early_scans::EarlyScans;
use super::filter::precomputed;
use super::input::Input;
use super::keys::KeyedInput;
use super::not_in::NullInList;
use super::run::JoinRun;
use super::spec::{JoinSpec, Wait};
use super::{EarlyJoinExec, adaptive, by_alternatives, lookup};
use crate::Expr;
use crate::host::launch::Start;
use crate::host::pool::PoolShare;
use crate::host::stream::{BatchStream, from_core};
use crate::operators::stalls::may_stall;

pub(super) fn prepare(
    exec: &EarlyJoinExec,
    join: &JoinSpec,
    context: &Arc<TaskContext>,
) -> Result<Start> {
    if let Some(start) = by_alternatives::start(join, exec.partitions, &exec.metrics, context) {
        return start;
    }
    join.key_sources.iter().try_for_each(|source| source.published.clear())?;
    let mut keyed = KeyedInput::both(join)?;
    let mut to_run = join.clone();
    if let Some(filter) = join.filter.as_ref().filter(|_| join.on.is_empty() && !join.has_ranges())
    {
        let append =
            |side, part: &Expr| keyed[usize::from(side == JoinSide::Right)].column_for(part);
        to_run.filter = Some(precomputed(filter, append)?);
    }
    let mut run = JoinRun {
        join: to_run,
        algorithm: exec.algorithm,
        partitions: exec.partitions,
        context: Arc::clone(context),
        keyed,
        metrics: exec.metrics.clone(),
        counters: None,
    };
    if exec.uses_index() {
        // This algorithm matches the rows that each lookup fetches.
        let pool = PoolShare::register(context.memory_pool(), run.partitions);
        let core = run.builder(Algorithm::ProgressiveHash).memory_pool(pool).build();
        let core = core.map_err(from_core)?;
        let bytes_read = &exec.metrics.table_bytes;
        run.count_in(core.metrics());
        return lookup::start(join, exec.algorithm, core, run.keyed, bytes_read, context);
    }
    let mut scans = EarlyScans::default();
    for input in join.inputs.iter().filter(|input| may_stall(input)) {
        scans.start(input, context)?;
    }
    let inputs = Side::BOTH.map(|side| Input::new(&run, side));
    if let Some(candidate) = Candidate::of(&run) {
        let start = async move {
            match candidate.plan(&run).await? {
                Some(merge) => merge.start(run),
                None => run.start(inputs).await,
            }
        };
        return Ok(start.boxed());
    }
    // A join that is sure to be progressive claims its share of the pool before any join starts.
    Ok(scans.held_by(match join.wait != Wait::Never || join.null_aware {
        true => run.start(inputs).boxed(),
        false => run.progressively(inputs)?,
    }))
}

impl JoinRun {
    async fn start(self, mut inputs: [Input; 2]) -> Result<Vec<BatchStream>> {
        let null_in_list = match self.join.null_aware {
            true => Some(NullInList::watch(&mut inputs).await?),
            false => None,
        };
        let outputs = match self.join.wait {
            Wait::Never => self.progressively(inputs)?.await?,
            _ => adaptive::start(self, inputs).await?,
        };
        let Some(null_in_list) = null_in_list else { return Ok(outputs) };
        Ok(outputs.into_iter().map(|batches| null_in_list.cut_short(batches)).collect())
    }
}
