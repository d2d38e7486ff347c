//! The stored rows of one hash partition, and the decision when they are worth a round.

use std::sync::Arc;

use super::piece::{Piece, rows_of};
use super::rule::Direction;
use super::table::AsofTable;
use crate::join::shared::time::Leisure;
use crate::operator::END;
use crate::side::{Both, Side};

/// A worker without input starts a round of up to this many rows, however few of them are new.
const IDLE_ROWS: usize = 1 << 18;

#[derive(Default)]
pub(super) struct Partition {
    pieces: Both<Vec<Piece>>,
    /// All its right rows, once that input has ended, if they fit into memory.
    pub table: Option<Arc<AsofTable>>,
    /// The unfinished tasks of its round. The next round starts when there are none.
    pub tasks: usize,
    has_tried_table: bool,
    /// The watermarks of its last round.
    last_round: Both<i128>,
    /// When it was last found to be worth no round, unless it has changed since.
    declined: Option<(Both<i128>, Leisure)>,
}

/// Left rows, and all right rows that they can get as far as the watermark settles them.
pub(super) struct Round {
    pub pieces: Both<Vec<Piece>>,
    pub terms: Terms,
    /// How many splits above it have failed to make it smaller.
    pub futile_splits: u32,
}

/// What all tasks of a round share.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    pub partition: usize,
    /// The watermark of the right input.
    pub watermark: i128,
    pub afterwards: Afterwards,
}

/// What becomes of the right rows of a round.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Afterwards {
    /// Nothing. The partition still has them, or no left row will come.
    Nothing,
    /// Those that are needed at this floor go back to the partition.
    Prune(i128),
    /// Their table takes the place of the partition's pieces, if it fits.
    KeepTable,
}

impl Partition {
    pub fn add(&mut self, side: Side, pieces: impl IntoIterator<Item = Piece>) {
        self.pieces[side].extend(pieces);
        self.declined = None;
    }

    pub fn pieces(&self, side: Side) -> &[Piece] {
        &self.pieces[side]
    }

    pub fn take(&mut self, side: Side) -> Vec<Piece> {
        std::mem::take(&mut self.pieces[side])
    }

    /// The next round of partition `number`, if one is due.
    pub fn next_round(
        &mut self,
        number: usize,
        direction: Direction,
        watermarks: Both<i128>,
        leisure: Leisure,
    ) -> Option<Round> {
        if self.declined.is_some_and(|(then, most)| then == watermarks && leisure <= most) {
            return None;
        }
        self.declined = Some((watermarks, leisure));
        let Both([left, right]) = watermarks;
        let floor = left.min(right);
        let may_settle = |piece: &Piece| piece.period.first <= right;
        let lefts = || self.pieces[Side::Left].iter().filter(|piece| may_settle(piece));
        let last_left = lefts().map(|piece| piece.period.last).max();
        let tries_table = right == END
            && left < END
            && last_left.is_some()
            && !self.has_tried_table
            && !self.pieces[Side::Right].iter().any(Piece::is_on_disk);

        let cut = match (direction, last_left) {
            _ if tries_table => END,
            (_, None) => floor,
            (Direction::Backward, Some(last)) => floor.max(last + 1).min(right),
            _ => right,
        };
        let is_needed = |piece: &Piece| piece.period.first < cut;
        let rights = || self.pieces[Side::Right].iter().filter(|piece| is_needed(piece));
        let prunes = rights().any(|piece| piece.period.first < floor);
        let has_changed = watermarks != self.last_round || lefts().any(|piece| piece.is_new);
        if !has_changed || (last_left.is_none() && !prunes) {
            return None;
        }

        // A round costs as much as all its rows, so under load enough of them must be new.
        let all = rows_of(lefts().chain(rights()));
        let growing = rights().filter(|_| right < END);
        let new = rows_of(lefts().chain(growing).filter(|piece| piece.is_new));
        let reads_disk = lefts().chain(rights()).any(Piece::is_on_disk);
        let is_due = match leisure {
            _ if floor == END || tries_table => true,
            Leisure::Stalled => true,
            Leisure::Idle if !reads_disk && all <= IDLE_ROWS => true,
            _ if reads_disk && right == END => new >= 4 * (all - new),
            _ => 2 * new >= all - new,
        };
        if !is_due {
            return None;
        }

        let afterwards = match floor {
            _ if tries_table => Afterwards::KeepTable,
            ..END if prunes => Afterwards::Prune(floor),
            _ => Afterwards::Nothing,
        };
        let [lefts, rights] = &mut self.pieces.0;
        let lefts = lefts.extract_if(.., |piece| may_settle(piece)).collect();
        let rights = if floor == END || matches!(afterwards, Afterwards::Prune(_)) {
            rights.extract_if(.., |piece| is_needed(piece)).collect()
        } else {
            let age = |piece: &mut Piece| {
                piece.is_new = false;
                piece.clone()
            };
            rights.iter_mut().filter(|piece| is_needed(piece)).map(age).collect()
        };
        self.has_tried_table |= tries_table;
        self.last_round = watermarks;
        self.declined = None;
        let terms = Terms { partition: number, watermark: right, afterwards };
        Some(Round { pieces: Both([lefts, rights]), terms, futile_splits: 0 })
    }
}
