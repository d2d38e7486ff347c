//! Gives the standard's answers where DataFusion 55 plans a query wrongly.
//!
//! Every rule here does nothing under `algorithm = 'stock'`.

mod aggregates;
mod comparisons;
mod fields;
mod functions;
mod implicit_groups;
mod null_safe;
pub(crate) mod plans;
mod sample;
mod sort_keys;
mod spanning_keys;
mod statistics;
mod subquery;
mod subquery_order;
mod syntax;
mod unmerged;
mod volatile;
mod zones;

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::ScalarUDF;
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use self::aggregates::{AboveTotals, KeepTypes, WithoutFalseKeys};
use self::comparisons::WidenComparisons;
pub(crate) use self::comparisons::as_nanoseconds;
use self::fields::{NullStructFields, QualifyKeys, TryFieldPushdown};
use self::functions::ReplaceAggregates;
pub use self::functions::aggregate_functions;
use self::implicit_groups::DropImplicitGroups;
use self::null_safe::{ExtractNullSafeKeys, ExtractPlainKeys};
use self::sample::row_hash;
use self::sort_keys::ComputeSortKeys;
use self::spanning_keys::KeepSpanningKeys;
pub(crate) use self::statistics::without_signed_bounds;
use self::statistics::{DoubtFileBounds, SoundPruning};
pub(crate) use self::subquery::subquery_of;
use self::subquery::{UnnestSubqueries, single_row};
use self::subquery_order::KeepSubqueryOrder;
pub(crate) use self::subquery_order::keeping_order;
use self::syntax::Relations;
pub use self::syntax::{parse_statement, plan_statement, standard_sql};
use self::unmerged::RefuseUnmergedColumns;
use self::volatile::{IsolateVolatile, PinVolatile};
use self::zones::{KeepLocalTimes, UTC};
use crate::EarlyJoinRule;
use crate::key_filter::PlaceKeyFilters;
use crate::options::{Choice, EarlyJoinOptions};
use crate::share::{FindCtes, ResolveCtes, Sharing};
use crate::time::{FiltersIntoAsof, FindAsofJoins};

pub(crate) fn is_stock(config: &ConfigOptions) -> bool {
    config.extensions.get::<EarlyJoinOptions>().is_some_and(|ours| ours.algorithm == Choice::Stock)
}

/// The type of the values, whether or not a dictionary holds them.
pub(crate) fn value_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => values,
        other => other,
    }
}

/// Our scalar functions, which rewrites put into plans.
pub fn scalar_functions() -> [Arc<ScalarUDF>; 2] {
    [single_row(), row_hash()]
}

/// Tells the rules that a builder has from an earlier session of its new query planner.
pub(crate) fn renew(builder: &mut SessionStateBuilder, sharing: &Sharing) {
    let renewed: [Arc<dyn AnalyzerRule + Send + Sync>; 3] = [
        Arc::new(ResolveCtes(sharing.clone())),
        Arc::new(FindAsofJoins(sharing.clone())),
        Arc::new(UnnestSubqueries(sharing.clone())),
    ];
    for rule in builder.analyzer().iter_mut().flat_map(|analyzer| &mut analyzer.rules) {
        if let Some(new) = renewed.iter().find(|new| new.name() == rule.name()) {
            *rule = Arc::clone(new);
        }
    }
}

/// Puts the rules among DataFusion's, unless they are there.
pub(crate) fn install(builder: &mut SessionStateBuilder, sharing: &Sharing) {
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    if rules.iter().any(|rule| rule.name() == FindCtes.name()) {
        return;
    }
    if let Some(index) = rules.iter().position(|rule| rule.name() == TypeCoercion::new().name()) {
        rules.insert(index + 1, Arc::new(ReplaceAggregates));
        rules.insert(index + 1, Arc::new(ComputeSortKeys));
        rules.insert(index + 1, Arc::new(IsolateVolatile));
        rules.insert(index + 1, Arc::new(UnnestSubqueries(sharing.clone())));
        rules.insert(index + 1, Arc::new(FindAsofJoins(sharing.clone())));
        rules.insert(index + 1, Arc::new(NullStructFields));
        rules.insert(index, Arc::new(WidenComparisons));
        rules.insert(index, Arc::new(KeepLocalTimes));
    }
    rules.insert(0, Arc::new(ResolveCtes(sharing.clone())));
    rules.insert(0, Arc::new(KeepSubqueryOrder));
    rules.insert(0, Arc::new(DropImplicitGroups));
    rules.insert(0, Arc::new(RefuseUnmergedColumns));
    rules.insert(0, Arc::new(FindCtes));
    let parser = &mut builder.config().get_or_insert_default().options_mut().sql_parser;
    parser.collect_spans = true;
    parser.enable_subquery_sort_elimination = false;
    builder.scalar_functions().get_or_insert_default().extend(scalar_functions());
    builder.relation_planners().get_or_insert_default().push(Arc::new(Relations));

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
            "push_down_filter" => {
                let known = Arc::new(FiltersIntoAsof(Arc::new(AboveTotals(stock))));
                *rule = Arc::new(PinVolatile(known));
            }
            "single_distinct_aggregation_to_group_by" => *rule = Arc::new(KeepTypes(stock)),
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
