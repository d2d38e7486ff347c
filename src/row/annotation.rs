//! Columns that an algorithm adds to the rows it stores, for its own bookkeeping.

/// The meaning of one added `UInt64` column. Added columns follow all others, in this order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Annotation {
    /// The time of the row, as a word that orders as times do.
    Time,
    /// The number of the bit that says whether the row has matched.
    RowId,
    /// The moment at which the row arrived.
    Arrival,
    /// The moment at which the row left memory.
    Departure,
    /// Rows of the two inputs with the same tag were joined before the current merge.
    RunTag,
}

/// The annotations that some rows have.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Annotations(u8);

impl Annotations {
    /// Adds `annotation`, which must come after all that are present.
    pub fn with(self, annotation: Annotation) -> Self {
        debug_assert_eq!(self.0 >> annotation as u8, 0, "{annotation:?} is added out of order");
        Self(self.0 | 1 << annotation as u8)
    }

    pub fn without(self, annotation: Annotation) -> Self {
        Self(self.0 & !(1 << annotation as u8))
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The position of `annotation` in rows of `columns` columns, if it is present.
    pub fn position(self, annotation: Annotation, columns: usize) -> Option<usize> {
        let from_here = self.0 >> annotation as u8;
        (from_here & 1 == 1).then(|| columns - from_here.count_ones() as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::Annotation::*;
    use super::*;

    #[test]
    fn annotations_take_the_last_columns_in_order() {
        let present = Annotations::default().with(RowId).with(Departure);
        let positions = [RowId, Arrival, Departure, RunTag].map(|one| present.position(one, 5));
        assert_eq!(positions, [Some(3), None, Some(4), None]);
        assert_eq!(present.without(Departure).position(RowId, 4), Some(3));
    }
}
