//! Makes a plan of DataFusion's own operators from the steps that the search chose.

pub(crate) mod early_aggregate;

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{JoinSide, JoinType, NullEquality, internal_datafusion_err};
use datafusion::error::Result;
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_expr::expressions::{Column, IsNotNullExpr};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::filter::FilterExecBuilder;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExecBuilder, NestedLoopJoinExec, PartitionMode,
};
use datafusion::physical_plan::projection::ProjectionExec;

use self::early_aggregate::Placement;
use super::graph::{Graph, Predicate, Set, Term, is_subset};
use super::search::Steps;
use crate::expr::physical::{columns_of, substitute};
use crate::{Expr, Plan};

/// Columns of the graph, by number.
pub(super) type Columns = BTreeSet<usize>;

/// A plan, and the column of the graph that each of its columns is.
pub(super) struct Built {
    pub plan: Plan,
    pub layout: Vec<usize>,
}

impl Built {
    fn position(&self, column: usize) -> Option<usize> {
        self.layout.iter().position(|&own| own == column)
    }

    /// `expression` over the columns of the plan.
    pub fn bind(&self, expression: &Expr) -> Result<Expr> {
        let schema = self.plan.schema();
        substitute(expression, |column| {
            let index = self.position(column).ok_or_else(|| lost(column))?;
            Ok(Arc::new(Column::new(schema.field(index).name(), index)))
        })
    }

    /// The rows that pass `condition`, with the `wanted` columns or else with all.
    fn filter(self, condition: &Expr, wanted: Option<&Columns>) -> Result<Self> {
        let (projection, layout) = match wanted {
            Some(wanted) => keep(&self.layout, wanted),
            None => (None, self.layout.clone()),
        };
        let filter = FilterExecBuilder::new(self.bind(condition)?, self.plan);
        Ok(Self { plan: Arc::new(filter.apply_projection(projection)?.build()?), layout })
    }

    fn project(&self, outputs: impl Iterator<Item = (Expr, String)>) -> Result<Plan> {
        let outputs = outputs.map(|(value, name)| Ok((self.bind(&value)?, name)));
        let outputs: Vec<_> = outputs.collect::<Result<_>>()?;
        let schema = self.plan.schema();
        let is_unchanged = |(index, (value, name)): (usize, &(Expr, String))| {
            value
                .downcast_ref::<Column>()
                .is_some_and(|own| own.index() == index && own.name() == name)
        };
        if outputs.len() == schema.fields().len() && outputs.iter().enumerate().all(is_unchanged) {
            return Ok(Arc::clone(&self.plan));
        }
        Ok(Arc::new(ProjectionExec::try_new(outputs, Arc::clone(&self.plan))?))
    }
}

fn lost(column: usize) -> datafusion::error::DataFusionError {
    internal_datafusion_err!("ordering the joins lost their column {column}")
}

/// The projection that leaves only the `wanted` columns of `layout`, and the layout after it.
fn keep(layout: &[usize], wanted: &Columns) -> (Option<Vec<usize>>, Vec<usize>) {
    let kept = layout.iter().enumerate().filter(|(_, column)| wanted.contains(column));
    let (positions, columns): (Vec<_>, Vec<_>) =
        kept.map(|(index, column)| (index, *column)).unzip();
    ((columns.len() < layout.len()).then_some(positions), columns)
}

/// One join, over the columns of the graph.
struct Join {
    join_type: JoinType,
    keys: Vec<([Expr; 2], NullEquality)>,
    filter: Option<Expr>,
    null_aware: bool,
    mark: Option<usize>,
}

impl Join {
    fn expressions(&self) -> impl Iterator<Item = &Expr> {
        self.keys.iter().flat_map(|(key, _)| key).chain(&self.filter)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Rebuilder<'a> {
    pub graph: &'a Graph,
    pub steps: &'a Steps,
    /// The plan of each relation, with its own joins in order.
    pub inputs: &'a [Plan],
    pub config: &'a ConfigOptions,
    pub aggregate: Option<&'a Placement>,
}

impl Rebuilder<'_> {
    /// The whole graph, with the column names of `schema`.
    pub fn plan(&self, schema: &Schema) -> Result<Plan> {
        let output = self.aggregate.map_or(&self.graph.output, |placed| &placed.output).clone();
        let wanted = output.iter().flat_map(columns_of).collect();
        let names = schema.fields().iter().map(|field| field.name().clone());
        self.build(self.graph.all(), &wanted)?.project(output.into_iter().zip(names))
    }

    /// The columns that the inputs of `set` must have, if `wanted` are to come out of it.
    pub fn wanted_below(&self, set: Set, wanted: &Columns) -> Columns {
        let (join, filters) = self.operators(set, wanted);
        let in_join = join.iter().flat_map(|(_, join)| join.expressions());
        wanted.iter().copied().chain(in_join.chain(&filters).flat_map(columns_of)).collect()
    }

