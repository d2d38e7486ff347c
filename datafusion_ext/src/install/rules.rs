//! Every rule of ours, in the order in which they run, with the reason for its place.

use std::sync::Arc;

use datafusion::optimizer::{AnalyzerRule, OptimizerRule};
use datafusion::physical_optimizer::PhysicalOptimizerRule;

use super::place::{Place, Step};
use crate::compat::aggregates::ReplaceAggregates;
use crate::compat::circular_equalities::HideCircularEqualities;
use crate::compat::comparisons::WidenComparisons;
use crate::compat::computed_keys::{QualifyKeys, TryFieldPushdown};
use crate::compat::distinct_sums::KeepTypes;
use crate::compat::false_keys::WithoutFalseKeys;
use crate::compat::filter_guard::GuardedPushdown;
use crate::compat::filtered_totals::AboveTotals;
use crate::compat::implicit_groups::DropImplicitGroups;
use crate::compat::null_safe::{ExtractNullSafeKeys, ExtractPlainKeys};
use crate::compat::null_structs::NullStructFields;
use crate::compat::outer_types::RetypeOuterColumns;
use crate::compat::parquet_statistics::{DoubtFileBounds, SoundPruning};
use crate::compat::property_mask::MaskProperties;
use crate::compat::sort_keys::ComputeSortKeys;
use crate::compat::spanning_keys::KeepSpanningKeys;
use crate::compat::subquery_order::KeepSubqueryOrder;
use crate::compat::unmerged::RefuseUnmergedColumns;
use crate::compat::volatile::{IsolateVolatile, PinVolatile};
use crate::compat::zones::KeepLocalTimes;
use crate::logical::asof::FindAsofJoins;
use crate::logical::asof::node::FiltersIntoAsof;
use crate::logical::cte::{FindCtes, ResolveCtes};
use crate::logical::null_safe_keys::FindNullSafeKeys;
use crate::logical::sets::FindSetOperations;
use crate::logical::shared_table::Sharing;
use crate::logical::subquery::UnnestSubqueries;
use crate::optimizer::choose::PoolSize;
use crate::optimizer::event_times::UseEventTimes;
use crate::optimizer::fit_memory::FitMemoryLimit;
use crate::optimizer::fuse::FuseAggregates;
use crate::optimizer::keep_moving::KeepRowsMoving;
use crate::optimizer::key_filters::PlaceKeyFilters;
use crate::optimizer::ordered_distinct::UnlimitOrderedDistinct;
use crate::optimizer::read_ahead::ReadAhead;
use crate::optimizer::replace::ReplaceJoins;
use crate::optimizer::share::ShareSubplans;
use crate::optimizer::standalone::EarlyJoinRule;

type Analyzer = dyn AnalyzerRule + Send + Sync;
type Logical = dyn OptimizerRule + Send + Sync;
type Physical = dyn PhysicalOptimizerRule + Send + Sync;

/// The rules that run once on a logical plan, before it is optimized.
pub(super) fn analyzer(sharing: &Sharing) -> Vec<Step<Analyzer>> {
    use Place::{After, Before, First};
    use Step::Insert;
    const COERCION: &str = "type_coercion";
    vec![
        // It knows the copies of a CTE by their addresses, which any rewrite would change.
        Insert(First, Arc::new(FindCtes)),
        // It reads the source spans of columns, which rewrites lose.
        Insert(First, Arc::new(RefuseUnmergedColumns)),
        // No rule may rely on the groups that the SQL planner has added.
        Insert(First, Arc::new(DropImplicitGroups)),
        // It has to see into CTEs, whose definitions the next rule hides.
        Insert(First, Arc::new(KeepSubqueryOrder)),
        // The later rules then meet each definition where it is inlined, or when it is planned.
        Insert(First, Arc::new(ResolveCtes(sharing.clone()))),
        // Every rule that picks a type for an outer column has to know its true one.
        Insert(Before(COERCION), Arc::new(RetypeOuterColumns)),
        // It looks for two casts as they were written, and coercion adds others.
        Insert(Before(COERCION), Arc::new(KeepLocalTimes)),
        // It picks the types of comparisons before coercion picks narrower ones.
        Insert(Before(COERCION), Arc::new(WidenComparisons)),
        // It needs the types of structs, and no join may have taken a field for a key yet.
        Insert(After(COERCION), Arc::new(NullStructFields)),
        // It needs the types of times, and may leave subqueries for the next rule.
        Insert(After(COERCION), Arc::new(FindAsofJoins(sharing.clone()))),
        // It makes joins of coerced comparisons, and leaves DataFusion's own rules no subquery.
        Insert(After(COERCION), Arc::new(UnnestSubqueries(sharing.clone()))),
        // These also mend the joins, windows and aggregates that the last two rules have made.
        Insert(After(COERCION), Arc::new(IsolateVolatile)),
        Insert(After(COERCION), Arc::new(ComputeSortKeys)),
        Insert(After(COERCION), Arc::new(ReplaceAggregates)),
    ]
}

