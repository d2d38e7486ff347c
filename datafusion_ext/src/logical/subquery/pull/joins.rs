//! The operators with several inputs. They may combine only rows that are for the same outer row.

use std::sync::Arc;

use datafusion::common::{JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{Distinct, Expr, Join, LogicalPlan, Union};

use super::{Bound, Pulled, Puller};
use crate::expr::logical::{case, named, named_like, not_distinct};
use crate::plan::logical::{Node, append, columns, join, join_conditions, project};

impl Puller<'_> {
    pub(super) fn join(&self, top: Join) -> Result<Pulled> {
        use JoinType::*;
        let kind = top.join_type;
        if top.null_aware {
            // Only its left input can be correlated.
            let rows = self.pull(&top.left)?;
            let plan = LogicalPlan::Join(Join { left: rows.plan, ..top }).recompute_schema()?;
            return Ok(Pulled { plan: Arc::new(plan), ..rows });
        }
        if matches!(kind, LeftSemi | LeftAnti)
            && top.null_equality == NullEquality::NullEqualsNull
            && top.filter.is_none()
        {
            return self.set_operation(top);
        }
        let on: Vec<_> =
            join_conditions(&top).into_iter().flat_map(split_conjunction_owned).collect();
        let (left, right) = (self.pull(&top.left)?, self.pull(&top.right)?);
        match kind {
            Inner => {
                let (correlated, on) = on.into_iter().partition(|on| self.is_correlated(on));
                let plan = join(left.plan, Inner, right.plan, on)?;
                let conditions = [left.conditions, right.conditions].concat();
                self.restrict(Pulled { plan, conditions }, correlated)
            }
            Left | LeftSemi | LeftAnti | LeftMark => {
                let (left, on) = self.for_each_row(left, [on, right.conditions].concat())?;
                Ok(Pulled { plan: join(left.plan, kind, right.plan, on)?, ..left })
            }
            Right | RightSemi | RightAnti | RightMark => {
                let (right, on) = self.for_each_row(right, [on, left.conditions].concat())?;
                Ok(Pulled { plan: join(left.plan, kind, right.plan, on)?, ..right })
            }
            Full => self.full_join(left, right, on),
        }
    }

    fn bind_both(&self, left: Pulled, right: Pulled, on: &[Expr]) -> Result<(Bound, Bound)> {
        let references = self.references(left.conditions.iter().chain(&right.conditions).chain(on));
        Ok((self.bind(left, references.clone())?, self.bind(right, references)?))
    }

    fn full_join(&self, left: Pulled, right: Pulled, on: Vec<Expr>) -> Result<Pulled> {
        let (left, right) = self.bind_both(left, right, &on)?;
        let mut on = left.substitute_all(on)?;
        let mut definitions = Vec::new();
        let mut values = Vec::new();
        for (left, right) in left.values.into_iter().zip(right.values) {
            on.push(not_distinct(left.clone(), right.clone()));
            let either = case(vec![(left.clone().is_not_null(), left)], Some(right));
            let (definition, value) = self.names.column("outer", either);
            definitions.push(definition);
            values.push(value);
        }
        let plan = append(join(left.plan, JoinType::Full, right.plan, on)?, definitions)?;
        Ok(Bound { plan, references: left.references, values }.into_pulled())
    }

    /// `INTERSECT` or `EXCEPT`, which stays a join on all columns, so that it is still known as one.
    fn set_operation(&self, mut top: Join) -> Result<Pulled> {
        let (input, distinct) = match top.left.as_ref() {
            LogicalPlan::Distinct(Distinct::All(input)) => (input, true),
            _ => (&top.left, false),
        };
        let (left, right) = self.bind_both(self.pull(input)?, self.pull(&top.right)?, &[])?;
        let narrow = |bound: &Bound, original: &Node| {
            project(
                Arc::clone(&bound.plan),
                [columns(original.schema()), bound.values.clone()].concat(),
            )
        };
        top.left = narrow(&left, input)?;
        top.right = narrow(&right, &top.right)?;
        if distinct {
            top.left = Arc::new(LogicalPlan::Distinct(Distinct::All(top.left)));
        }
        top.on.extend(left.values.iter().cloned().zip(right.values));
        let plan = Arc::new(LogicalPlan::Join(top).recompute_schema()?);
        Ok(Bound { plan, ..left }.into_pulled())
    }

    pub(super) fn union(&self, top: &Union) -> Result<Pulled> {
        let inputs = top.inputs.iter().map(|input| self.pull(input)).collect::<Result<Vec<_>>>()?;
        let references = self.references(inputs.iter().flat_map(|rows| &rows.conditions));
        let keys: Vec<_> = references.iter().map(|_| self.names.next("outer").into()).collect();
        let inputs = inputs.into_iter().zip(&top.inputs).map(|(rows, original)| {
            let bound = self.bind(rows, references.clone())?;
            let mut exprs = named_like(columns(original.schema()), &top.schema);
            exprs.extend(bound.values.into_iter().zip(&keys).map(|(value, key)| named(value, key)));
            project(bound.plan, exprs)
        });
        let union = Union::try_new_with_loose_types(inputs.collect::<Result<_>>()?)?;
        let mut outputs = columns(&union.schema);
        let values = outputs.split_off(top.schema.fields().len());
        let outputs = [named_like(outputs, &top.schema), values.clone()].concat();
        let plan = project(Arc::new(LogicalPlan::Union(union)), outputs)?;
        Ok(Bound { plan, references, values }.into_pulled())
    }
}
