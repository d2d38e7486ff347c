//! Finds the cheapest tree of joins for a graph.
//!
//! Dynamic programming tries every way to make a connected set of relations from two others
//! (Moerkotte and Neumann's DPccp, VLDB 2006). Where those are too many for the size of the query,
//! the joins with the smallest results are fixed first, until the rest are few enough.

use datafusion::common::HashMap;

use super::graph::{Graph, Set, is_subset, members};
use super::statistics::cardinality::Cardinalities;
use crate::expr::physical::columns_of;

/// One pair of sets may be tried for this many input rows, within these limits.
const ROWS_PER_PAIR: f64 = 200.0;
const FEWEST_PAIRS: f64 = 3_000.0;
const MOST_PAIRS: f64 = 100_000.0;

/// Costs, in probes of a small table. The second of each pair is for one byte of a row.
const BUILD: (f64, f64) = (2.5, 1.0 / 32.0);
const OUTPUT: (f64, f64) = (0.5, 1.0 / 32.0);
const COMPARISON: f64 = 0.25;

/// The cost of a row that has no partner, which a filter of the table's keys drops in its scan.
const MISS: f64 = 0.4;

/// Probes of a table with more rows than this miss the cache, and cost up to twice as much.
const CACHED_ROWS: f64 = 200_000.0;

/// The cheapest known way to join a set of relations.
#[derive(Clone, Copy)]
pub(super) struct Step {
    /// The input to build a table from and the input to probe it with, unless this is one relation.
    pub inputs: Option<[Set; 2]>,
    pub rows: f64,
    width: f64,
    /// Joins without a key count before any cost: if an estimate is wrong, they are ruinous.
    keyless: u32,
    cost: f64,
}

impl Step {
    pub fn output_cost(&self) -> f64 {
        output_cost(self.rows, self.width)
    }
}

fn output_cost(rows: f64, width: f64) -> f64 {
    rows * (OUTPUT.0 + OUTPUT.1 * width)
}

pub(super) type Steps = HashMap<Set, Step>;

struct Search<'a> {
    graph: &'a Graph,
    cardinalities: Option<&'a Cardinalities<'a>>,
    /// For each relation, those with which it shares a class, and any condition.
    partners: Vec<Set>,
    neighbours: Vec<Set>,
    single_rows: Set,
    steps: Steps,
}

/// The step for all relations of `graph`, and for each input of a step. Two relations need no
/// `cardinalities`.
pub(super) fn search(graph: &Graph, cardinalities: Option<&Cardinalities>) -> Steps {
    let mut search = Search::new(graph, cardinalities);
    // Ties are broken by position, so positions must not come from the text of the query.
    let mut order: Vec<_> = graph.relations.iter().enumerate().collect();
    order.sort_by_cached_key(|(_, relation)| {
        let schema = relation.plan.schema();
        let names: Vec<_> = schema.fields().iter().map(|field| field.name().clone()).collect();
        (relation.estimate.rows as u64, if graph.relations.len() > 2 { names } else { Vec::new() })
    });
    let mut units: Vec<Set> = order.iter().map(|(index, _)| 1 << index).collect();

    let input_rows: f64 = graph.relations.iter().map(|relation| relation.estimate.rows).sum();
    let most_pairs = (input_rows / ROWS_PER_PAIR).clamp(FEWEST_PAIRS, MOST_PAIRS) as usize;
    while !search.try_all(&mut units, most_pairs) {
        for _ in 0..units.len().div_ceil(12) {
            search.join_smallest(&mut units);
        }
    }
    // What is left has no condition in common.
    while units.len() > 1 {
        search.join_smallest(&mut units);
    }
    search.steps
}

fn union_over(sets: &[Set], chosen: Set) -> Set {
    members(chosen).fold(0, |union, index| union | sets[index])
}