/// It runs after the user's own rules, which do not know its node, and before the optimizer, which
/// would make a set operation look like any other join.
pub(super) fn after_users_analyzers(sharing: &Sharing) -> Arc<Analyzer> {
    Arc::new(FindSetOperations(sharing.clone()))
}

/// The rules of the logical optimizer, which runs the whole list several times.
pub(super) fn logical() -> Vec<Step<Logical>> {
    use Place::{First, Last, LastWith};
    use Step::{Insert, Remove, Wrap};
    const KEYS: &str = "extract_equijoin_predicate";
    vec![
        // It recognises an OR that DataFusion's rules take apart.
        Insert(First, Arc::new(FindNullSafeKeys)),
        // Both rules make aggregates, whose keys they derive wrongly.
        Wrap("replace_distinct_aggregate", |stock| Arc::new(WithoutFalseKeys(stock))),
        Wrap("eliminate_group_by_constant", |stock| Arc::new(WithoutFalseKeys(stock))),
        // A key that matches nulls stays a filter while keys move between joins.
        Wrap(KEYS, |stock| Arc::new(ExtractPlainKeys(stock))),
        // It reorders tables, and loses a key that spans two of them.
        Wrap("eliminate_cross_join", |stock| Arc::new(KeepSpanningKeys(stock))),
        // From the inside out: a filter stays above totals, passes an ASOF join only on the left,
        // and is hidden from all of that if it is volatile.
        Wrap("push_down_filter", |stock| Arc::new(AboveTotals(stock))),
        Wrap("push_down_filter", |inner| Arc::new(FiltersIntoAsof(inner))),
        Wrap("push_down_filter", |inner| Arc::new(PinVolatile(inner))),
        // It sums sums, which changes their type.
        Wrap("single_distinct_aggregation_to_group_by", |stock| Arc::new(KeepTypes(stock))),
        // One rule runs both, so that it can undo them if they break the plan.
        Wrap("extract_leaf_expressions", |_| Arc::new(TryFieldPushdown)),
        Remove("push_down_leaf_projections"),
        // The keys have stopped moving by now.
        Insert(LastWith(KEYS), Arc::new(ExtractNullSafeKeys)),
        // Such an equality may only come about as a filter moves through a projection.
        Insert(Last, Arc::new(HideCircularEqualities)),
        // It names the keys as the physical planner will find them.
        Insert(Last, Arc::new(QualifyKeys)),
    ]
}

