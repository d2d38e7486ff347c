//! The tasks of a round: build a table of its right rows, or split it, and probe with its left rows.

use std::sync::Arc;

use super::Shared;
use super::partition::{Afterwards, Round, Terms};
use super::piece::{Piece, bytes_of, load, may_stay, rows_of, store_again, table_bytes, take_last};
use super::split::Split;
use super::table::AsofTable;
use crate::error::Result;
use crate::output::Output;
use crate::side::{Both, Side};

/// A table that serves one round is no larger than this, so that all workers get some to sort.
const ROUND_ROWS: usize = 1 << 21;
/// No table is larger than this, so that its row numbers and its offsets fit into 32 bits.
const TABLE_BYTES: usize = 1 << 30;
/// A table may take this many morsels of the workspace.
const WORKSPACE_MORSELS: usize = 3;

pub(super) enum Task {
    Build(Round),
    Split(Box<Split>),
    Probe(Arc<AsofTable>, Vec<Piece>, Terms),
}

/// What a task leaves behind.
#[derive(Default)]
pub(super) struct Outcome {
    pub tasks: Vec<Task>,
    /// Rows for a later round.
    pub pieces: Both<Vec<Piece>>,
    pub table: Option<Arc<AsofTable>>,
}

impl Task {
    pub fn terms(&self) -> Terms {
        match self {
            Self::Build(round) => round.terms,
            Self::Split(split) => split.round.terms,
            Self::Probe(_, _, terms) => *terms,
        }
    }

    /// Tasks that look up `left` in `table`, half a morsel each.
    pub fn probes(
        shared: &Shared,
        table: &Arc<AsofTable>,
        mut left: Vec<Piece>,
        terms: Terms,
    ) -> Vec<Self> {
        let next = || {
            let pieces = take_last(&mut left, shared.context.morsel_bytes / 2, 1);
            (!pieces.is_empty()).then(|| Self::Probe(Arc::clone(table), pieces, terms))
        };
        std::iter::from_fn(next).collect()
    }

    pub fn run(self, shared: &Shared, out: &mut Output) -> Result<Outcome> {
        let mut outcome = Outcome::default();
        match self {
            Self::Build(round) => return build(shared, round),
            Self::Split(mut split) => match split.step(shared)? {
                Some(rounds) => outcome.tasks.extend(rounds.into_iter().map(Self::Build)),
                None => outcome.tasks.push(Self::Split(split)),
            },
            Self::Probe(table, pieces, terms) => {
                let rows = load(&pieces)?;
                drop(pieces);
                let waiting = table.probe(&shared.rule, &rows, terms.watermark, out);
                outcome.pieces[Side::Left] =
                    store_again(&shared.context, Side::Left, &rows, waiting)?;
            }
        }
        Ok(outcome)
    }
}

fn build(shared: &Shared, round: Round) -> Result<Outcome> {
    let context = &shared.context;
    let terms = round.terms;
    let mut outcome = Outcome::default();
    if round.pieces[Side::Left].is_empty() && !matches!(terms.afterwards, Afterwards::Prune(_)) {
        return Ok(outcome);
    }
    let right = &round.pieces[Side::Right];
    let rows = rows_of(right);
    let bytes = table_bytes(right);
    let keeps = terms.afterwards == Afterwards::KeepTable;
    let workspace = WORKSPACE_MORSELS * context.morsel_bytes;
    let is_too_large = bytes_of(right) > TABLE_BYTES || (rows > ROUND_ROWS && !keeps);
    let mut reservation = match !is_too_large && (keeps || bytes > workspace) {
        true => context.budget.try_reserve(bytes),
        false => None,
    };
    if reservation.is_none() && bytes > workspace {
        // A few huge rows, or rows whose keys all collide, are not made fewer by a split.
        if right.len() > 1 && rows > 8 && round.futile_splits < 3 {
            let room = workspace.max(context.budget.limit() / 8 / context.workers);
            let ways = (2 * bytes.div_ceil(room)).max(4 * rows / ROUND_ROWS).min(shared.fan_out);
            outcome.tasks.push(Task::Split(Box::new(Split::new(shared, round, ways.max(2)))));
            return Ok(outcome);
        }
        reservation.insert(context.budget.reservation()).resize(bytes - workspace);
    }

    let Both([left, right]) = round.pieces;
    let rows = match &right[..] {
        [] => shared.no_rows.clone(),
        // One piece is loaded without a copy, and would keep its neighbours in memory.
        [_] if keeps => load(&right)?.compact()?,
        _ => load(&right)?,
    };
    drop(right);
    let table = Arc::new(AsofTable::new(shared, rows, reservation)?);
    if let Afterwards::Prune(floor) = terms.afterwards {
        let needed = table.needed(&shared.rule, floor);
        outcome.pieces[Side::Right] = store_again(context, Side::Right, &table.rows, needed)?;
    }
    outcome.tasks = Task::probes(shared, &table, left, terms);
    outcome.table = (keeps && table.is_reserved() && may_stay(context, 0)).then_some(table);
    Ok(outcome)
}
