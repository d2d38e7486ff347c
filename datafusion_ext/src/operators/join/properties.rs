//! What a join of two inputs declares about its output.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::common::{JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::equivalence::{ProjectionMapping, join_equivalence_properties};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::{ExecutionPlanProperties, PlanProperties};
use earlyjoin::{Algorithm, Side};

use super::spec::JoinSpec;
use crate::operators::properties::{after_padding, is_padded, of_node};

pub(crate) fn of_binary_join(
    join: &JoinSpec,
    algorithm: Algorithm,
    partitions: usize,
) -> Result<PlanProperties> {
    let [left, right] = &join.inputs;
    let schema = Arc::new(build_join_schema(&left.schema(), &right.schema(), &join.join_type).0);
    let surviving = |side| {
        let mut facts = join.input(side).equivalence_properties().clone();
        // Rows change partition here, so nothing that held within one partition survives.
        facts.clear_orderings();
        facts.clear_per_partition_constants();
        if is_padded(join.join_type, side) { after_padding(&facts) } else { Ok(facts) }
    };
    let mut facts = join_equivalence_properties(
        surviving(Side::Left)?,
        surviving(Side::Right)?,
        &join.join_type,
        Arc::clone(&schema),
        &[false, false],
        None,
        &join.on,
    )?;
    if join.is_sorted_by(algorithm) && partitions == 1 {
        let nulls_first = join.null_equality == NullEquality::NullEqualsNull;
        let options = SortOptions { descending: false, nulls_first };
        facts.add_ordering(
            join.on.iter().map(|(key, _)| PhysicalSortExpr::new(Arc::clone(key), options)),
        );
    }
    if let Some(projection) = &join.projection {
        let mapping = ProjectionMapping::from_indices(projection, &schema)?;
        facts = facts.project(&mapping, Arc::new(schema.project(projection)?));
    }
    let only_unmatched = matches!(join.join_type, JoinType::LeftAnti | JoinType::RightAnti);
    let emission = match join.waits_forever() {
        true if only_unmatched => EmissionType::Final,
        true => EmissionType::Both,
        false => EmissionType::Incremental,
    };
    Ok(of_node(facts, partitions, emission, &join.inputs))
}
