//! What the cells of a column could be. Each chunk of a file takes its own census, and the results
//! are merged. A type stays possible only while it keeps every value.

use super::cell::Cell;
use super::dates::{DateFormat, Moment, Traits};
use super::numbers::{Numbers, is_non_finite, is_number, is_too_long};
use crate::error::Result;
use crate::formats::options::ReadOptions;

/// So many words show that a column is text, and not one of numbers with a stray cell.
const MANY_WORDS: u64 = 16;

/// The options that say what a cell means.
#[derive(Debug, Clone, Default)]
pub(crate) struct Rules {
    nulls: Vec<String>,
    pub(crate) date_formats: Vec<DateFormat>,
}

impl Rules {
    pub fn new(options: &ReadOptions) -> Result<Self> {
        let date_formats = options.date_formats.iter().map(|format| DateFormat::new(format));
        Ok(Self {
            nulls: options.nulls.clone(),
            date_formats: date_formats.collect::<Result<_>>()?,
        })
    }

    /// Whether the user has said that `text` is null in any column.
    #[inline(always)]
    pub(crate) fn is_null(&self, text: &str) -> bool {
        self.nulls.iter().any(|null| null == text.trim())
    }

    /// Whether `cell` is null in any column of CSV.
    #[inline(always)]
    pub(crate) fn is_nothing(&self, cell: Cell) -> bool {
        cell.is_empty() || (self.has_nulls() && self.is_null(cell.text()))
    }

    pub(crate) fn has_nulls(&self) -> bool {
        !self.nulls.is_empty()
    }
}

/// Whether `text` is a usual way to write nothing. In a column of text it is text: `NA` is Namibia.
#[inline]
pub(crate) fn is_usual_null(text: &str) -> bool {
    matches!(
        text,
        "NA" | "N/A"
            | "n/a"
            | "#N/A"
            | "#NA"
            | "<NA>"
            | "NULL"
            | "null"
            | "Null"
            | "(null)"
            | "\\N"
            | "None"
            | "NaT"
    )
}

pub(super) fn boolean(text: &str) -> Option<bool> {
    ["false", "true"]
        .iter()
        .position(|word| text.eq_ignore_ascii_case(word))
        .map(|index| index == 1)
}

/// Where a cell is: the index of its file, and its line. Line 0 is the name of a folder.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place {
    pub file: usize,
    pub line: u64,
}

/// A cell that a message can point to.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Example {
    pub place: Place,
    pub text: String,
}

impl Example {
    pub(crate) fn new(text: &str, place: Place) -> Self {
        Self { place, text: excerpt(text) }
    }
}

/// The start of `text`, in a form that cannot drive a terminal.
pub(crate) fn excerpt(text: &str) -> String {
    let shown = text.chars().take(60).map(|c| if c.is_control() { ' ' } else { c });
    shown.chain(text.chars().nth(60).map(|_| '…')).collect()
}

fn earlier(a: Option<Example>, b: Option<Example>) -> Option<Example> {
    a.into_iter().chain(b).min()
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Number,
    Boolean,
    Moment,
    Word,
}

