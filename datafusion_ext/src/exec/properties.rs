//! What our plan nodes declare about their output. DataFusion drops sorts and chooses how to
//! aggregate on the strength of it, so a false declaration gives wrong rows.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::common::{JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::physical_expr::equivalence::{
    EquivalenceClass, EquivalenceGroup, ProjectionMapping, join_equivalence_properties,
};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, EvaluationType};
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning, PlanProperties};
use earlyjoin::{Algorithm, Side};

use super::JoinSpec;
use crate::Plan;

/// Whether an output row may hold nulls in place of a row of `side`.
pub(crate) fn is_padded(join_type: JoinType, side: Side) -> bool {
    matches!(
        (join_type, side),
        (JoinType::Full, _) | (JoinType::Left, Side::Right) | (JoinType::Right, Side::Left)
    )
}

/// The equivalences that still hold once rows of nulls are added to an input. Columns that were
/// equal are null together. A constant is lost, and so is an equality such as `coalesce(a, 0) = b`.
pub(crate) fn after_padding(facts: &EquivalenceProperties) -> Result<EquivalenceProperties> {
    let columns = facts.eq_group().iter().map(|class| {
        EquivalenceClass::new(class.iter().filter(|member| member.is::<Column>()).cloned())
    });
    let mut kept = EquivalenceProperties::new(Arc::clone(facts.schema()));
    kept.add_equivalence_group(EquivalenceGroup::new(columns.filter(|class| class.len() > 1)))?;
    Ok(kept)
}

/// The properties of any of our nodes. Each polls its inputs from tasks of its own, and so is eager.
pub(crate) fn of_node(
    facts: EquivalenceProperties,
    partitions: usize,
    emission: EmissionType,
    inputs: &[Plan],
) -> PlanProperties {
    let boundedness = match inputs.iter().any(|input| input.boundedness().is_unbounded()) {
        true => Boundedness::Unbounded { requires_infinite_memory: false },
        false => Boundedness::Bounded,
    };
    PlanProperties::new(facts, Partitioning::UnknownPartitioning(partitions), emission, boundedness)
        .with_evaluation_type(EvaluationType::Eager)
}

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
