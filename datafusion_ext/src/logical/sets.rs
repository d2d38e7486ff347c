//! Finds set operations while they can still be told from joins.
//!
//! DataFusion writes each as a semi or anti join on all columns with nulls equal, which SQL cannot
//! say in any other way before the optimizer has run. Without `ALL`, the left input is `DISTINCT`.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchemaRef, JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::{
    Distinct, Expr, ExprSchemable, Extension, Join, LogicalPlan, Projection,
    UserDefinedLogicalNodeCore,
};
use datafusion::optimizer::AnalyzerRule;
use earlyjoin::SetOperator;

use super::shared_table::{Sharing, SharingPolicy};
use crate::compat::comparisons::operands::as_nanoseconds;
use crate::expr::types::cast_is_lossless;
use crate::options::{Choice, EarlyJoinOptions};
use crate::plan::logical::{columns, numbered, project};

#[derive(PartialEq, Eq, Hash)]
pub(crate) struct SetNode {
    pub operator: SetOperator,
    inputs: Vec<LogicalPlan>,
}

/// A query planner that does not know this node shows this text in its error.
impl fmt::Debug for SetNode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "earlyjoin's {:?}. To plan it, call with_earlyjoin() after with_query_planner()",
            self.operator
        )
    }
}

impl PartialOrd for SetNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self.operator as u8, &self.inputs).partial_cmp(&(other.operator as u8, &other.inputs))
    }
}

impl UserDefinedLogicalNodeCore for SetNode {
    fn name(&self) -> &str {
        "EarlySet"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        self.inputs.iter().collect()
    }

    fn schema(&self) -> &DFSchemaRef {
        self.inputs[0].schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "EarlySet: {:?}", self.operator)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { operator: self.operator, inputs })
    }

    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![(0..self.inputs[0].schema().fields().len()).collect(); 2])
    }
}

#[derive(Debug)]
pub(crate) struct FindSetOperations(pub Sharing);

impl AnalyzerRule for FindSetOperations {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if EarlyJoinOptions::of(config).algorithm == Choice::Stock {
            return Ok(plan);
        }
        let has_planner = self.0.policy(config) != SharingPolicy::Never;
        plan.transform_up_with_subqueries(|node| {
            let found = if let LogicalPlan::Join(join) = &node {
                set_operation(join, has_planner)?
            } else {
                None
            };
            Ok(found.map_or(Transformed::no(node), Transformed::yes))
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_set_operations"
    }
}

/// Whether `keys` are all columns of `input` in order, each perhaps under a cast.
fn are_all_columns(keys: &[Expr], input: &LogicalPlan) -> bool {
    let is = |(key, column): (&Expr, Column)| match key {
        Expr::Cast(cast) => *cast.expr == Expr::Column(column),
        key => *as_nanoseconds(key).map_or(key, |(time, _)| time) == Expr::Column(column),
    };
    !keys.is_empty()
        && keys.len() == input.schema().fields().len()
        && keys.iter().zip(input.schema().columns()).all(is)
}

/// `INTERSECT ALL` or `EXCEPT ALL` in nodes that any planner knows. The copies of a row are numbered
/// in each input, which makes all rows distinct, and a semi or anti join then matches the numbers too.
fn with_numbered_copies(mut join: Join) -> Result<LogicalPlan> {
    let outputs = columns(&join.schema);
    let (left_keys, right_keys) = join.on.iter().cloned().unzip();
    let (left, left_copy) = numbered(join.left, "left_copy", left_keys, Vec::new())?;
    let (right, right_copy) = numbered(join.right, "right_copy", right_keys, Vec::new())?;
    join.on.push((left_copy, right_copy));
    let join = LogicalPlan::Join(Join { left, right, ..join }).recompute_schema()?;
    project(Arc::new(join), outputs).map(Arc::unwrap_or_clone)
}

/// What to put in place of `join`, if it stands for a set operation.
fn set_operation(join: &Join, has_planner: bool) -> Result<Option<LogicalPlan>> {
    let (left_keys, right_keys): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
    let is_set = join.null_equality == NullEquality::NullEqualsNull
        && join.filter.is_none()
        && are_all_columns(&left_keys, &join.left)
        && are_all_columns(&right_keys, &join.right);
    // DataFusion can decorrelate a join, but not our node.
    let correlated = |input: &LogicalPlan| input.exists(|node| Ok(node.contains_outer_reference()));
    if !is_set || correlated(&join.left)? || correlated(&join.right)? {
        return Ok(None);
    }
    let (left, all) = match join.left.as_ref() {
        LogicalPlan::Distinct(Distinct::All(input)) => (input, false),
        _ => (&join.left, true),
    };
    let operator = match (join.join_type, all) {
        (JoinType::LeftSemi, false) => SetOperator::Intersect,
        (JoinType::LeftSemi, true) => SetOperator::IntersectAll,
        (JoinType::LeftAnti, false) => SetOperator::Except,
        (JoinType::LeftAnti, true) => SetOperator::ExceptAll,
        _ => return Ok(None),
    };

    // A time that is compared as a number cannot be cast back.
    if !has_planner || left_keys.iter().any(|key| as_nanoseconds(key).is_some()) {
        // Without `ALL`, the join gives the right rows as it is.
        return all.then(|| with_numbered_copies(join.clone())).transpose();
    }

    // Rows are compared in the types that both inputs were cast to, and then cast back.
    let project = |keys: Vec<Expr>, input: &Arc<LogicalPlan>| {
        let keys = keys
            .into_iter()
            .enumerate()
            .map(|(index, key)| key.alias(format!("column{}", index + 1)));
        Projection::try_new(keys.collect(), Arc::clone(input)).map(LogicalPlan::Projection)
    };
    let inputs = vec![project(left_keys, left)?, project(right_keys, &join.right)?];
    let node = LogicalPlan::Extension(Extension { node: Arc::new(SetNode { operator, inputs }) });
    let common = Arc::clone(node.schema());
    let mut restored = Vec::new();
    for (index, (table, field)) in join.schema.iter().enumerate() {
        if !all && !cast_is_lossless(field.data_type(), common.field(index).data_type()) {
            return Ok(None);
        }
        let column = Expr::Column(Column::from(common.qualified_field(index)));
        restored.push(
            column
                .cast_to(field.data_type(), &common)?
                .alias_qualified(table.cloned(), field.name()),
        );
    }
    Ok(Some(LogicalPlan::Projection(Projection::try_new(restored, Arc::new(node))?)))
}
