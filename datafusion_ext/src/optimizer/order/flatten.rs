//! Takes a tree of joins apart, with the projections and filters between them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_expr::split_conjunction;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::projection::ProjectionExec;

use super::graph::{Attachment, Class, Graph, Predicate, Relation, Set, Term};
use super::statistics::Estimator;
use super::stock_join::StockJoin;
use crate::expr::physical::{can_fail, columns_of, is_movable, substitute};
use crate::expr::types::has_plain_equality;
use crate::{Expr, Plan};

/// The most projections and filters that are followed from one join to the next.
const LONGEST_CHAIN: usize = 8;

/// Expressions of projections are written into those above them, which may grow by this factor.
const MOST_GROWTH: usize = 64;

impl StockJoin<'_> {
    fn is_movable(&self) -> bool {
        let filter = self.filter.map(JoinFilter::expression);
        self.keys(0).chain(self.keys(1)).chain(filter).all(is_movable)
    }

    /// Whether it may change places with other joins.
    fn commutes(&self) -> bool {
        self.join_type != JoinType::Full && self.is_movable()
    }

    /// Whether the keys of one input may be computed from other rows, and compared by a filter.
    fn has_free_keys(&self, side: usize) -> bool {
        let schema = self.inputs[side].schema();
        self.keys(side).all(|key| {
            key.data_type(&schema).is_ok_and(|key| has_plain_equality(&key))
                && !can_fail(key, &schema, |_| None)
        })
    }
}

/// By how much `projection` can multiply the size of an expression, if it may be computed later.
fn growth(projection: &ProjectionExec) -> Option<usize> {
    let schema = projection.input().schema();
    projection.expr().iter().try_fold(1, |most, output| {
        let is_free = is_movable(&output.expr) && !can_fail(&output.expr, &schema, |_| None);
        is_free.then(|| columns_of(&output.expr).len().max(most))
    })
}

/// Whether `plan` is a join that commutes, below projections and filters that can be moved.
fn leads_to_join(mut plan: &Plan, mut grown: usize) -> bool {
    let mut chain = Vec::new();
    while (plan.is::<ProjectionExec>() || plan.is::<FilterExec>()) && chain.len() < LONGEST_CHAIN {
        chain.push(plan);
        plan = plan.children()[0];
    }
    StockJoin::of(plan).is_some_and(|join| join.commutes())
        && chain.into_iter().all(|step| match step.downcast_ref::<ProjectionExec>() {
            Some(projection) => growth(projection).is_some_and(|factor| {
                grown = grown.saturating_mul(factor);
                grown <= MOST_GROWTH
            }),
            None => step
                .downcast_ref::<FilterExec>()
                .is_some_and(|filter| step.fetch().is_none() && is_movable(filter.predicate())),
        })
}

/// A part of the tree: the value of each column that it returns, and its relations.
struct Part {
    columns: Vec<Expr>,
    relations: Set,
}

impl Part {
    fn resolve(&self, expression: &Expr) -> Result<Expr> {
        substitute(expression, |index| Ok(Arc::clone(&self.columns[index])))
    }

    fn project(mut self, kept: Option<&[usize]>) -> Self {
        if let Some(kept) = kept {
            self.columns = kept.iter().map(|&index| Arc::clone(&self.columns[index])).collect();
        }
        self
    }
}

/// A condition as it was found.
struct Found {
    condition: Condition,
    below: Set,
    stage: usize,
}

enum Condition {
    Key([Term; 2], NullEquality),
    Filter(Expr),
}

struct Flattener<'a> {
    estimator: &'a Estimator,
    graph: Graph,
    fields: Vec<FieldRef>,
    found: Vec<Found>,
    joins: u32,
}

impl Graph {
    /// The graph of the joins at the top of `plan`, if there are any.
    pub fn of(plan: &Plan, estimator: &Estimator) -> Result<Option<Self>> {
        let graph = Self {
            relations: Vec::new(),
            classes: Vec::new(),
            predicates: Vec::new(),
            schema: Schema::empty(),
            owners: Vec::new(),
            output: Vec::new(),
        };
        let mut flattener = Flattener { estimator, graph, fields: vec![], found: vec![], joins: 0 };
        // A projection at the top stays there, so it may fail.
        let top = plan.downcast_ref::<ProjectionExec>().filter(|projection| {
            leads_to_join(projection.input(), 1)
                && projection.expr().iter().all(|output| is_movable(&output.expr))
        });
        let part = match (top, StockJoin::of(plan)) {
            (Some(projection), _) => flattener.projection(projection, 1)?,
            (_, Some(join)) => flattener.join(&join, 1)?,
            _ if leads_to_join(plan, 1) => flattener.visit(plan, 1)?,
            _ => return Ok(None),
        };
        Ok(Some(flattener.finish(part.columns)))
    }
}

