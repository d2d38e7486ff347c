//! Partial results: rows of some of the inputs that meet every condition among those inputs.
//!
//! A tuple holds only row numbers. A column is fetched when a condition or the output reads it, so
//! payloads are copied only for the tuples that survive.

use arrow::buffer::ScalarBuffer;

use super::MultiwayContext;
use super::graph::{Hop, InputSet, Reading};
use crate::error::Result;
use crate::kernel::equal::retain_equal;
use crate::output::{Chosen, Selection};
use crate::row::Rows;
use crate::side::{Both, Side};

/// One input's row in each tuple.
#[derive(Clone)]
pub(super) struct Binding {
    /// The rows that the numbers refer to, or `None` for those in the input's store.
    pub batch: Option<Rows>,
    pub rows: ScalarBuffer<u32>,
}

pub(super) struct Tuples {
    bindings: Vec<Option<Binding>>,
    /// The inputs that have a binding.
    pub bound: InputSet,
    pub len: usize,
}

impl Tuples {
    /// Tuple `i` has row `i` of each of `batches`, which belong to the inputs beside them.
    pub fn aligned(inputs: usize, batches: impl IntoIterator<Item = (usize, Rows)>) -> Self {
        let mut tuples = Self { bindings: vec![None; inputs], bound: 0, len: 0 };
        for (input, batch) in batches {
            let rows = (0..batch.len() as u32).collect();
            tuples.bind(input, Binding { batch: Some(batch), rows });
        }
        tuples
    }

    /// Adds one more input to every tuple.
    pub fn bind(&mut self, input: usize, binding: Binding) {
        debug_assert!(self.bindings[input].is_none());
        debug_assert!(self.bound == 0 || binding.rows.len() == self.len);
        self.bound |= 1 << input;
        self.len = binding.rows.len();
        self.bindings[input] = Some(binding);
    }

    pub fn binding(&self, input: usize) -> &Binding {
        self.bindings[input].as_ref().expect("the input is bound")
    }

    pub fn is_complete(&self) -> bool {
        self.bound.count_ones() as usize == self.bindings.len()
    }

    /// For each tuple, the value in a `UInt64` column of one input.
    pub fn words(&self, context: &MultiwayContext, input: usize, column: usize) -> Vec<u64> {
        let Binding { batch, rows } = self.binding(input);
        let Some(batch) = batch else { return context.stores[input].words(column, rows) };
        let words = batch.words(column);
        rows.iter().map(|&row| words[row as usize]).collect()
    }

    fn fetch(&self, context: &MultiwayContext, input: usize, columns: &[usize]) -> Result<Chosen> {
        match self.binding(input) {
            Binding { batch: Some(batch), rows } => Ok((batch.clone(), rows.clone())),
            Binding { batch: None, rows } => context.stores[input].fetch(columns, rows),
        }
    }

    /// The rows from which the projection of `reading` builds its columns. They do not refer to the
    /// stores, so they outlast a flush.
    pub fn select(&self, context: &MultiwayContext, reading: &Reading) -> Result<Selection> {
        let fetch = |(input, columns): (usize, &Vec<usize>)| {
            let is_bound = self.bindings[input].is_some();
            is_bound.then(|| self.fetch(context, input, columns)).transpose()
        };
        Ok(Selection::new(reading.columns.iter().enumerate().map(fetch).collect::<Result<_>>()?))
    }

    /// The tuples at `places`.
    pub fn pick(&self, places: &[u32]) -> Self {
        let pick = |Binding { batch, rows }: &Binding| Binding {
            batch: batch.clone(),
            rows: places.iter().map(|&place| rows[place as usize]).collect(),
        };
        let bindings = self.bindings.iter().map(|binding| binding.as_ref().map(pick)).collect();
        Self { bindings, bound: self.bound, len: places.len() }
    }

    pub fn retain(&mut self, keep: impl Iterator<Item = bool>) {
        let places: Vec<u32> =
            (0..).zip(keep).filter_map(|(place, keep)| keep.then_some(place)).collect();
        if places.len() < self.len {
            *self = self.pick(&places);
        }
    }

    /// Applies the conditions that can be tested now that the inputs in `added` are bound. The
    /// normalised keys of the hop that was `taken` are equal already.
    pub fn check(
        &mut self,
        context: &MultiwayContext,
        added: InputSet,
        taken: Option<Hop>,
    ) -> Result<()> {
        for &hop in &context.graph.hops {
            if taken.is_some_and(|taken| taken.to.input == hop.to.input)
                && self.bound >> hop.from.input & 1 == 1
            {
                self.check_equal(context, hop, usize::from(taken == Some(hop)))?;
            }
        }
        for (inputs, residual, reading) in &context.graph.residuals {
            if inputs & added != 0 && inputs & !self.bound == 0 && self.len > 0 {
                let selection = self.select(context, reading)?;
                let limits = context.workspace.limits;
                self.retain(reading.projection.test(residual, selection, limits)?.iter());
            }
        }
        Ok(())
    }

    /// Compares the stored columns of the two keys of `hop`, but for the first `skip`.
    fn check_equal(&mut self, context: &MultiwayContext, hop: Hop, skip: usize) -> Result<()> {
        let [from, to] = [hop.from, hop.to].map(|end| context.graph.key(end).stored.clone());
        for (from, to) in from.zip(to).skip(skip) {
            if self.len == 0 {
                break;
            }
            let (a, a_chosen) = self.fetch(context, hop.from.input, &[from])?;
            let (b, b_chosen) = self.fetch(context, hop.to.input, &[to])?;
            let mut pairs = Both([a_chosen.to_vec(), b_chosen.to_vec()]);
            retain_equal(&a.columns()[from], &b.columns()[to], &mut pairs);
            if pairs[Side::Left].len() < self.len {
                // The pairs that remain are in their old order.
                let mut equal = pairs[Side::Left].iter().zip(&pairs[Side::Right]).peekable();
                let all = a_chosen.iter().zip(b_chosen.iter());
                self.retain(all.map(|pair| equal.next_if_eq(&pair).is_some()));
            }
        }
        Ok(())
    }
}
