//! Gives the standard's answers where DataFusion 55 plans a query wrongly.
//!
//! Every rule here does nothing under `algorithm = 'stock'`.

mod aggregates;
mod comparisons;
mod fields;
mod implicit_groups;
mod null_safe;
mod plans;
mod spanning_keys;
mod statistics;
mod subquery;
mod syntax;
mod unmerged;

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use self::aggregates::{AboveTotals, WithoutFalseKeys};
use self::comparisons::WidenComparisons;
use self::fields::{NullStructFields, QualifyKeys, TryFieldPushdown};
use self::implicit_groups::DropImplicitGroups;
use self::null_safe::{ExtractNullSafeKeys, ExtractPlainKeys};
use self::spanning_keys::KeepSpanningKeys;
pub(crate) use self::statistics::without_signed_bounds;
use self::statistics::{DoubtFileBounds, SoundPruning};
use self::subquery::{UnnestSubqueries, single_row};
pub use self::syntax::{parse_statement, plan_statement, standard_sql};
use self::unmerged::RefuseUnmergedColumns;
use crate::EarlyJoinRule;
use crate::key_filter::PlaceKeyFilters;
use crate::options::{Choice, EarlyJoinOptions};

fn is_stock(config: &ConfigOptions) -> bool {
    config.extensions.get::<EarlyJoinOptions>().is_some_and(|ours| ours.algorithm == Choice::Stock)
}

/// The type of the values, whether or not a dictionary holds them.
pub(crate) fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

/// Puts the rules among DataFusion's, unless they are there.
pub(crate) fn install(builder: &mut SessionStateBuilder) {
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    if rules.iter().any(|rule| rule.name() == UnnestSubqueries.name()) {
        return;
    }
    if let Some(index) = rules.iter().position(|rule| rule.name() == TypeCoercion::new().name()) {
        rules.insert(index + 1, Arc::new(UnnestSubqueries));
        rules.insert(index + 1, Arc::new(NullStructFields));
        rules.insert(index, Arc::new(WidenComparisons));
    }
    rules.insert(0, Arc::new(DropImplicitGroups));
    rules.insert(0, Arc::new(RefuseUnmergedColumns));
    builder.config().get_or_insert_default().options_mut().sql_parser.collect_spans = true;
    builder.scalar_functions().get_or_insert_default().push(single_row());

    let rules = &mut builder.optimizer().get_or_insert_default().rules;
    let mut finds_keys = false;
    for rule in rules.iter_mut() {
        let stock = Arc::clone(rule);
        match stock.name() {
            "replace_distinct_aggregate" | "eliminate_group_by_constant" => {
                *rule = Arc::new(WithoutFalseKeys(stock));
            }
            "extract_leaf_expressions" => *rule = Arc::new(TryFieldPushdown),
            "eliminate_cross_join" => *rule = Arc::new(KeepSpanningKeys(stock)),
            "push_down_filter" => *rule = Arc::new(AboveTotals(stock)),
            "extract_equijoin_predicate" => {
                (*rule, finds_keys) = (Arc::new(ExtractPlainKeys(stock)), true);
            }
            _ => {}
        }
    }
    rules.retain(|rule| rule.name() != "push_down_leaf_projections");
    if finds_keys {
        rules.push(Arc::new(ExtractNullSafeKeys));
    }
    rules.push(Arc::new(QualifyKeys));

    let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
    rules.insert(0, Arc::new(DoubtFileBounds));
    // The rules that place key filters wrap the scans, which this one would then not recognise.
    let wraps_scans =
        |name: &str| name == PlaceKeyFilters.name() || name == EarlyJoinRule::new().name();
    let place = rules.iter().rposition(|rule| wraps_scans(rule.name())).unwrap_or(rules.len());
    rules.insert(place, Arc::new(SoundPruning));
}