impl Flattener<'_> {
    fn visit(&mut self, plan: &Plan, grown: usize) -> Result<Part> {
        if self.joins + 1 >= Set::BITS || !leads_to_join(plan, grown) {
            Ok(self.relation(plan))
        } else if let Some(join) = StockJoin::of(plan) {
            self.join(&join, grown)
        } else if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            self.projection(projection, grown * growth(projection).unwrap_or(1))
        } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            let input = self.visit(filter.input(), grown)?;
            self.note_filter(&input.resolve(filter.predicate())?, input.relations);
            Ok(input.project(filter.projection().as_deref()))
        } else {
            Ok(self.relation(plan))
        }
    }

    fn projection(&mut self, projection: &ProjectionExec, grown: usize) -> Result<Part> {
        let input = self.visit(projection.input(), grown)?;
        let columns = projection.expr().iter().map(|output| input.resolve(&output.expr));
        Ok(Part { columns: columns.collect::<Result<_>>()?, ..input })
    }

    fn relation(&mut self, plan: &Plan) -> Part {
        let index = self.graph.relations.len();
        self.graph.relations.push(Relation {
            plan: Arc::clone(plan),
            estimate: self.estimator.estimate(plan),
            first_column: self.fields.len(),
            attachment: None,
        });
        let schema = plan.schema();
        let columns = schema.fields().iter().map(|field| self.column(Arc::clone(field), index));
        Part { columns: columns.collect(), relations: 1 << index }
    }

    fn column(&mut self, field: FieldRef, owner: usize) -> Expr {
        let column = Column::new(field.name(), self.fields.len());
        self.fields.push(field);
        self.graph.owners.push(owner);
        Arc::new(column)
    }

    fn join(&mut self, join: &StockJoin, grown: usize) -> Result<Part> {
        use JoinType::*;
        self.joins += 1;
        // A join that does not commute is a graph by itself, in which only its sides can change.
        let is_inner = join.join_type == Inner && join.commutes();
        let preserved =
            usize::from(matches!(join.join_type, Right | RightSemi | RightAnti | RightMark));
        let mut input = |side: usize| {
            let opens = if is_inner {
                join.has_free_keys(side)
            } else {
                side == preserved && join.commutes()
            };
            if opens {
                self.visit(join.inputs[side], grown)
            } else {
                Ok(self.relation(join.inputs[side]))
            }
        };
        let first = input(preserved)?;
        let mut parts = [first, input(1 - preserved)?];
        parts.rotate_left(preserved);
        let relations = parts[0].relations | parts[1].relations;

        let term = |side: usize, key: &Expr| -> Result<Term> {
            let value = parts[side].resolve(key)?;
            let used = self.graph.relations_of(&value);
            Ok(Term { value, relations: if used == 0 { parts[side].relations } else { used } })
        };
        let keys = join.on.iter().map(|(left, right)| Ok([term(0, left)?, term(1, right)?]));
        let keys: Vec<_> = keys.collect::<Result<_>>()?;
        let filter = join.filter.map(|filter| {
            substitute(filter.expression(), |index| {
                let column = &filter.column_indices()[index];
                let part = &parts[usize::from(column.side == JoinSide::Right)];
                Ok(Arc::clone(&part.columns[column.index]))
            })
        });
        let filter = filter.transpose()?;

        let mut columns = match join.join_type {
            Inner | Left | Right | Full => [&parts[0].columns[..], &parts[1].columns].concat(),
            _ => parts[preserved].columns.clone(),
        };
        if is_inner {
            let stage = self.found.len();
            self.found.extend(keys.into_iter().map(|terms| Found {
                condition: Condition::Key(terms, join.null_equality),
                below: relations,
                stage,
            }));
            filter.iter().for_each(|filter| self.note_filter(filter, relations));
        } else {
            let attached = self.graph.relations.len() - 1;
            let mark = matches!(join.join_type, LeftMark | RightMark).then_some(self.fields.len());
            if mark.is_some() {
                columns.push(
                    self.column(Arc::new(Field::new("mark", DataType::Boolean, false)), attached),
                );
            }
            let oriented = |terms: [Term; 2]| {
                (vec![terms[preserved].clone()], Arc::clone(&terms[1 - preserved].value))
            };
            self.graph.relations[attached].attachment = Some(Attachment {
                join_type: if preserved == 0 { join.join_type } else { join.join_type.swap() },
                keys: keys.into_iter().map(oriented).collect(),
                filter,
                null_equality: join.null_equality,
                null_aware: join.null_aware,
                needs: parts[preserved].relations,
                mark,
            });
        }
        Ok(Part { columns, relations }.project(join.projection))
    }

    fn note_filter(&mut self, filter: &Expr, below: Set) {
        let stage = self.found.len();
        self.found.extend(split_conjunction(filter).into_iter().map(|conjunct| Found {
            condition: Condition::Filter(Arc::clone(conjunct)),
            below,
            stage,
        }));
    }

    fn finish(self, output: Vec<Expr>) -> Graph {
        let mut graph = Graph { schema: Schema::new(self.fields), output, ..self.graph };
        for found in self.found {
            graph.add(found);
        }
        for index in 0..graph.relations.len() {
            if let Some(mut attachment) = graph.relations[index].attachment.take() {
                graph.loosen(&mut attachment, 1 << index);
                graph.relations[index].attachment = Some(attachment);
            }
        }
        graph
    }
}

