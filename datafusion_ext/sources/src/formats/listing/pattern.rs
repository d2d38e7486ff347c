//! Decides, one name at a time, which files below a folder belong to a table. A local folder and a
//! listing of a bucket are both walked with it, and so follow the same rules.

use glob::Pattern;

use crate::error::{Error, ErrorKind, Result};

/// The parts of a glob after its last literal folder. A plain folder has none.
#[derive(Default)]
pub(super) struct Glob(Vec<Pattern>);

/// For a folder, the indices of the parts that its entries can match next. An index past the last
/// part says that the folder, or one above it, has matched the whole glob.
pub(super) type Positions = Vec<usize>;

/// Why a file is taken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Match {
    /// The user has named it, or a glob has.
    Named,
    /// It is in a folder that was named, and counts only if it is a table.
    InFolder,
}

pub(super) fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// Writers keep their own records under such names: `_SUCCESS`, `_temporary/`, `.part.crc`.
fn is_hidden(name: &str) -> bool {
    name.starts_with(['_', '.'])
}

impl Glob {
    /// The literal folder that `text` starts with, and the rest.
    pub fn split(text: &str) -> Result<(&str, Self)> {
        let wildcard = text.find(['*', '?', '[']).unwrap_or(text.len());
        let (folder, rest) = text.split_at(text[..wildcard].rfind('/').map_or(0, |at| at + 1));
        let parts = rest.split('/').filter(|part| !["", "."].contains(part)).map(Pattern::new);
        let parts = parts.collect::<Result<_, _>>();
        Ok((folder, Self(parts.map_err(|cause| Error::new(ErrorKind::Usage, cause))?)))
    }

    pub fn start(&self) -> Positions {
        self.with_skips(vec![0])
    }

    /// Adds the positions after each `**`, which may match no folder at all.
    fn with_skips(&self, mut positions: Positions) -> Positions {
        for (index, part) in self.0.iter().enumerate() {
            if part.as_str() == "**" && positions.contains(&index) {
                positions.push(index + 1);
            }
        }
        positions.sort_unstable();
        positions.dedup();
        positions
    }

    /// The positions inside the folder `name`. There are none if nothing in it can match.
    pub fn enter(&self, positions: &Positions, name: &str) -> Positions {
        // A partition column may be called `_day`.
        let hidden = is_hidden(name) && !(name.starts_with('_') && name.contains('='));
        let next = |&index: &usize| match self.0.get(index) {
            Some(part) if part.as_str() != "**" => {
                (part.matches(name) && (!hidden || is_hidden(part.as_str()))).then_some(index + 1)
            }
            _ => (!hidden).then_some(index),
        };
        self.with_skips(positions.iter().filter_map(next).collect())
    }

    /// Whether the file `name` is taken, in a folder with these `positions`.
    pub fn take(&self, positions: &Positions, name: &str) -> Option<Match> {
        let names_it = |part: &Pattern| {
            // `*.parquet` asks for `_a.parquet` too, but `*` does not ask for `_SUCCESS`.
            let asks_for_hidden = is_hidden(part.as_str())
                || (name.starts_with('_') && !part.as_str().ends_with('*'));
            part.as_str() != "**" && part.matches(name) && (!is_hidden(name) || asks_for_hidden)
        };
        if self.0.last().is_some_and(names_it) && positions.contains(&(self.0.len() - 1)) {
            return Some(Match::Named);
        }
        (positions.contains(&self.0.len()) && !is_hidden(name)).then_some(Match::InFolder)
    }
}
