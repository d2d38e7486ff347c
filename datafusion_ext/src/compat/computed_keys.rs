//! Keeps the fields of structs and other computed values from breaking the plan of a join.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, JoinSide};
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExpressionPlacement, LogicalPlan};
use datafusion::optimizer::extract_leaf_expressions::{
    ExtractLeafExpressions, PushDownLeafProjections,
};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::options::is_stock;
use crate::plan::logical::{any_expr, any_node};

/// Stands in for DataFusion's two rules that compute fields next to the scans. They break some plans
/// with joins, and such a plan goes on without them.
#[derive(Debug)]
pub(crate) struct TryFieldPushdown;

impl OptimizerRule for TryFieldPushdown {
    fn name(&self) -> &str {
        "earlyjoin_field_pushdown"
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let push_down = |plan| {
            ExtractLeafExpressions::new().rewrite(plan, config)?.transform_data(|plan| {
                let rule = PushDownLeafProjections::new();
                plan.transform_down_with_subqueries(|node| rule.rewrite(node, config))
            })
        };
        let is_movable = |part: &Expr| {
            matches!(part, Expr::ScalarFunction(_))
                && part.placement() == ExpressionPlacement::MoveTowardsLeafNodes
        };
        if !any_node(&plan, |node| any_expr(node, is_movable)) {
            return Ok(Transformed::no(plan));
        }
        let with_schemas = |plan: LogicalPlan| {
            plan.transform_up_with_subqueries(|node| {
                qualify_conditions(node)?.data.recompute_schema().map(Transformed::yes)
            })
        };
        let pushed = push_down(plan.clone()).and_then(|pushed| with_schemas(pushed.data));
        if is_stock(&config.options()) {
            return pushed;
        }
        let is_sound = |pushed: &Transformed<LogicalPlan>| {
            pushed.data.schema().logically_equivalent_names_and_types(plan.schema())
                && !any_node(&pushed.data, misses_a_column)
        };
        let pushed = pushed.ok().filter(is_sound);
        Ok(pushed.unwrap_or(Transformed::no(plan)))
    }
}

fn misses_a_column(node: &LogicalPlan) -> bool {
    let inputs = node.inputs();
    let is_there = |column: &Column| inputs.iter().any(|input| input.schema().has_column(column));
    !inputs.is_empty() && any_expr(node, |part| part.try_as_col().is_some_and(|c| !is_there(c)))
}

/// Gives each bare column of `expr` its table in `inputs`, if it has one there.
fn qualify(expr: Expr, inputs: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_up(|part| {
        let bare = part.try_as_col().filter(|column| column.relation.is_none());
        let found = bare.and_then(|bare| inputs.qualified_field_from_column(bare).ok());
        Ok(match found.filter(|(table, _)| table.is_some()) {
            Some(field) => Transformed::yes(Expr::Column(Column::from(field))),
            None => Transformed::no(part),
        })
    })
}

/// DataFusion computes fields below a join, and names them in conditions without their table. Its
/// other rules then take the two spellings for two columns.
fn qualify_conditions(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) {
        return Ok(Transformed::no(node));
    }
    let inputs = merge_schema(&node.inputs());
    node.map_expressions(|expr| qualify(expr, &inputs))
}

/// DataFusion's physical planner makes a column of each computed key. It fails if that key has a bare
/// column, or the name of another key: one that differs only by a cast within it, or the same constant
/// on the other side.
#[derive(Debug)]
pub(crate) struct QualifyKeys;

impl OptimizerRule for QualifyKeys {
    fn name(&self) -> &str {
        "earlyjoin_qualify_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(
        &self,
        mut plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        let mut changed = false;
        if let LogicalPlan::Join(join) = &mut plan
            && !is_stock(&config.options())
        {
            let keys = join.on.iter_mut();
            for (key, side) in keys.flat_map(|(a, b)| [(a, &join.left), (b, &join.right)]) {
                let qualified = qualify(std::mem::take(key), side.schema())?;
                *key = qualified.data;
                changed |= qualified.transformed;
            }
            let keys =
                join.on.iter_mut().flat_map(|(a, b)| [(JoinSide::Left, a), (JoinSide::Right, b)]);
            changed |= name_apart(keys, config);
        }
        Ok(Transformed::new_transformed(plan, changed))
    }
}

/// Gives a new name to each computed key that has the name of another, and says whether one did.
fn name_apart<'a>(
    keys: impl Iterator<Item = (JoinSide, &'a mut Expr)>,
    config: &dyn OptimizerConfig,
) -> bool {
    let mut named = Vec::<(String, JoinSide, Expr)>::new();
    let mut changed = false;
    for (side, key) in keys.filter(|(_, key)| !matches!(key, Expr::Column(_) | Expr::Cast(_))) {
        let name = key.schema_name().to_string();
        if named.iter().any(|(taken, own, other)| *taken == name && (*own != side || other != key))
        {
            *key = std::mem::take(key).alias(config.alias_generator().next("__key"));
            changed = true;
        } else {
            named.push((name, side, key.clone()));
        }
    }
    changed
}