impl Graph {
    pub fn can_fail(&self, expression: &Expr) -> bool {
        can_fail(expression, &self.schema, |column| {
            let relation = &self.relations[self.owners[column]];
            relation.estimate.columns.get(column - relation.first_column)?.magnitude
        })
    }

    /// The terms of `condition`, if it is an equality between relations that could be a key.
    fn equality(&self, condition: &Expr) -> Option<([Term; 2], NullEquality)> {
        let binary = condition.downcast_ref::<BinaryExpr>()?;
        let null_equality = match binary.op() {
            Operator::Eq => NullEquality::NullEqualsNothing,
            Operator::IsNotDistinctFrom => NullEquality::NullEqualsNull,
            _ => return None,
        };
        let [a, b] = [binary.left(), binary.right()]
            .map(|value| Term { value: Arc::clone(value), relations: self.relations_of(value) });
        let data_type = a.value.data_type(&self.schema).ok()?;
        let is_key = has_plain_equality(&data_type)
            && data_type == b.value.data_type(&self.schema).ok()?
            && a.relations != 0
            && b.relations != 0
            && a.relations & b.relations == 0;
        is_key.then_some(([a, b], null_equality))
    }

    fn add(&mut self, Found { condition, below, stage }: Found) {
        let (condition, equality, can_fail): (Expr, _, _) = match condition {
            Condition::Filter(condition) if self.can_fail(&condition) => (condition, None, true),
            Condition::Filter(condition) => {
                (Arc::clone(&condition), self.equality(&condition), false)
            }
            Condition::Key([a, b], null_equality) => {
                let operator = match null_equality {
                    NullEquality::NullEqualsNothing => Operator::Eq,
                    NullEquality::NullEqualsNull => Operator::IsNotDistinctFrom,
                };
                let condition =
                    BinaryExpr::new(Arc::clone(&a.value), operator, Arc::clone(&b.value));
                (Arc::new(condition), Some(([a, b], null_equality)), false)
            }
        };
        let is_simple = |term: &Term| {
            term.relations.is_power_of_two() && self.attachment(term.relations).is_none()
        };
        match equality {
            Some((terms, null_equality)) if terms.iter().all(is_simple) => {
                self.equate(terms, null_equality)
            }
            equality => {
                let used = match &equality {
                    Some(([a, b], _)) => a.relations | b.relations,
                    None => self.relations_of(&condition),
                };
                let needs = if can_fail || used == 0 { below } else { used };
                self.predicates.push(Predicate { condition, needs, can_fail, stage, equality });
            }
        }
    }

    fn equate(&mut self, terms: [Term; 2], null_equality: NullEquality) {
        let mut merged = Class { terms: Vec::new(), null_equality, relations: 0 };
        for term in terms {
            let has_it = |class: &Class| class.null_equality == null_equality && class.has(&term);
            if let Some(index) = self.classes.iter().position(has_it) {
                merged.terms.extend(self.classes.remove(index).terms);
            } else if !merged.has(&term) {
                merged.terms.push(term);
            }
        }
        merged.relations = merged.terms.iter().fold(0, |set, term| set | term.relations);
        self.classes.push(merged);
    }

    /// Frees the attachment of `relation` from the relations that merely happened to be below it.
    fn loosen(&self, attachment: &mut Attachment, relation: Set) {
        let keys = attachment.keys.iter().map(|(forms, _)| &forms[0].value);
        if keys.chain(&attachment.filter).any(|expression| self.can_fail(expression)) {
            return;
        }
        let in_filter = attachment.filter.as_ref().map_or(0, |filter| self.relations_of(filter));
        if !attachment.keys.is_empty() || in_filter & !relation != 0 {
            attachment.needs = in_filter & !relation;
        }
        for (forms, _) in &mut attachment.keys {
            let is_plain =
                forms[0].value.data_type(&self.schema).is_ok_and(|key| has_plain_equality(&key));
            if is_plain && let Some(class) = self.classes.iter().find(|class| class.has(&forms[0]))
            {
                forms.clone_from(&class.terms);
            }
        }
    }
}

impl Class {
    fn has(&self, term: &Term) -> bool {
        self.terms.iter().any(|own| own.relations == term.relations && own.value.eq(&term.value))
    }
}
