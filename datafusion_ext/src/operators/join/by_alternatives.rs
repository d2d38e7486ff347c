//! Describes a join by alternatives to the core, and starts it.

use std::sync::Arc;

use datafusion::common::internal_datafusion_err;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_expr::expressions::CaseExpr;
use earlyjoin::{Algorithm, Alternative, Side};
use futures::FutureExt;
use futures::future::lazy;

use super::alternatives::{Alternatives, Term};
use super::builder::{core_builder, cores};
use super::filter::{core_residual, narrowed};
use super::keys::KeyedInput;
use super::spec::JoinSpec;
use crate::Expr;
use crate::host::launch::Start;
use crate::host::metrics::RunMetrics;
use crate::host::pacing::paced;
use crate::host::pool::PoolShare;
use crate::host::stream::{core_input, core_output, execute_partitions, from_core};

/// Prepares to run `join`, if it is one by alternatives.
pub(super) fn start(
    join: &JoinSpec,
    partitions: usize,
    metrics: &RunMetrics,
    context: &Arc<TaskContext>,
) -> Option<Result<Start>> {
    join.by_alternatives.then(|| prepare(join, partitions, metrics, context))
}

fn prepare(
    join: &JoinSpec,
    partitions: usize,
    metrics: &RunMetrics,
    context: &Arc<TaskContext>,
) -> Result<Start> {
    let (Alternatives { terms, shared }, filter) = (Alternatives::of(join)
        .zip(join.filter.as_ref()))
    .ok_or_else(|| internal_datafusion_err!("a join has lost its alternatives"))?;
    join.key_sources.iter().for_each(|source| source.published.close());

    let mut keyed = KeyedInput::both(join)?;
    let mut alternatives = Vec::new();
    for term in terms {
        let mut alternative = keys_and_flags(&term, &mut keyed)?;
        if let Some(ranges) = term.ranges {
            alternative = alternative.condition(ranges);
        }
        if let Some(residual) = term.residual {
            alternative = alternative.residual(core_residual(&narrowed(filter, residual)?));
        }
        alternatives.push(alternative);
    }
    let shared = shared.map(|shared| narrowed(filter, shared)).transpose()?;
    let whole = JoinSpec { filter: shared, ..join.clone() };
    let mut builder = core_builder(&whole, &keyed, Algorithm::ProgressiveHash, context)
        .threads(partitions.min(cores()))
        .memory_pool(PoolShare::register(context.memory_pool(), partitions));
    for (side, rows) in Side::BOTH.into_iter().zip(join.expected_rows) {
        builder = rows.into_iter().fold(builder, |builder, rows| builder.expected_rows(side, rows));
    }
    let core = builder.build_any_of(alternatives).map_err(from_core)?;
    metrics.add(core.metrics());

    let streams = |side: Side| -> Result<Vec<_>> {
        let all = paced(join.input(side), execute_partitions(join.input(side), context)?);
        Ok(all.into_iter().map(|batches| core_input(keyed[side as usize].adapt(batches))).collect())
    };
    let (left, right) = (streams(Side::Left)?, streams(Side::Right)?);
    Ok(lazy(move |_| {
        let outputs = core.stream_partitions(left, right, partitions).map_err(from_core)?;
        Ok(outputs.into_iter().map(core_output).collect())
    })
    .boxed())
}

/// Has `keyed` compute the keys and the flags of `term`.
fn keys_and_flags(term: &Term, keyed: &mut [KeyedInput; 2]) -> Result<Alternative> {
    let mut alternative = Alternative::new();
    for (side, flag) in Side::BOTH.into_iter().zip(&term.flags) {
        if let Some(flag) = flag {
            alternative = alternative.flagged(side, keyed[side as usize].column_for(flag)?);
        }
    }
    // In `kind = 'number' AND CAST(text AS INT) = id`, the key has a value only where flagged.
    let mut column = |input: usize, key: &Expr| match &term.flags[input] {
        Some(flag) if !key.children().is_empty() => {
            let branches = vec![(Arc::clone(flag), Arc::clone(key))];
            keyed[input].column_for(&(Arc::new(CaseExpr::try_new(None, branches, None)?) as Expr))
        }
        _ => keyed[input].column_for(key),
    };
    for ((left, right), null_safe) in &term.keys {
        let (left, right) = (column(0, left)?, column(1, right)?);
        alternative = match null_safe {
            true => alternative.on_null_safe(left, right),
            false => alternative.on(left, right),
        };
    }
    Ok(alternative)
}
