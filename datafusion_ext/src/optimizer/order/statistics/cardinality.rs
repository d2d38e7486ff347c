//! The rows that any set of a graph's relations gives when joined.
//!
//! The figure depends on the set alone, and not on an order of joins: it is the product of the
//! relations' rows and of the shares that their conditions keep.

use datafusion::common::{JoinType, NullEquality};

use super::{Estimator, derive, selectivity};
use crate::Expr;
use crate::optimizer::order::estimate::Estimate;
use crate::optimizer::order::estimate::column::{ColumnEstimate, Source, combinations};
use crate::optimizer::order::graph::{Attachment, Graph, Relation, Set, is_subset, members};

/// An anti join is never trusted to leave less than this share.
const LEAST_UNMATCHED: f64 = 0.1;

/// All keys between two relations.
struct Edge {
    relations: Set,
    /// The numbers of two terms, and the probability that they are equal.
    keys: Vec<(usize, usize, f64)>,
    /// The least probability that all are equal.
    floor: f64,
    smallest_domain: f64,
}

pub(crate) struct Cardinalities<'a> {
    graph: &'a Graph,
    source: Source,
    columns: Vec<ColumnEstimate>,
    /// By how much each relation multiplies the rows.
    factors: Vec<f64>,
    /// The same for each predicate.
    shares: Vec<f64>,
    edges: Vec<Edge>,
    terms: usize,
}

/// The columns of a composite key are seldom independent. At worst they are unique in the smaller
/// source, and every row of the larger one has a partner.
fn composite_floor<'a>(keys: impl Iterator<Item = [&'a ColumnEstimate; 2]>) -> f64 {
    let rows = keys.fold([1.0; 2], |rows: [f64; 2], [a, b]| {
        [rows[0].max(a.source.rows), rows[1].max(b.source.rows)]
    });
    1.0 / rows[0].min(rows[1])
}

fn all_equal(probabilities: impl Iterator<Item = f64>, floor: f64) -> f64 {
    let (product, least) = probabilities
        .fold((1.0, 1.0), |(product, least): (f64, f64), next| (product * next, least.min(next)));
    product.max(floor).min(least)
}

impl<'a> Cardinalities<'a> {
    pub fn new(graph: &'a Graph, estimator: &Estimator) -> Self {
        let largest =
            graph.relations.iter().map(|relation| relation.estimate.rows).fold(1.0, f64::max);
        let source = estimator.new_source(largest);
        let column = |(index, &owner): (usize, &usize)| {
            let relation = &graph.relations[owner];
            let known = relation.estimate.columns.get(index - relation.first_column).cloned();
            known.unwrap_or_else(|| {
                ColumnEstimate::unknown(graph.schema.field(index).data_type(), source)
            })
        };
        let columns = graph.owners.iter().enumerate().map(column).collect();
        let (factors, shares, edges) = Default::default();
        let mut this = Self { graph, source, columns, factors, shares, edges, terms: 0 };
        for (index, relation) in graph.relations.iter().enumerate() {
            let factor = match &relation.attachment {
                Some(attachment) => this.attach(index, attachment),
                None => relation.estimate.rows,
            };
            this.factors.push(factor);
        }
        this.find_edges();
        this.shares = this.predicate_shares();
        this
    }

    pub fn values(&self, expression: &Expr) -> ColumnEstimate {
        let mut source = self.source;
        if let [relation] = members(self.graph.relations_of(expression)).collect::<Vec<_>>()[..] {
            source.rows = self.graph.relations[relation].estimate.rows;
            source.survivors = source.rows;
        }
        derive(expression, &self.columns, &self.graph.schema, source)
    }

    /// The rows that an attached relation makes of each preserved row.
    fn attach(&mut self, index: usize, attachment: &Attachment) -> f64 {
        let rows = self.graph.relations[index].estimate.rows;
        let keys = attachment
            .keys
            .iter()
            .map(|(forms, own)| [self.values(&forms[0].value), self.values(own)]);
        let keys: Vec<_> = keys.collect();
        let nulls_match = attachment.null_equality == NullEquality::NullEqualsNull;
        let probabilities = keys.iter().map(|[a, b]| a.match_probability(b, nulls_match));
        let equal =
            all_equal(probabilities, composite_floor(keys.iter().map(|key| key.each_ref())));
        let filter = attachment.filter.as_ref();
        let passes =
            filter.map_or(1.0, |filter| selectivity::apply(filter, &mut self.columns.clone()));
        let partners = rows * equal * passes;
        let own_keys: Vec<_> = keys.into_iter().map(|[_, own]| own).collect();
        let matched = (combinations(&own_keys, rows) * equal).min(partners).min(1.0);
        let unmatched = (1.0 - matched).max(LEAST_UNMATCHED);
        match attachment.join_type {
            JoinType::Inner => partners,
            JoinType::LeftSemi => matched,
            JoinType::LeftAnti => unmatched,
            JoinType::LeftMark => 1.0,
            outer => {
                let padded = self.columns.iter_mut().zip(&self.graph.owners);
                for (column, _) in padded.filter(|(_, owner)| **owner == index) {
                    column.nulls = column.nulls.max(unmatched);
                    column.origin.iter_mut().for_each(|origin| origin.is_verbatim = false);
                }
                let own = if outer == JoinType::Full { rows / self.factors[0] } else { 0.0 };
                (partners + 1.0 - matched).max(own).max(1.0)
            }
        }
    }