impl Kind {
    pub fn of(text: &str, rules: &Rules) -> Self {
        if is_number(text) {
            Self::Number
        } else if boolean(text).is_some() {
            Self::Boolean
        } else if Moment::parse(text, &rules.date_formats).is_some() {
            Self::Moment
        } else {
            Self::Word
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Census {
    /// For each [`Kind`], how many cells are of it, and the first.
    counts: [u64; 4],
    firsts: [Option<Example>; 4],
    pub(crate) has_usual_null: bool,
    pub(crate) non_finite: Option<Example>,
    /// What the cells are as numbers with a decimal point, unless one is no such number.
    pub(crate) with_point: Option<Numbers>,
    pub(crate) with_comma: Option<Numbers>,
    pub(crate) are_booleans: bool,
    pub(crate) moments: Option<Traits>,
    /// The first number with a mark in it that a decimal comma allows.
    pub(crate) marked: Option<Example>,
    /// The first date that has two readings.
    pub(crate) doubtful_date: Option<Example>,
}

impl Default for Census {
    fn default() -> Self {
        Self {
            counts: [0; 4],
            firsts: Default::default(),
            has_usual_null: false,
            non_finite: None,
            with_point: Some(Numbers::default()),
            with_comma: Some(Numbers::default()),
            are_booleans: true,
            moments: Some(Traits::default()),
            marked: None,
            doubtful_date: None,
        }
    }
}

impl Census {
    #[inline(always)]
    pub fn see(&mut self, cell: Cell, place: Place, rules: &Rules) {
        match self.routine(cell, rules) {
            Some(kind) => self.counts[kind as usize] += 1,
            None if cell.is_empty() => {}
            None => self.examine(cell.text().trim(), place, rules),
        }
    }

    /// The kind of a cell that is like those before it, and so needs no closer look.
    #[inline(always)]
    fn routine(&mut self, cell: Cell, rules: &Rules) -> Option<Kind> {
        let has = |kind: Kind| self.counts[kind as usize] > 0;
        let point = self.with_point;
        let comma = self.with_comma;
        if has(Kind::Number) && self.moments.is_none() {
            let plain = cell.plain()?;
            let is_routine = match plain.mark {
                _ if !plain.fits_float() => {
                    point.is_some_and(|numbers| !numbers.fits_float())
                        && comma.is_none_or(|numbers| !numbers.fits_float())
                        && !rules.has_nulls()
                        && plain.integer().is_some()
                }
                None => true,
                Some(b'.') => comma.is_none() && point.is_none_or(Numbers::has_fraction),
                Some(_) => {
                    point.is_none()
                        && comma.is_some_and(Numbers::has_fraction)
                        && self.marked.is_some()
                        && !rules.has_nulls()
                }
            };
            return is_routine.then_some(Kind::Number);
        } else if point.is_some() || comma.is_some() || rules.has_nulls() {
            return None;
        }
        match self.moments {
            Some(so_far)
                if has(Kind::Moment) && !self.are_booleans && rules.date_formats.is_empty() =>
            {
                self.moments = Some(so_far.and(Moment::iso(cell.bytes())?.traits()));
                Some(Kind::Moment)
            }
            None if has(Kind::Boolean) && self.are_booleans => {
                boolean(cell.text()).map(|_| Kind::Boolean)
            }
            _ => None,
        }
    }

    fn examine(&mut self, text: &str, place: Place, rules: &Rules) {
        if text.is_empty() || self.is_plainly_text() || rules.is_null(text) {
            return;
        } else if is_usual_null(text) {
            self.has_usual_null = true;
            return;
        } else if is_non_finite(text) {
            self.non_finite.get_or_insert_with(|| Example::new(text, place));
            return;
        }
        let mut kind = None;
        for (so_far, mark) in [(&mut self.with_point, b'.'), (&mut self.with_comma, b',')] {
            *so_far = so_far.and_then(|so_far| Some(so_far.and(Numbers::read(text, mark)?)));
            kind = kind.or(so_far.map(|_| Kind::Number));
        }
        if self.marked.is_none() && self.with_comma.is_some() && text.contains(['.', ',']) {
            self.marked = Some(Example::new(text, place));
        }
        self.are_booleans = self.are_booleans && boolean(text).is_some();
        if let Some(so_far) = self.moments {
            let traits = Moment::parse(text, &rules.date_formats).map(Moment::traits);
            if self.doubtful_date.is_none() && traits.is_some_and(Traits::is_in_doubt) {
                self.doubtful_date = Some(Example::new(text, place));
            }
            self.moments = traits.map(|traits| so_far.and(traits));
            kind = kind.or(traits.map(|_| Kind::Moment));
        }
        kind = kind.or(self.are_booleans.then_some(Kind::Boolean));
        let kind = match kind.unwrap_or_else(|| Kind::of(text, rules)) {
            Kind::Number if text.len() > 18 && is_too_long(text) => Kind::Word,
            kind => kind,
        };
        self.count(kind, place, || text.into());
    }

    /// Counts a value that is no text, as JSON has them.
    pub(crate) fn see_typed(&mut self, kind: Kind, place: Place, text: impl FnOnce() -> String) {
        self.moments = None;
        self.count(kind, place, text);
    }

    fn count(&mut self, kind: Kind, place: Place, text: impl FnOnce() -> String) {
        self.counts[kind as usize] += 1;
        self.firsts[kind as usize].get_or_insert_with(|| Example::new(&text(), place));
    }

    pub(crate) fn merge(&mut self, other: Self) {
        for (kind, first) in other.firsts.into_iter().enumerate() {
            self.counts[kind] += other.counts[kind];
            self.firsts[kind] = earlier(self.firsts[kind].take(), first);
        }
        self.has_usual_null |= other.has_usual_null;
        self.non_finite = earlier(self.non_finite.take(), other.non_finite);
        self.with_point = self.with_point.zip(other.with_point).map(|(a, b)| a.and(b));
        self.with_comma = self.with_comma.zip(other.with_comma).map(|(a, b)| a.and(b));
        self.are_booleans &= other.are_booleans;
        self.moments = self.moments.zip(other.moments).map(|(a, b)| a.and(b));
        self.marked = earlier(self.marked.take(), other.marked);
        self.doubtful_date = earlier(self.doubtful_date.take(), other.doubtful_date);
    }

    /// Whether it has a cell that is not null in some spelling.
    pub(crate) fn has_values(&self) -> bool {
        self.counts != [0; 4]
    }

    pub(crate) fn is_blank(&self) -> bool {
        !self.has_values() && !self.has_usual_null && self.non_finite.is_none()
    }

    /// Whether it is text, whatever cells follow.
    pub(crate) fn is_text(&self) -> bool {
        self.with_point.is_none()
            && self.with_comma.is_none()
            && !self.are_booleans
            && self.moments.is_none()
    }

    fn is_plainly_text(&self) -> bool {
        let words = self.counts[Kind::Word as usize];
        words >= MANY_WORDS && 2 * words > self.counts.iter().sum() && self.is_text()
    }

    /// If at least half of the cells are numbers, Booleans or dates: the first that is not.
    pub(crate) fn stray(&self) -> Option<&Example> {
        let usual = (0..Kind::Word as usize).max_by_key(|&kind| self.counts[kind])?;
        let others = self.firsts.iter().enumerate().filter(|(kind, _)| *kind != usual);
        let non_finite = self.non_finite.as_ref().filter(|_| usual != Kind::Number as usize);
        let first = others.filter_map(|(_, first)| first.as_ref()).chain(non_finite).min();
        first.filter(|_| self.has_values() && 2 * self.counts[usual] >= self.counts.iter().sum())
    }
}
