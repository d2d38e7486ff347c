//! What our plan nodes declare about their output. DataFusion drops sorts and chooses how to
//! aggregate on the strength of it, so a false declaration gives wrong rows.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::error::Result;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_expr::equivalence::{EquivalenceClass, EquivalenceGroup};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, EvaluationType};
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning, PlanProperties};
use earlyjoin::Side;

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
pub(super) fn of_node(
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
