//! The algorithms by name.

use std::fmt;
use std::str::FromStr;

use strum::{IntoStaticStr, VariantArray};

use crate::error::Error;

/// How a join is carried out. All algorithms return the same rows; they differ in when.
///
/// ```
/// use earlyjoin::Algorithm;
///
/// assert_eq!("progressive-hash".parse::<Algorithm>()?, Algorithm::ProgressiveHash);
/// # Ok::<(), earlyjoin::Error>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum Algorithm {
    /// Radix partitions joined in growing rounds, on all cores. Returns every match in a stall.
    #[default]
    ProgressiveHash,
    /// Sorted runs joined in growing rounds, on all cores. Returns every match in a stall.
    ProgressiveSweep,
    /// Insert and probe on arrival, all in memory. It fails when the budget is full.
    SymmetricHash,
    /// The double pipelined hash join: symmetric in memory, with overflow joined at the end.
    Dphj,
    /// Symmetric in memory, and disk against memory in stalls.
    #[strum(serialize = "xjoin")]
    XJoin,
    /// Symmetric in memory, and a merge join of flushed runs in stalls.
    HashMerge,
    /// The rate-based progressive join: statistics choose flushes and the work in stalls.
    Rpj,
    /// Partitions both inputs to disk before the first row.
    Grace,
    /// Reads one input first, and keeps as much of it in memory as fits.
    HybridHash,
    /// Sorts both inputs before the first row. An inner equi-join comes out in key order.
    SortMerge,
    /// The progressive merge join: joins each pair of runs as it is made.
    Pmj,
    /// The progressive mergesort join: joins a sample that keeps doubling.
    Pmsj,
    /// Keeps the values that give rows in memory, and joins flushed blocks in stalls.
    Diner,
    /// Tests every pair of rows, in a square of blocks that widens as they arrive. It needs no
    /// keys.
    BlockNestedLoop,
    /// For a [`MultiJoin`](crate::MultiJoin): a fixed probe order, and flushes of like keys
    /// together.
    Mjoin,
    /// For a [`MultiJoin`](crate::MultiJoin): probe order and flushes follow what it measures.
    Miner,
    /// Looks the keys of each batch up in an [`OrderedIndex`](crate::OrderedIndex).
    IndexNestedLoop,
    /// Two [`OrderedIndex`](crate::OrderedIndex)es skip ahead to each other's next key.
    ZigZag,
}

impl Algorithm {
    /// Every algorithm.
    pub const ALL: &[Algorithm] = Self::VARIANTS;

    /// The name that [`FromStr`] accepts.
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether it sweeps a [`Condition`](crate::condition::Condition). The others test conditions
    /// pair by pair.
    pub fn sorts(self) -> bool {
        matches!(
            self,
            Self::ProgressiveSweep | Self::SortMerge | Self::Pmj | Self::Pmsj | Self::Diner
        )
    }

    /// Whether a [`Join`](crate::Join) can run it. The others need a
    /// [`MultiJoin`](crate::MultiJoin) or an index.
    pub fn runs_in_join(self) -> bool {
        !matches!(self, Self::Mjoin | Self::Miner | Self::IndexNestedLoop | Self::ZigZag)
    }

    /// Whether its workers share one store of rows, so that any of them can take any batch.
    pub(crate) fn shares_rows(self) -> bool {
        matches!(self, Self::ProgressiveHash | Self::ProgressiveSweep | Self::BlockNestedLoop)
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Algorithm {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let wanted = name.trim().to_ascii_lowercase().replace('_', "-");
        Self::ALL.iter().copied().find(|algorithm| algorithm.name() == wanted).ok_or_else(|| {
            let names: Vec<_> = Self::ALL.iter().map(|algorithm| algorithm.name()).collect();
            Error::Invalid(format!("no algorithm is called '{name}'; use {}", names.join(", ")))
        })
    }
}
