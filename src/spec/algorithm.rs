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
