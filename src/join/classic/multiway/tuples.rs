//! Partial results: rows of some of the inputs that meet every condition among those inputs.

use super::graph::{Graph, Hop, InputSet};
use crate::error::Result;
use crate::kernel::equal::retain_equal;
use crate::output::{BatchLimits, Chosen, Selection};
use crate::row::Rows;
use crate::side::{Both, Side};

pub(super) struct Tuples {
    /// For each bound input, its row in each tuple.
    pub inputs: Vec<Option<Chosen>>,
    pub bound: InputSet,
    pub len: usize,
}

impl Tuples {
    /// Tuple `i` has row `i` of each of `parts`, which belong to the inputs beside them.
    pub fn aligned(graph: &Graph, parts: impl IntoIterator<Item = (usize, Rows)>) -> Self {
        let mut tuples = Self { inputs: vec![None; graph.nodes.len()], bound: 0, len: 0 };
        for (input, rows) in parts {
            (tuples.bound, tuples.len) = (tuples.bound | 1 << input, rows.len());
            tuples.inputs[input] = Some((rows, (0..tuples.len as u32).collect()));
        }
        tuples
    }

    pub fn of(&self, input: usize) -> &Chosen {
        self.inputs[input].as_ref().expect("the input is bound")
    }

    /// For each tuple, the value in a `UInt64` column of one input.
    pub fn words(&self, input: usize, column: usize) -> impl Iterator<Item = u64> {
        let (rows, chosen) = self.of(input);
        let words = rows.words(column);
        chosen.iter().map(|&row| words[row as usize])
    }

    /// The tuples at `places`.
    pub fn pick(&self, places: &[u32]) -> Self {
        let pick = |(rows, chosen): &Chosen| {
            (rows.clone(), places.iter().map(|&place| chosen[place as usize]).collect())
        };
        let inputs = self.inputs.iter().map(|input| input.as_ref().map(pick)).collect();
        Self { inputs, bound: self.bound, len: places.len() }
    }

    pub fn retain(&mut self, keep: impl Iterator<Item = bool>) {
        let places: Vec<u32> =
            (0..).zip(keep).filter_map(|(place, keep)| keep.then_some(place)).collect();
        if places.len() < self.len {
            *self = self.pick(&places);
        }
    }

    /// Applies the conditions that came into reach when the inputs in `added` were bound. The
    /// normalised keys of the hop that was `taken` are equal already.
    pub fn check(
        &mut self,
        graph: &Graph,
        added: InputSet,
        taken: Option<Hop>,
        limits: BatchLimits,
    ) -> Result<()> {
        for &hop in &graph.hops {
            if taken.is_some_and(|taken| taken.to.input == hop.to.input)
                && self.bound >> hop.from.input & 1 == 1
            {
                self.check_equal(graph, hop, usize::from(taken == Some(hop)));
            }
        }
        for (reads, residual, projection) in &graph.residuals {
            if reads & added != 0 && reads & !self.bound == 0 {
                let passed =
                    projection.test(residual, Selection::new(self.inputs.clone()), limits)?;
                self.retain(passed.iter());
            }
        }
        Ok(())
    }

    fn check_equal(&mut self, graph: &Graph, hop: Hop, skip: usize) {
        let columns = graph.key(hop.from).stored.clone().zip(graph.key(hop.to).stored.clone());
        for (from, to) in columns.skip(skip) {
            let ((a, a_chosen), (b, b_chosen)) = (self.of(hop.from.input), self.of(hop.to.input));
            let mut pairs = Both([a_chosen.to_vec(), b_chosen.to_vec()]);
            retain_equal(&a.columns()[from], &b.columns()[to], &mut pairs);
            // The pairs that remain are in their old order.
            let mut equal = pairs[Side::Left].iter().zip(&pairs[Side::Right]).peekable();
            let keep: Vec<_> = a_chosen
                .iter()
                .zip(b_chosen.iter())
                .map(|pair| equal.next_if_eq(&pair).is_some())
                .collect();
            self.retain(keep.into_iter());
        }
    }
}
