//! Splits an inner join on `A OR B OR …`, where each alternative has keys.
//!
//! Every row is sent once for each alternative, by the keys of that. The label of a copy tells
//! which alternative it serves, and two copies match only by their own alternative and if no earlier
//! one accepts them. So a pair comes out once, where the keys of its first alternative lead.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{JoinSide, JoinType};
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::conjunction;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, lit};
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use earlyjoin_datafusion::earlyjoin::Side;
use earlyjoin_datafusion::internals::{Alternatives, with_expression};

use super::{Binary, Splitter, hashable, size};
use crate::Expr;
use crate::route::{CELL_COLUMN, KeysInTurn, Routing};

/// Lets `filter` read column `index` of an input, and returns that as an expression.
pub(super) fn add_column(
    filter: &mut JoinFilter,
    side: Side,
    index: usize,
    name: &str,
    data_type: DataType,
) -> Expr {
    let mut fields = filter.schema().fields().to_vec();
    let mut origins = filter.column_indices().to_vec();
    let column = Arc::new(Column::new(name, fields.len()));
    fields.push(Arc::new(Field::new(name, data_type, false)));
    let side = if side == Side::Left { JoinSide::Left } else { JoinSide::Right };
    origins.push(ColumnIndex { index, side });
    *filter =
        JoinFilter::new(Arc::clone(filter.expression()), origins, Arc::new(Schema::new(fields)));
    column
}

fn binary_expr(left: &Expr, operator: Operator, right: Expr) -> Expr {
    Arc::new(BinaryExpr::new(Arc::clone(left), operator, right))
}

impl Splitter<'_> {
    /// Adds the exchanges to the join, or returns false if it is of another kind or a broadcast
    /// sends less.
    pub fn by_alternatives(&self, binary: &mut Binary) -> Result<bool> {
        let join = &binary.join;
        let is_fit = join.by_alternatives && join.join_type == JoinType::Inner;
        let found = Alternatives::of(join).filter(|_| is_fit).zip(join.filter.clone());
        let Some((Alternatives { terms, shared }, mut filter)) = found else { return Ok(false) };
        let mut routings = [Vec::new(), Vec::new()];
        for term in &terms {
            // A flag may guard the computing of a key, and only the join knows of flags.
            let is_total = |key: &Expr| !term.has_flags() || key.children().is_empty();
            let pairs = term.keys.iter().filter(|((a, b), _)| is_total(a) && is_total(b));
            let keys = hashable(join, &pairs.map(|(pair, _)| pair.clone()).collect::<Vec<_>>());
            if keys[0].is_empty() {
                return Ok(false);
            }
            let nulls_match = term.keys.iter().any(|(_, null_safe)| *null_safe);
            routings.iter_mut().zip(keys).for_each(|(all, keys)| all.push((keys, nulls_match)));
        }
        let [left, right] = join.inputs.each_ref().map(size);
        let count = terms.len();
        if count as f64 * (left + right) > left.max(right) + self.tasks as f64 * left.min(right) {
            return Ok(false);
        }

        let [left, right] = [0, 1].map(|input| {
            let routing = Routing::KeysInTurn(KeysInTurn(routings[input].clone()));
            self.routed(&join.inputs[input], routing, count)
        });
        let served = Side::BOTH.map(|side| {
            let index = join.inputs[side as usize].schema().fields().len();
            let label = add_column(&mut filter, side, index, CELL_COLUMN, DataType::UInt64);
            binary_expr(&label, Operator::Modulo, lit(count as u64))
        });
        let own = |number: usize| {
            let serves =
                served.iter().map(|one| binary_expr(one, Operator::Eq, lit(number as u64)));
            let earlier = terms[..number].iter();
            let is_new = earlier
                .map(|term| binary_expr(&term.condition, Operator::IsDistinctFrom, lit(true)));
            conjunction(serves.chain([Arc::clone(&terms[number].condition)]).chain(is_new))
        };
        let any = (0..count).map(own).reduce(|a, b| binary_expr(&a, Operator::Or, b));
        binary.join.filter =
            Some(with_expression(&filter, conjunction(any.into_iter().chain(shared))));
        binary.widen([left?, right?]);
        Ok(true)
    }
}
