//! Takes the parts out of a join's filter that need not be computed for every pair of rows.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::JoinSide;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::utils::can_hash;
use datafusion::physical_expr::expressions::{BinaryExpr, CaseExpr, Column, LambdaExpr};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{conjunction_opt, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use earlyjoin::{Residual, Side};

use crate::Expr;
use crate::host::stream::{make_batch, to_core};

/// The input that `part` of `filter` reads, if it reads just one, and `part` in terms of that input.
pub(super) fn one_sided(filter: &JoinFilter, part: &Expr) -> Option<(JoinSide, Expr)> {
    let origin = |column: &Column| &filter.column_indices()[column.index()];
    let sides: Vec<_> = collect_columns(part).iter().map(|column| origin(column).side).collect();
    let side = *sides.first()?;
    if sides.iter().any(|&other| other != side) || is_volatile(part) {
        return None;
    }
    let moved = Arc::clone(part).transform_up(|part| {
        Ok(match part.downcast_ref::<Column>() {
            Some(old) => {
                Transformed::yes(Arc::new(Column::new(old.name(), origin(old).index)) as _)
            }
            None => Transformed::no(part),
        })
    });
    Some((side, moved.data().ok()?))
}

/// The left and the right key, if `term` of `filter` compares the two inputs by `operator`.
pub(super) fn key_pair(
    filter: &JoinFilter,
    term: &Expr,
    operator: Operator,
) -> Option<(Expr, Expr)> {
    let equality = term.downcast_ref::<BinaryExpr>().filter(|term| *term.op() == operator)?;
    let [a, b] = [equality.left(), equality.right()];
    match (one_sided(filter, a)?, one_sided(filter, b)?) {
        _ if a.data_type(filter.schema()).ok()? != b.data_type(filter.schema()).ok()? => None,
        ((JoinSide::Left, left), (JoinSide::Right, right))
        | ((JoinSide::Right, right), (JoinSide::Left, left)) => Some((left, right)),
        _ => None,
    }
}

/// Another condition on the columns of `filter`.
pub fn with_expression(filter: &JoinFilter, expression: Expr) -> JoinFilter {
    JoinFilter::new(expression, filter.column_indices().to_vec(), Arc::clone(filter.schema()))
}

/// The same, without the columns that it does not read, so that they are not gathered for it.
pub(super) fn narrowed(filter: &JoinFilter, expression: Expr) -> Result<JoinFilter> {
    // The variables of a lambda are numbered after the columns.
    if expression.exists(|part| Ok(part.is::<LambdaExpr>()))? {
        return Ok(with_expression(filter, expression));
    }
    let mut read: Vec<_> = collect_columns(&expression).iter().map(Column::index).collect();
    read.sort_unstable();
    let expression = expression.transform_up(|part| {
        let Some(column) = part.downcast_ref::<Column>() else { return Ok(Transformed::no(part)) };
        let index = read.partition_point(|&other| other < column.index());
        Ok(Transformed::yes(Arc::new(Column::new(column.name(), index)) as _))
    });
    let origins = read.iter().map(|&index| filter.column_indices()[index].clone()).collect();
    Ok(JoinFilter::new(expression?.data, origins, Arc::new(filter.schema().project(&read)?)))
}

/// `filter` as the core takes it.
pub(super) fn core_residual(filter: &JoinFilter) -> Residual {
    let side = |side| if side == JoinSide::Left { Side::Left } else { Side::Right };
    let columns = filter.column_indices().iter().map(|column| (side(column.side), column.index));
    residual(columns, Arc::clone(filter.schema()), Arc::clone(filter.expression()))
}

/// Splits `filter` into pairs of keys and the rest. The keys are the terms with `operator`, which
/// DataFusion has left in the filter because its own hash join cannot take their type.
pub(super) fn unhashed_keys(
    filter: &JoinFilter,
    operator: Operator,
) -> (Vec<(Expr, Expr)>, Option<JoinFilter>) {
    let as_keys = |term: &Expr| {
        let data_type = term.children().first()?.data_type(filter.schema()).ok()?;
        key_pair(filter, term, operator).filter(|_| !can_hash(&data_type))
    };
    let mut keys = Vec::new();
    let mut rest = Vec::new();
    for term in split_conjunction(filter.expression()) {
        match as_keys(term) {
            Some(pair) => keys.push(pair),
            None => rest.push(Arc::clone(term)),
        }
    }
    (keys, conjunction_opt(rest).map(|rest| with_expression(filter, rest)))
}

/// `filter` with each part that reads one input replaced by a column. `append` computes such a part
/// once for each row of that input, and says in which column.
pub(super) fn precomputed(
    filter: &JoinFilter,
    mut append: impl FnMut(JoinSide, &Expr) -> Result<usize>,
) -> Result<JoinFilter> {
    let mut fields = Vec::new();
    let mut columns = Vec::new();
    let mut read = |field: Field, origin| {
        let column = Arc::new(Column::new(field.name(), fields.len())) as Expr;
        fields.push(field);
        columns.push(origin);
        Transformed::new(column, true, TreeNodeRecursion::Jump)
    };
    // A branch of a `CASE` may fail on the rows that do not take it.
    let has_branches = filter.expression().exists(|part| Ok(part.is::<CaseExpr>()))?;
    let expression = Arc::clone(filter.expression()).transform_down(|part| {
        if let Some(column) = part.downcast_ref::<Column>() {
            let origin = filter.column_indices()[column.index()].clone();
            return Ok(read(filter.schema().field(column.index()).clone(), origin));
        }
        let Some((side, moved)) = one_sided(filter, &part).filter(|_| !has_branches) else {
            return Ok(Transformed::no(part));
        };
        let field = Field::new(part.to_string(), part.data_type(filter.schema())?, true);
        Ok(read(field, ColumnIndex { index: append(side, &moved)?, side }))
    });
    Ok(JoinFilter::new(expression?.data, columns, Arc::new(Schema::new(fields))))
}

/// A filter for the core that evaluates `condition` on `columns`, which have the schema `schema`.
pub(super) fn residual<I>(
    columns: impl IntoIterator<Item = (I, usize)>,
    schema: SchemaRef,
    condition: Expr,
) -> Residual<I> {
    let evaluate = move |columns: &[ArrayRef], rows| -> Result<_> {
        let verdicts =
            condition.evaluate(&make_batch(&schema, columns.to_vec(), rows)?)?.into_array(rows)?;
        // A condition that is the literal NULL has no Boolean type.
        Ok(cast(&verdicts, &DataType::Boolean)?.as_boolean().clone())
    };
    Residual::new(columns, move |columns, rows| evaluate(columns, rows).map_err(to_core))
}