impl<'a> Search<'a> {
    fn new(graph: &'a Graph, cardinalities: Option<&'a Cardinalities<'a>>) -> Self {
        let count = graph.relations.len();
        let link = |links: &mut [Set], set: Set| members(set).for_each(|index| links[index] |= set);
        let mut partners = vec![0; count];
        graph.classes.iter().for_each(|class| link(&mut partners, class.relations));
        let mut neighbours = partners.clone();
        graph.predicates.iter().for_each(|predicate| link(&mut neighbours, predicate.needs));
        let mut widths = vec![0.0; count];
        let mut single_rows = 0;
        for (index, relation) in graph.relations.iter().enumerate() {
            single_rows |= Set::from(relation.estimate.is_single_row) << index;
            if let Some(attachment) = &relation.attachment {
                let forms = attachment.keys.iter().flat_map(|(forms, _)| forms);
                let used = forms.fold(attachment.needs, |set, term| set | term.relations);
                link(&mut neighbours, used | 1 << index);
            }
        }
        let mut returned: Vec<_> = graph.output.iter().flat_map(columns_of).collect();
        returned.sort_unstable();
        returned.dedup();
        for column in returned {
            let relation = &graph.relations[graph.owners[column]];
            let estimate = relation.estimate.columns.get(column - relation.first_column);
            widths[graph.owners[column]] += estimate.map_or(0.0, |column| column.width);
        }

        let start = |(index, width): (usize, f64)| {
            let own = graph.relations[index].estimate.rows;
            let rows = cardinalities.map_or(own, |known| known.rows(1 << index));
            (1 << index, Step { inputs: None, rows, width, keyless: 0, cost: 0.0 })
        };
        let steps = widths.into_iter().enumerate().map(start).collect();
        Self { graph, cardinalities, partners, neighbours, single_rows, steps }
    }

    /// The cheaper way round to join two sets that have steps, if they may be joined.
    fn join(&self, a: Set, b: Set) -> Option<Step> {
        let (a, b) = if self.graph.attachment(a).is_some() { (b, a) } else { (a, b) };
        let (first, second) = (self.steps.get(&a)?, self.steps.get(&b)?);
        let (has_key, may_swap) = match self.graph.attachment(b) {
            Some(join) if !join.fits(a) || self.graph.attachment(a).is_some() => return None,
            Some(join) => (!join.keys.is_empty(), !join.null_aware),
            None => {
                let mut predicates = self.graph.predicates.iter();
                let shares_class = union_over(&self.partners, a) & b != 0;
                (shares_class || predicates.any(|predicate| predicate.as_key(a, b).is_some()), true)
            }
        };
        let rows = match (self.steps.get(&(a | b)), &self.cardinalities) {
            (Some(known), _) => known.rows,
            (None, Some(cardinalities)) => cardinalities.rows(a | b),
            (None, None) => first.rows.max(second.rows),
        };
        let work = |build: &Step, probe: &Step| {
            let probing = match has_key {
                true => {
                    let hit = 1.0 + build.rows / (build.rows + CACHED_ROWS);
                    MISS + (hit - MISS) * (rows / probe.rows).min(1.0)
                }
                false => 1.0 + build.rows * COMPARISON,
            };
            build.rows * (BUILD.0 + BUILD.1 * build.width) + probe.rows * probing
        };
        let straight = work(first, second);
        let swapped = work(second, first);
        let swaps = may_swap && swapped < straight;
        let width = first.width + second.width;
        let is_harmless =
            has_key || is_subset(a, self.single_rows) || is_subset(b, self.single_rows);
        Some(Step {
            inputs: Some(if swaps { [b, a] } else { [a, b] }),
            rows,
            width,
            keyless: first.keyless + second.keyless + u32::from(!is_harmless),
            cost: first.cost
                + second.cost
                + if swaps { swapped } else { straight }
                + output_cost(rows, width),
        })
    }

