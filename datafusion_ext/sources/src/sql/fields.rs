//! Finds the fields of structs whose names a query spells in another case.

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Column, DFSchema, TableReference};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::get_field;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawFieldAccessExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, GetFieldAccess};

/// Goes before DataFusion's own planners, which take names as they are.
#[derive(Debug)]
pub struct FieldsInAnyCase;

/// The field called `name`, or else the only one that is called so but for case.
fn find<'a>(parent: &'a DataType, name: &str) -> Option<&'a Field> {
    let DataType::Struct(fields) = parent else { return None };
    let mut alike =
        fields.iter().filter(|field| field.name().to_lowercase() == name.to_lowercase());
    let only = alike.next().filter(|_| alike.next().is_none());
    fields.find(name).map(|(_, exact)| exact).or(only).map(|field| field.as_ref())
}

impl ExprPlanner for FieldsInAnyCase {
    fn plan_compound_identifier(
        &self,
        column: &Field,
        table: Option<&TableReference>,
        names: &[String],
    ) -> Result<PlannerResult<Vec<Expr>>> {
        let mut expr = Expr::Column(Column::from((table, column)));
        let mut field = Some(column);
        for name in names {
            field = field.and_then(|parent| find(parent.data_type(), name));
            expr = get_field(expr, field.map_or(name, Field::name).as_str());
        }
        Ok(PlannerResult::Planned(expr))
    }

    fn plan_field_access(
        &self,
        mut access: RawFieldAccessExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawFieldAccessExpr>> {
        if let GetFieldAccess::NamedStructField { name } = &mut access.field_access
            && let Ok(parent) = access.expr.get_type(schema)
            && let Some(field) = name.try_as_str().flatten().and_then(|name| find(&parent, name))
        {
            *name = field.name().as_str().into();
        }
        Ok(PlannerResult::Original(access))
    }
}
