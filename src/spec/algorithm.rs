//! The algorithms by name.

use std::fmt;
use std::str::FromStr;

use crate::error::Error;

macro_rules! algorithms {
    ($($(#[$attribute:meta])* $variant:ident = $name:literal,)*) => {
        /// How a join is carried out. All algorithms return the same rows; they differ in when.
        ///
        /// ```
        /// use earlyjoin::Algorithm;
        ///
        /// assert_eq!("progressive-hash".parse::<Algorithm>()?, Algorithm::ProgressiveHash);
        /// # Ok::<(), earlyjoin::Error>(())
        /// ```
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Algorithm {
            $($(#[$attribute])* $variant,)*
        }

        impl Algorithm {
            /// Every algorithm.
            pub const ALL: &[Algorithm] = &[$(Self::$variant,)*];

            /// The name that [`FromStr`] accepts.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

algorithms! {
    /// Radix partitions joined in growing rounds, on all cores. Returns every match in a stall.
    #[default]
    ProgressiveHash = "progressive-hash",
    /// Sorted runs joined in growing rounds, on all cores. Returns every match in a stall.
    ProgressiveSweep = "progressive-sweep",
    /// Insert and probe on arrival, all in memory. It fails when the budget is full.
    SymmetricHash = "symmetric-hash",
    /// The double pipelined hash join: symmetric in memory, with overflow joined at the end.
    Dphj = "dphj",
    /// Symmetric in memory, and disk against memory in stalls.
    XJoin = "xjoin",
    /// Symmetric in memory, and a merge join of flushed runs in stalls.
    HashMerge = "hash-merge",
    /// The rate-based progressive join: statistics choose flushes and the work in stalls.
    Rpj = "rpj",
    /// Partitions both inputs to disk before the first row.
    Grace = "grace",
    /// Reads one input first, and keeps as much of it in memory as fits.
    HybridHash = "hybrid-hash",
    /// Sorts both inputs before the first row. An inner equi-join comes out in key order.
    SortMerge = "sort-merge",
    /// The progressive merge join: joins each pair of runs as it is made.
    Pmj = "pmj",
    /// The progressive mergesort join: joins a sample that keeps doubling.
    Pmsj = "pmsj",
    /// Keeps the values that give rows in memory, and joins flushed blocks in stalls.
    Diner = "diner",
    /// Tests every pair of rows, in a square of blocks that widens as they arrive. It needs no keys.
    BlockNestedLoop = "block-nested-loop",
    /// For a [`MultiJoin`](crate::MultiJoin): a fixed probe order, and flushes of like keys together.
    Mjoin = "mjoin",
    /// For a [`MultiJoin`](crate::MultiJoin): probe order and flushes follow what it measures.
    Miner = "miner",
    /// For `earlyjoin-datafusion`: looks keys up in the index of a Parquet table.
    IndexNestedLoop = "index-nested-loop",
    /// For `earlyjoin-datafusion`: two sorted Parquet tables skip ahead through their indexes.
    ZigZag = "zig-zag",
}

impl Algorithm {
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

    /// Whether it runs on more than one thread.
    pub(crate) fn is_parallel(self) -> bool {
        matches!(self, Self::ProgressiveHash | Self::ProgressiveSweep)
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
