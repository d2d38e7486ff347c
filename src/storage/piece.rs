//! References to stored rows that read alike, whether the rows are in memory or on disk.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use super::disk::Block;
use super::memory::{Budget, Reservation};
use crate::error::Result;
use crate::kernel::rows::Rows;

/// Rows in memory, with the reservation that pays for them until the last reader lets go.
pub(crate) struct Held {
    pub rows: Rows,
    /// Unset while the rows live in a worker's workspace or under another reservation.
    reservation: OnceLock<Reservation>,
}

impl Held {
    pub fn new(rows: Rows) -> Arc<Self> {
        Arc::new(Self { rows, reservation: OnceLock::new() })
    }

    pub fn is_funded(&self) -> bool {
        self.reservation.get().is_some()
    }

    /// Some of these `rows`, which take `bytes`, under the same reservation. No one else reads them.
    pub fn narrow(self: Arc<Self>, rows: Rows, bytes: usize) -> Arc<Self> {
        let mut reservation = Arc::into_inner(self).map(|old| old.reservation).unwrap_or_default();
        if let Some(reservation) = reservation.get_mut() {
            reservation.resize(bytes);
        }
        Arc::new(Self { rows, reservation })
    }

    /// Reserves `bytes` for the rows unless that is done, and says whether they are paid for.
    pub fn try_fund(&self, budget: &Arc<Budget>, bytes: usize) -> bool {
        self.is_funded()
            || budget
                .try_reserve(bytes)
                .is_some_and(|reservation| self.reservation.set(reservation).is_ok())
    }
}

/// Consecutive rows of one block, in memory or on disk.
#[derive(Clone)]
pub(crate) enum Piece {
    Memory(Arc<Held>, Range<usize>),
    Disk(Block, Range<usize>),
}

impl From<Block> for Piece {
    fn from(block: Block) -> Self {
        let rows = 0..block.len();
        Self::Disk(block, rows)
    }
}

impl From<Arc<Held>> for Piece {
    fn from(held: Arc<Held>) -> Self {
        let rows = 0..held.rows.len();
        Self::Memory(held, rows)
    }
}

impl Piece {
    pub fn len(&self) -> usize {
        let (Self::Memory(_, range) | Self::Disk(_, range)) = self;
        range.len()
    }

    /// The memory that loading the piece takes.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Memory(held, range) => held.rows.range_bytes(range.clone()),
            Self::Disk(block, _) => block.bytes(),
        }
    }

    /// The same rows in memory.
    pub fn fetch(&self) -> Result<Self> {
        Ok(match self {
            Self::Memory(..) => self.clone(),
            Self::Disk(block, range) => Self::Memory(Held::new(block.read()?), range.clone()),
        })
    }

    /// One or more pieces as one set of rows.
    pub fn load(pieces: &[Self]) -> Result<Rows> {
        let blocks = pieces.iter().filter_map(|piece| match piece {
            Self::Disk(block, _) => Some(block.read()),
            Self::Memory(..) => None,
        });
        let read: Vec<Rows> = blocks.collect::<Result<_>>()?;
        let mut reads = 0;
        let parts = pieces.iter().map(|piece| match piece {
            Self::Memory(held, range) => (&held.rows, range.clone()),
            Self::Disk(_, range) => {
                reads += 1;
                (&read[reads - 1], range.clone())
            }
        });
        Rows::concat_ranges(&parts.collect::<Vec<_>>())
    }
}

/// A list of pieces, none of them empty, with running totals.
#[derive(Clone, Default)]
pub(crate) struct Pile {
    pieces: Vec<Piece>,
    /// The rows and bytes up to the end of each piece.
    ends: Vec<(usize, usize)>,
}

impl Pile {
    pub fn push(&mut self, piece: impl Into<Piece>) {
        let piece = piece.into();
        if piece.len() > 0 {
            self.ends.push((self.rows() + piece.len(), self.bytes() + piece.bytes()));
            self.pieces.push(piece);
        }
    }

    pub fn append(&mut self, other: Self) {
        let (rows, bytes) = self.before(self.pieces.len());
        self.ends.extend(other.ends.iter().map(|end| (rows + end.0, bytes + end.1)));
        self.pieces.extend(other.pieces);
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.pieces
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty()
    }

    pub fn rows(&self) -> usize {
        self.before(self.pieces.len()).0
    }

    pub fn bytes(&self) -> usize {
        self.before(self.pieces.len()).1
    }

    /// The rows and bytes of the pieces before the one at `index`.
    pub fn before(&self, index: usize) -> (usize, usize) {
        index.checked_sub(1).map_or((0, 0), |last| self.ends[last])
    }

    /// The end of the longest run from `pieces.start` whose rows and bytes `fit`: one piece at least.
    pub fn run_end(&self, pieces: Range<usize>, fit: impl Fn(usize, usize) -> bool) -> usize {
        let (rows, bytes) = self.before(pieces.start);
        let fitting =
            self.ends[pieces.clone()].partition_point(|end| fit(end.0 - rows, end.1 - bytes));
        pieces.start + fitting.max(1)
    }
}

impl<P: Into<Piece>> FromIterator<P> for Pile {
    fn from_iter<I: IntoIterator<Item = P>>(pieces: I) -> Self {
        let mut pile = Self::default();
        pieces.into_iter().for_each(|piece| pile.push(piece));
        pile
    }
}