    /// Joins the two units with the smallest result, of those that have a key if any do.
    fn join_smallest(&mut self, units: &mut Vec<Set>) {
        let mut best: Option<((u32, f64), usize, usize)> = None;
        for connected_only in [true, false] {
            for (second, &b) in units.iter().enumerate() {
                let near = union_over(&self.neighbours, b);
                for (first, &a) in units[..second].iter().enumerate() {
                    if (near & a != 0 || !connected_only)
                        && let Some(step) = self.join(a, b)
                    {
                        let keyless =
                            step.keyless - self.steps[&a].keyless - self.steps[&b].keyless;
                        let rank = (keyless, step.rows);
                        // Kept, so that its rows are not estimated again in the next round.
                        self.steps.insert(a | b, step);
                        if best.is_none_or(|(least, ..)| rank < least) {
                            best = Some((rank, first, second));
                        }
                    }
                }
            }
            if best.is_some() {
                break;
            }
        }
        let (_, first, second) = best.expect("the order as written is always possible");
        let second = units.remove(second);
        units[first] |= second;
    }

    /// Makes one unit of each connected group of units, unless that takes over `most_pairs` tries.
    fn try_all(&mut self, units: &mut Vec<Set>, most_pairs: usize) -> bool {
        let adjacent = |&unit: &Set| {
            let near = union_over(&self.neighbours, unit);
            let others = units.iter().enumerate().filter(|(_, other)| near & **other != 0);
            others.fold(0, |set: Set, (index, _)| set | 1 << index)
        };
        let adjacent: Vec<_> = units.iter().map(adjacent).collect();
        let Some(mut pairs) = connected_pairs(&adjacent, most_pairs) else { return false };
        pairs.sort_by_key(|(a, b)| (a | b).count_ones());
        let mut largest = units.clone();
        for (a, b) in pairs {
            let chosen = a | b;
            let (a, b) = (union_over(units, a), union_over(units, b));
            let Some(step) = self.join(a, b) else { continue };
            let known = self.steps.entry(a | b).or_insert(step);
            if (step.keyless, step.cost) < (known.keyless, known.cost) {
                *known = step;
            }
            members(chosen).for_each(|unit| largest[unit] = a | b);
        }
        // The whole of a connected group comes last. Should it have no step, its units stay apart.
        let is_whole = |set: Set| is_subset(union_over(&self.neighbours, set), set);
        let mut seen = 0;
        let groups =
            units.iter().zip(largest).map(|(&unit, set)| if is_whole(set) { set } else { unit });
        let is_new = |&set: &Set| {
            let is_new = seen & set == 0;
            seen |= set;
            is_new
        };
        *units = groups.filter(is_new).collect();
        true
    }
}

/// Each pair of disjoint, connected sets of vertices with an edge between them, once. `None` if
/// there are more than `most`.
fn connected_pairs(adjacent: &[Set], most: usize) -> Option<Vec<(Set, Set)>> {
    let up_to = |vertex: usize| Set::MAX >> (Set::BITS as usize - 1 - vertex);
    let mut pairs = Vec::new();
    for lowest in (0..adjacent.len()).rev() {
        grow(adjacent, 1 << lowest, up_to(lowest), &mut |first| {
            let excluded = first | up_to(lowest);
            let frontier = union_over(adjacent, first) & !excluded;
            members(frontier).try_for_each(|start| {
                grow(adjacent, 1 << start, excluded | (frontier & up_to(start)), &mut |second| {
                    pairs.push((first, second));
                    (pairs.len() <= most).then_some(())
                })
            })
        })?;
    }
    Some(pairs)
}

/// Visits `set` and each connected superset that adds nothing of `excluded`, until `visit` declines.
fn grow(
    adjacent: &[Set],
    set: Set,
    excluded: Set,
    visit: &mut dyn FnMut(Set) -> Option<()>,
) -> Option<()> {
    visit(set)?;
    let frontier = union_over(adjacent, set) & !excluded & !set;
    let mut added: Set = 0;
    loop {
        // The next subset of the frontier.
        added = added.wrapping_sub(frontier) & frontier;
        if added == 0 {
            return Some(());
        }
        grow(adjacent, set | added, excluded | frontier, visit)?;
    }
}