/// The rules for a physical plan, in a session with this memory `pool`.
pub(super) fn physical(pool: PoolSize) -> Vec<Step<Physical>> {
    use Place::{After, Before, First, Last, LastWith, LastWithout};
    use Step::{Insert, Wrap};
    // This rule adds the sorts and the exchanges that the operators need.
    const REQUIREMENTS: &str = "EnsureRequirements";
    let mut steps: Vec<Step<Physical>> = vec![
        // No rule may answer from the false bounds of a file.
        Insert(First, Arc::new(DoubtFileBounds)),
        // They find the columns of a filter by name.
        Wrap("FilterPushdown", |stock| Arc::new(GuardedPushdown(stock))),
        Wrap("FilterPushdown(Post)", |stock| Arc::new(GuardedPushdown(stock))),
        // It reads the marks of event times before a rule moves or shares the scans below them.
        Insert(Before(REQUIREMENTS), Arc::new(UseEventTimes { is_on_cluster: false })),
        // Equal parts of a query have equal plans until their joins are ordered.
        Insert(Before(REQUIREMENTS), Arc::new(ShareSubplans)),
        // Sorts and exchanges are then planned for our joins, and not for DataFusion's.
        Insert(Before(REQUIREMENTS), Arc::new(ReplaceJoins { pool })),
        // No sort may be dropped on a false property, and only sorts show which masks hide one.
        Insert(Before(REQUIREMENTS), Arc::new(MaskProperties::Add)),
        Insert(After(REQUIREMENTS), Arc::new(MaskProperties::RemoveUnneeded)),
        // It takes out exchanges that no later rule may put back.
        Insert(LastWith(REQUIREMENTS), Arc::new(KeepRowsMoving)),
        // The scans have their filters, and are not yet wrapped by the next two rules.
        Insert(Last, Arc::new(SoundPruning)),
        // In a list of the user's own, one rule does what it safely can of all this.
        Insert(LastWithout(REQUIREMENTS), Arc::new(EarlyJoinRule::new())),
        // No later rule gives rows an order.
        Insert(Last, Arc::new(UnlimitOrderedDistinct)),
        // Key filters go by the positions of columns, which no later rule changes.
        Insert(LastWith(REQUIREMENTS), Arc::new(PlaceKeyFilters)),
        // The other rules know only DataFusion's aggregate, so these two come after them.
        Insert(LastWith(REQUIREMENTS), Arc::new(FuseAggregates)),
    ];
    if let PoolSize::Bytes(limit) = pool {
        steps.push(Insert(LastWith(REQUIREMENTS), Arc::new(FitMemoryLimit { limit })));
    }
    // It takes over the scans that have key filters, and hides their files from later rules.
    steps.push(Insert(LastWith(REQUIREMENTS), Arc::new(ReadAhead)));
    steps
}

#[cfg(test)]
mod tests {
    use datafusion::execution::context::QueryPlanner;
    use datafusion::optimizer::{Analyzer, Optimizer};
    use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;

    use super::*;
    use crate::install::place::{Named, apply};
    use crate::planner::EarlyJoinPlanner;

    /// Fails unless `list` has every rule that `steps` name, and gets ours in their order there.
    fn check<R: Named + ?Sized>(mut list: Vec<Arc<R>>, steps: Vec<Step<R>>) {
        let inserted = steps.iter().filter_map(|step| match step {
            Step::Insert(Place::LastWithout(_), _) | Step::Wrap(..) | Step::Remove(_) => None,
            Step::Insert(_, rule) => Some(rule.rule_name().to_owned()),
        });
        let inserted: Vec<_> = inserted.collect();
        assert_eq!(apply(&mut list, steps), [""; 0]);
        let names = list.iter().map(|rule| rule.rule_name().to_owned());
        assert_eq!(Vec::from_iter(names.filter(|name| inserted.contains(name))), inserted);
    }

    #[test]
    fn datafusion_has_every_rule_that_the_tables_name() {
        let planner: Arc<dyn QueryPlanner + Send + Sync> = Arc::new(EarlyJoinPlanner);
        check(Analyzer::new().rules, analyzer(&Sharing(Arc::downgrade(&planner))));
        check(Optimizer::new().rules, logical());
        check(PhysicalOptimizer::new().rules, physical(PoolSize::Bytes(1 << 20)));
    }

    #[test]
    fn a_rule_that_is_missing_is_reported() {
        let missing = apply(&mut Vec::new(), physical(PoolSize::Unknown));
        assert_eq!(missing, ["EnsureRequirements", "FilterPushdown", "FilterPushdown(Post)"]);
    }
}
