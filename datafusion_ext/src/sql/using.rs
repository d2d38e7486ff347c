//! Rewrites `USING` and `NATURAL` as `ON`, and makes a merged column of each pair of keys.
//!
//! That column is the preserved side's, or in a full join the first that is not null. DataFusion has
//! no such column, and picks one of the two by the names of their tables.

use datafusion::common::plan_err;
use datafusion::error::Result;
use datafusion::sql::sqlparser::ast::{
    self, BinaryOperator, Expr, JoinConstraint, JoinOperator, ObjectName,
};

use super::any_case::spelling;
use super::asof::{ends_with_time, ordinary};
use super::names::Resolver;
use super::scope::{Output, Part, Scope, coalesce};
use super::survey::constraint;
use super::tree::{binary, chain};

impl Resolver {
    pub(super) fn join(
        &mut self,
        mut left: Scope,
        operator: &mut JoinOperator,
        mut right: Scope,
    ) -> Result<Scope> {
        use JoinOperator::*;
        let kind = match &*operator {
            AsOf { match_condition, .. } => &ordinary(match_condition, JoinConstraint::None),
            other => other,
        };
        let only = match kind {
            LeftSemi(_) | LeftAnti(_) => Some(left.clone()),
            RightSemi(_) | RightAnti(_) => Some(right.clone()),
            _ => None,
        };
        let merge = match kind {
            Right(_) | RightOuter(_) => |_, right| right,
            FullOuter(_) => coalesce,
            _ => |left, _| left,
        };
        let ends_with_time = ends_with_time(operator);
        if let AsOf { match_condition, .. } = operator {
            let both = Scope { parts: [&left.parts[..], &right.parts].concat() };
            self.resolve_in(both, match_condition)?;
        }
        let mut parts = Vec::new();
        match constraint(operator) {
            Some(JoinConstraint::On(on)) => {
                let both = Scope { parts: [&left.parts[..], &right.parts].concat() };
                self.resolve_in(both, on)?;
            }
            Some(on @ (JoinConstraint::Using(_) | JoinConstraint::Natural)) => {
                let mut tests = Vec::new();
                for [name, right_name] in self.shared_names(on, &left, &right)? {
                    let (x, y) = (left.take(&name)?, right.take(&right_name)?);
                    tests.push(binary(x.clone(), BinaryOperator::Eq, y.clone()));
                    parts.push(Part::Merged { name, value: Box::new(merge(x, y)) });
                }
                if ends_with_time && let Some(Expr::BinaryOp { op, .. }) = tests.last_mut() {
                    *op = BinaryOperator::GtEq;
                }
                let always = Expr::value(ast::Value::Boolean(true));
                *on = JoinConstraint::On(chain(tests, &BinaryOperator::And).unwrap_or(always));
            }
            _ => {}
        }
        parts.extend(left.parts.into_iter().chain(right.parts));
        Ok(only.unwrap_or(Scope { parts }))
    }

    /// The columns that are merged, as each side spells them.
    fn shared_names(
        &self,
        on: &JoinConstraint,
        left: &Scope,
        right: &Scope,
    ) -> Result<Vec<[String; 2]>> {
        if let Some(table) = left.tables().chain(right.tables()).find(|t| t.columns.is_none()) {
            let name = ObjectName::from(table.name.clone());
            return plan_err!(
                "USING and NATURAL need the columns of {name}: it is no known table, or needs an alias that lists them"
            );
        }
        let own = left.outputs();
        let others = right.outputs();
        let spelled = |name: &str, columns: &[Output]| {
            spelling(name, columns).filter(|_| self.any_case).unwrap_or(name).to_owned()
        };
        if let JoinConstraint::Using(names) = on {
            let name = |name: &ObjectName| match &name.0[..] {
                [part] if let Some(name) = part.as_ident() => {
                    Ok([&own, &others].map(|columns| match name.quote_style {
                        None => spelled(&self.name(name), columns),
                        Some(_) => name.value.clone(),
                    }))
                }
                _ => plan_err!("USING takes names without a table, not {name}"),
            };
            return names.iter().map(name).collect();
        }
        let mut shared = Vec::new();
        for output in &own {
            match output {
                Output::Named(name) => {
                    let other = spelled(name, &others);
                    if right.find(&other).next().is_some() && spelled(&other, &own) == *name {
                        shared.push([name.clone(), other]);
                    }
                }
                Output::Unnamed(text)
                    if others
                        .iter()
                        .any(|o| matches!(o, Output::Unnamed(same) if same == text)) =>
                {
                    return plan_err!("both sides of a NATURAL join have {text}; give it an alias");
                }
                Output::Unnamed(_) => {}
            }
        }
        // A name that the left side has twice is reported when it is taken.
        Ok(shared)
    }
}
