//! Makes a field of a null struct null. DataFusion returns whatever its array holds in that place.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::source_as_provider;
use datafusion::error::Result;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

use crate::expr::logical::case;
use crate::options::is_stock;
use crate::plan::logical::{any_expr, any_node, rewrite_exprs, rewrite_up};

#[derive(Debug)]
pub(crate) struct NullStructFields;

impl AnalyzerRule for NullStructFields {
    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if is_stock(config) || !any_node(&plan, |node| any_expr(node, is_field_access)) {
            return Ok(plan);
        }
        // In Parquet an optional field is null with its struct, and a test would read all the others.
        let all_from_parquet = !any_node(&plan, may_make_structs);
        rewrite_up(plan, |node| {
            if !any_expr(&node, is_field_access) {
                return Ok(Transformed::no(node));
            }
            let schema = merge_schema(&node.inputs());
            rewrite_exprs(node, |expr| {
                expr.transform_up(|part| guard(part, &schema, all_from_parquet))
            })
        })
        .data()
    }

    fn name(&self) -> &str {
        "earlyjoin_struct_fields"
    }
}

fn is_field_access(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == "get_field")
}

fn may_make_structs(node: &LogicalPlan) -> bool {
    match node {
        LogicalPlan::TableScan(scan) => {
            let is_parquet = source_as_provider(&scan.source).is_ok_and(|table| {
                let table = table.downcast_ref::<ListingTable>();
                table.is_some_and(|table| table.options().format.is::<ParquetFormat>())
            });
            !is_parquet && scan.source.schema().fields().iter().any(|f| f.data_type().is_nested())
        }
        LogicalPlan::Extension(_) => true,
        _ => any_expr(node, |part| match part {
            Expr::ScalarFunction(call) => call.name() == "nullif",
            Expr::Literal(value, _) => value.data_type().is_nested(),
            _ => false,
        }),
    }
}

fn guard(expr: Expr, schema: &DFSchema, all_from_parquet: bool) -> Result<Transformed<Expr>> {
    let Expr::ScalarFunction(call) = &expr else { return Ok(Transformed::no(expr)) };
    if !is_field_access(&expr) || call.args.len() < 2 {
        return Ok(Transformed::no(expr));
    }
    let mut value = call.args[0].clone();
    let mut changed = false;
    for name in &call.args[1..] {
        let Ok((_, parent)) = value.to_field(schema) else { return Ok(Transformed::no(expr)) };
        let field = match (parent.data_type(), name.as_literal().and_then(|n| n.try_as_str()?)) {
            (DataType::Struct(fields), Some(name)) => fields.find(name).map(|(_, field)| field),
            _ => None,
        };
        let access = call.func.call(vec![value.clone(), name.clone()]);
        let hides_values = field.is_some_and(|field| !field.is_nullable() || !all_from_parquet);
        value = match hides_values && parent.is_nullable() {
            true => {
                changed = true;
                case(vec![(value.is_not_null(), access)], None)
            }
            false => access,
        };
    }
    Ok(if changed { Transformed::yes(value) } else { Transformed::no(expr) })
}
