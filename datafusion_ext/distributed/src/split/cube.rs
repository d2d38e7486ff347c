//! Lays a join out as a hypercube, which takes any condition and knows nothing of the values.

use std::sync::Arc;

use datafusion::error::Result;
use earlyjoin_datafusion::earlyjoin::Side;
use earlyjoin_datafusion::internals::{InputKey, MultiJoinSpec};

use super::{Binary, Splitter, cell_of, hashes_alike, size};
use crate::Plan;
use crate::route::{Dimension, Hypercube, Placement, Routing};

impl Splitter<'_> {
    /// Adds the exchanges to a join without keys, or returns false if neither input may be copied.
    /// Each dimension spreads the rows of one input and broadcasts the other.
    pub fn broadcast(&self, binary: &mut Binary) -> Result<bool> {
        let mut spread = Side::BOTH.to_vec();
        spread.retain(|side| binary.may_copy(side.other()));
        let join = &mut binary.join;
        if spread.len() == 2 && join.has_ranges() {
            spread.remove(usize::from(size(&join.inputs[1]) <= size(&join.inputs[0])));
        }
        let along = |own: &Side| {
            let placement =
                |side| if side == *own { Placement::RoundRobin } else { Placement::Broadcast };
            Side::BOTH.map(placement).to_vec()
        };
        if spread.is_empty() {
            return Ok(false);
        }
        let mut inputs = join.inputs.clone();
        self.lay_out(&mut inputs, &spread.iter().map(along).collect::<Vec<_>>())?;
        binary.join_within_cells(inputs);
        Ok(true)
    }

    /// Adds the exchanges to `tree`, or returns false if it cannot be split. Each class of keys that
    /// must be equal is one dimension.
    pub fn split_multiway(&self, tree: &mut MultiJoinSpec) -> Result<bool> {
        let mut classes: Vec<Vec<InputKey>> = Vec::new();
        for keys in tree.on.iter().filter(|keys| {
            hashes_alike(keys.each_ref().map(|key| (&tree.inputs[key.input], &key.expr)))
        }) {
            let touching =
                classes.extract_if(.., |class| keys.iter().any(|key| class.contains(key)));
            let class = touching.flatten().chain(keys.clone()).collect();
            classes.push(class);
        }
        let placement = |class: &[InputKey], input| {
            class
                .iter()
                .find(|key| key.input == input)
                .map_or(Placement::Broadcast, |key| Placement::Hashed(Arc::clone(&key.expr)))
        };
        let dimensions: Vec<Vec<_>> = classes
            .iter()
            .map(|class| (0..tree.inputs.len()).map(|input| placement(class, input)).collect())
            .collect();
        if dimensions.is_empty() {
            return Ok(false);
        }
        self.lay_out(&mut tree.inputs, &dimensions)?;
        let cells = tree.on.iter().map(|keys| {
            keys.each_ref().map(|&InputKey { input, .. }| InputKey {
                input,
                expr: cell_of(&tree.inputs[input]),
            })
        });
        tree.on.extend(cells.collect::<Vec<_>>());
        Ok(true)
    }

    /// Chooses the lengths of the dimensions, and puts a replication and an exchange above each
    /// input. `dimensions[d][i]` is the placement of input `i` along dimension `d`.
    ///
    /// The lengths multiply to the number of tasks. Each prime factor of that number goes to the
    /// dimension where it causes the fewest copies.
    fn lay_out(&self, inputs: &mut [Plan], dimensions: &[Vec<Placement>]) -> Result<()> {
        let sizes = inputs.iter().map(size).collect::<Vec<_>>();
        let mut lengths = vec![1; dimensions.len()];
        let mut rest = self.tasks;
        for factor in (2..=self.tasks)
            .rev()
            .filter(|&factor| (2..factor).all(|divisor| factor % divisor != 0))
        {
            while rest.is_multiple_of(factor) {
                let is_copied = |dimension: usize, input: usize| {
                    matches!(dimensions[dimension][input], Placement::Broadcast)
                };
                let sent = |input: usize| {
                    sizes[input]
                        * (0..lengths.len())
                            .filter(|&other| is_copied(other, input))
                            .map(|other| lengths[other] as f64)
                            .product::<f64>()
                };
                let cost = |dimension: usize| {
                    (0..sizes.len())
                        .filter(|&input| is_copied(dimension, input))
                        .map(sent)
                        .sum::<f64>()
                };
                let cheapest =
                    (0..dimensions.len()).min_by(|&a, &b| cost(a).total_cmp(&cost(b))).unwrap_or(0);
                lengths[cheapest] *= factor;
                rest /= factor;
            }
        }
        for (number, input) in inputs.iter_mut().enumerate() {
            let dimensions = lengths.iter().zip(dimensions).map(|(&length, placements)| {
                Dimension { length, placement: placements[number].clone() }
            });
            let dimensions = dimensions.filter(|dimension| dimension.length > 1).collect();
            *input = self.routed(input, Routing::Cube(Hypercube { dimensions }), 1)?;
        }
        Ok(())
    }
}