    /// The join that makes `set` from two inputs, and the filters above it from the bottom up.
    fn operators(&self, set: Set, wanted: &Columns) -> (Option<([Set; 2], Join)>, Vec<Expr>) {
        let inputs = self.steps[&set].inputs;
        // Nothing is applied to an attached relation before its join.
        let is_applied = |predicate: &Predicate, set: Set| {
            is_subset(predicate.needs, set) && self.graph.attachment(set).is_none()
        };
        let is_due = |predicate: &&Predicate| {
            is_applied(predicate, set)
                && !inputs.iter().flatten().any(|&input| is_applied(predicate, input))
        };
        let mut due: Vec<_> = self.graph.predicates.iter().filter(is_due).collect();
        let join = inputs.map(|inputs| (inputs, self.describe(inputs, &mut due, wanted)));
        (join, std::iter::from_fn(|| take_filter(&mut due)).collect())
    }

    /// The join of `set`, with at least those of its columns that are `wanted`.
    fn build(&self, set: Set, wanted: &Columns) -> Result<Built> {
        match self.aggregate.iter().flat_map(|placed| &placed.aggregates).find(|one| one.set == set)
        {
            Some(aggregate) => aggregate.above(wanted, |wanted| self.build_rows(set, wanted)),
            None => self.build_rows(set, wanted),
        }
    }

    fn build_rows(&self, set: Set, wanted: &Columns) -> Result<Built> {
        let (join, filters) = self.operators(set, wanted);
        let mut passed_on = wanted.clone();
        passed_on.extend(filters.iter().flat_map(columns_of));
        let mut built = match join {
            Some((inputs, join)) => self.join(inputs, &join, &passed_on)?,
            None => {
                let index = set.trailing_zeros() as usize;
                let plan = &self.inputs[index];
                let first = self.graph.relations[index].first_column;
                Built {
                    plan: Arc::clone(plan),
                    layout: (first..first + plan.schema().fields().len()).collect(),
                }
            }
        };
        for (index, filter) in filters.iter().enumerate() {
            built = built.filter(filter, (index + 1 == filters.len()).then_some(wanted))?;
        }
        Ok(built)
    }

    /// Of equal terms, the one to use from `input`: one that is carried along anyway, or else that
    /// of the largest relation, which is likely to be streamed and so not copied.
    fn choose(&self, terms: &[Term], input: Set, wanted: &Columns) -> Option<Expr> {
        let rank = |term: &&Term| {
            let relation = &self.graph.relations[term.relations.trailing_zeros() as usize];
            let is_carried = columns_of(&term.value).iter().all(|column| wanted.contains(column));
            (is_carried, relation.estimate.rows as u64)
        };
        let best = terms.iter().filter(|term| is_subset(term.relations, input)).max_by_key(rank);
        best.map(|term| Arc::clone(&term.value))
    }

    /// The join of two inputs, which takes from `due` the predicates that it applies itself.
    fn describe(&self, inputs: [Set; 2], due: &mut Vec<&Predicate>, wanted: &Columns) -> Join {
        for (side, attached) in inputs.into_iter().enumerate() {
            let Some(attachment) = self.graph.attachment(attached) else { continue };
            let keys = attachment.keys.iter().filter_map(|(forms, own)| {
                let mut key = [Arc::clone(own), self.choose(forms, inputs[1 - side], wanted)?];
                key.rotate_left(side);
                Some((key, attachment.null_equality))
            });
            return Join {
                join_type: if side == 1 {
                    attachment.join_type
                } else {
                    attachment.join_type.swap()
                },
                keys: keys.collect(),
                filter: attachment.filter.clone(),
                null_aware: attachment.null_aware,
                mark: attachment.mark,
            };
        }

        let mut keys = Vec::new();
        for class in &self.graph.classes {
            // The terms of an input are equal already, unless they all belong to one relation.
            let [left, right] =
                inputs.map(|input| match (class.relations & input).is_power_of_two() {
                    true => {
                        let own = class.terms.iter().filter(|term| term.relations & input != 0);
                        own.map(|term| Arc::clone(&term.value)).collect()
                    }
                    false => Vec::from_iter(self.choose(&class.terms, input, wanted)),
                });
            if let (Some(a), Some(b)) = (left.first(), right.first()) {
                let pairs = left.iter().map(|a| [a, b]).chain(right[1..].iter().map(|b| [a, b]));
                keys.extend(pairs.map(|pair| (pair.map(Arc::clone), class.null_equality)));
            }
        }
        due.retain(|predicate| {
            let key = predicate.as_key(inputs[0], inputs[1]);
            keys.extend(
                key.map(|(terms, nulls)| (terms.map(|term| Arc::clone(&term.value)), nulls)),
            );
            key.is_none()
        });
        Join {
            join_type: JoinType::Inner,
            keys,
            filter: take_filter(due),
            null_aware: false,
            mark: None,
        }
    }