    fn find_edges(&mut self) {
        let mut terms = Vec::new();
        let mut keys = Vec::new();
        for class in &self.graph.classes {
            let first = terms.len();
            terms.extend(class.terms.iter().map(|term| (term.relations, self.values(&term.value))));
            let nulls_match = class.null_equality == NullEquality::NullEqualsNull;
            for (a, b) in (first..terms.len()).flat_map(|b| (first..b).map(move |a| (a, b))) {
                let (a, b) = if terms[a].0 < terms[b].0 { (a, b) } else { (b, a) };
                if terms[a].0 != terms[b].0 {
                    let equal = terms[a].1.match_probability(&terms[b].1, nulls_match);
                    keys.push((terms[a].0 | terms[b].0, (a, b, equal)));
                }
            }
        }
        keys.sort_by_key(|(relations, _)| *relations);
        for keys in keys.chunk_by(|a, b| a.0 == b.0) {
            let columns = || keys.iter().map(|&(_, (a, b, _))| [&terms[a].1, &terms[b].1]);
            self.edges.push(Edge {
                relations: keys[0].0,
                keys: keys.iter().map(|(_, key)| *key).collect(),
                floor: composite_floor(columns()),
                smallest_domain: columns()
                    .flatten()
                    .map(|column| column.domain)
                    .fold(f64::MAX, f64::min),
            });
        }
        // Of the edges within a class only a spanning tree counts: composite keys, and then a star
        // around the term with the fewest values, which the others are taken to contain.
        self.edges.sort_by(|a, b| {
            (b.keys.len().cmp(&a.keys.len()))
                .then(a.smallest_domain.total_cmp(&b.smallest_domain))
                .then(b.keys[0].2.total_cmp(&a.keys[0].2))
        });
        self.terms = terms.len();
    }

    fn predicate_shares(&self) -> Vec<f64> {
        let mut columns = self.columns.clone();
        // The relations between which a key has been counted, so that a second is composite.
        let mut keyed: Vec<(Set, f64)> = Vec::new();
        let mut shares = Vec::new();
        for predicate in &self.graph.predicates {
            let Some((terms, null_equality)) = &predicate.equality else {
                shares.push(selectivity::apply(&predicate.condition, &mut columns));
                continue;
            };
            let [a, b] = terms.each_ref().map(|term| self.values(&term.value));
            let equal = a.match_probability(&b, *null_equality == NullEquality::NullEqualsNull);
            let earlier = keyed.iter().filter(|(relations, _)| *relations == predicate.needs);
            let earlier: f64 = earlier.map(|(_, share)| share).product();
            let floor = composite_floor([[&a, &b]].into_iter());
            let share = all_equal([earlier, equal].into_iter(), floor) / earlier;
            keyed.push((predicate.needs, share));
            shares.push(share);
        }
        shares
    }

    /// The rows of the join of `set`, which has what its attached relations need.
    pub fn rows(&self, set: Set) -> f64 {
        if self.graph.attachment(set).is_some() {
            return self.graph.relations[set.trailing_zeros() as usize].estimate.rows;
        }
        // In logarithms, since the product of 64 relations can overflow.
        let mut rows: f64 = members(set).map(|relation| self.factors[relation].ln()).sum();
        let mut leaders: Vec<usize> = (0..self.terms).collect();
        for edge in self.edges.iter().filter(|edge| is_subset(edge.relations, set)) {
            let is_new = |&&(a, b, _): &&(usize, usize, f64)| unite(&mut leaders, a, b);
            let equal = all_equal(edge.keys.iter().filter(is_new).map(|key| key.2), edge.floor);
            if equal < 1.0 {
                rows += equal.ln();
            }
        }
        let predicates = self.graph.predicates.iter().zip(&self.shares);
        let applied = predicates.filter(|(predicate, _)| is_subset(predicate.needs, set));
        rows += applied.map(|(_, share)| share.ln()).sum::<f64>();
        rows.exp().clamp(1.0, 1e30)
    }

    /// The join of all relations, with all their columns.
    pub fn result(mut self) -> Estimate {
        let graph = self.graph;
        let rows = self.rows(self.graph.all());
        // A relation keeps no more rows than its join with any one neighbour has.
        let mut survivors = vec![rows; graph.relations.len()];
        for edge in &self.edges {
            let joined = self.rows(edge.relations);
            members(edge.relations)
                .for_each(|relation| survivors[relation] = survivors[relation].min(joined));
        }
        for (column, &owner) in self.columns.iter_mut().zip(&graph.owners) {
            column.limit(survivors[owner]);
        }
        let estimates = || graph.relations.iter().map(|relation| &relation.estimate);
        let is_full = |relation: &Relation| {
            relation.attachment.as_ref().is_some_and(|join| join.join_type == JoinType::Full)
        };
        Estimate {
            rows,
            is_informed: estimates().all(|estimate| estimate.is_informed),
            is_single_row: estimates().all(|estimate| estimate.is_single_row)
                && !graph.relations.iter().any(is_full),
            columns: self.columns,
        }
    }
}

/// Puts two items of a union-find forest into one set, and says whether they were apart.
fn unite(leaders: &mut [usize], a: usize, b: usize) -> bool {
    let [a, b] = [a, b].map(|mut item| {
        while leaders[item] != item {
            leaders[item] = leaders[leaders[item]];
            item = leaders[item];
        }
        item
    });
    leaders[a] = b;
    a != b
}