    fn join(&self, inputs: [Set; 2], join: &Join, wanted: &Columns) -> Result<Built> {
        use JoinType::*;
        let mut below = wanted.clone();
        below.extend(join.expressions().flat_map(columns_of));
        let (mut left, right) = (self.build(inputs[0], &below)?, self.build(inputs[1], &below)?);

        // A join has one rule for nulls. Where its keys differ, they all match nulls, and the rows
        // with a null in a key that must not are dropped first.
        let strict =
            join.keys.iter().filter(|(_, nulls)| *nulls == NullEquality::NullEqualsNothing);
        let mut null_equality = NullEquality::NullEqualsNothing;
        if strict.clone().count() < join.keys.len() {
            null_equality = NullEquality::NullEqualsNull;
            let tests =
                strict.map(|([key, _], _)| Arc::new(IsNotNullExpr::new(Arc::clone(key))) as Expr);
            if let Some(condition) = conjunction_opt(tests) {
                left = left.filter(&condition, None)?;
            }
        }

        let mut all = match join.join_type {
            Inner | Left | Right | Full => [&left.layout[..], &right.layout].concat(),
            LeftSemi | LeftAnti | LeftMark => left.layout.clone(),
            RightSemi | RightAnti | RightMark => right.layout.clone(),
        };
        all.extend(join.mark);
        let (projection, layout) = keep(&all, wanted);
        let filter =
            join.filter.as_ref().map(|filter| join_filter(filter, [&left, &right])).transpose()?;
        let on = join.keys.iter().map(|([a, b], _)| Ok((left.bind(a)?, right.bind(b)?)));
        let on: Vec<_> = on.collect::<Result<_>>()?;
        if !on.is_empty() {
            let plan = HashJoinExecBuilder::new(left.plan, right.plan, on, join.join_type)
                .with_filter(filter)
                .with_projection(projection)
                .with_null_equality(null_equality)
                .with_null_aware(join.null_aware)
                .with_partition_mode(self.mode(inputs[0], join));
            return Ok(Built { plan: plan.build_exec()?, layout });
        }
        // DataFusion's projection pushdown breaks a nested-loop join that has a projection of its
        // own, and later gives it this one.
        let plan: Plan = match (filter, join.join_type) {
            (None, Inner) => Arc::new(CrossJoinExec::new(left.plan, right.plan)),
            (filter, join_type) => Arc::new(NestedLoopJoinExec::try_new(
                left.plan, right.plan, filter, &join_type, None,
            )?),
        };
        let Some(projection) = projection else { return Ok(Built { plan, layout }) };
        let columns = ProjectionExprs::from_indices(&projection, &plan.schema());
        Ok(Built {
            plan: Arc::new(ProjectionExec::try_new(columns.iter().cloned(), plan)?),
            layout,
        })
    }

    /// Matters only where DataFusion's join stays.
    fn mode(&self, build: Set, join: &Join) -> PartitionMode {
        let optimizer = &self.config.optimizer;
        let may_partition = self.config.execution.target_partitions > 1
            && optimizer.repartition_joins
            && !join.null_aware;
        let is_small =
            self.steps[&build].rows < optimizer.hash_join_single_partition_threshold_rows as f64;
        if may_partition && !is_small {
            PartitionMode::Partitioned
        } else {
            PartitionMode::CollectLeft
        }
    }
}

/// Takes as many of the first predicates as may be evaluated together. One that can fail waits for
/// a filter of its own if others stood below it, since `AND` may evaluate both sides for every row.
fn take_filter(due: &mut Vec<&Predicate>) -> Option<Expr> {
    let first = due.first()?.stage;
    let now = due.extract_if(.., |predicate| !predicate.can_fail || predicate.stage == first);
    conjunction_opt(now.map(|predicate| Arc::clone(&predicate.condition)))
}

fn join_filter(condition: &Expr, inputs: [&Built; 2]) -> Result<JoinFilter> {
    let used: Columns = columns_of(condition).into_iter().collect();
    let mut layout = Vec::new();
    let mut indices = Vec::new();
    let mut fields = Vec::new();
    for (input, side) in inputs.into_iter().zip([JoinSide::Left, JoinSide::Right]) {
        let schema = input.plan.schema();
        for (index, column) in
            input.layout.iter().enumerate().filter(|(_, column)| used.contains(column))
        {
            layout.push(*column);
            indices.push(ColumnIndex { index, side });
            fields.push(Arc::clone(&schema.fields()[index]));
        }
    }
    let condition = substitute(condition, |column| {
        let index = layout.iter().position(|&own| own == column).ok_or_else(|| lost(column))?;
        Ok(Arc::new(Column::new(fields[index].name(), index)))
    })?;
    Ok(JoinFilter::new(condition, indices, Arc::new(Schema::new(fields))))
}
