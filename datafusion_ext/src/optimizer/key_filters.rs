//! The rule that connects each join to the sources that its keys may filter.
//!
//! A test says that a row whose key is not among the published ones cannot affect the result. It
//! moves down the plan by the position of its column, as far as that stays true.
//!
//! A test that removes only some rows of a key leaves *false rows* above an aggregate or an outer
//! join: partial groups, and rows that seem to have no match. The join would drop them, but an
//! expression might fail on them first. A *guard* there repeats the test for every row.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinType, NullEquality};
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::physical_expr::expressions::{Column, DynamicFilterPhysicalExpr, lit};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};
use earlyjoin::Side;

use crate::expr::physical::can_fail;
use crate::operators::join::EarlyJoinExec;
use crate::operators::join::spec::JoinSpec;
use crate::operators::key_filter::KeyFilterExec;
use crate::operators::properties::is_padded;
use crate::options::EarlyJoinOptions;
use crate::plan::physical::rewrite_top_down;
use crate::scan::filtered::FilteredParquet;
use crate::scan::key_filter::publish::{KeySource, PublishedKeys};
use crate::scan::key_filter::{KeyTest, key_for_range};
use crate::{Expr, Plan};

#[derive(Debug)]
pub(crate) struct PlaceKeyFilters;

/// What reaches a node from above.
#[derive(Clone, Default)]
struct Descent {
    tests: Vec<Descending>,
    /// Whether one of our joins reads the node's rows in the end.
    feeds_join: bool,
    /// Whether an index lookup reads the node, which it does in parts that it chooses itself.
    is_looked_up: bool,
}

#[derive(Clone)]
struct Descending {
    test: KeyTest,
    /// Whether costly work lies between here and the join, which would otherwise test the rows.
    saves_work: bool,
    /// Whether something that may fail is computed from the rows between here and the join.
    is_exposed: bool,
}

impl PhysicalOptimizerRule for PlaceKeyFilters {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if !EarlyJoinOptions::of(config).filter_scans {
            return Ok(plan);
        }
        rewrite_top_down(plan, Descent::default(), |node, descent| visit(node, descent, config))
    }

    fn name(&self) -> &str {
        "earlyjoin_key_filters"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn visit(mut node: Plan, descent: Descent, config: &ConfigOptions) -> Result<(Plan, Vec<Descent>)> {
    let Descent { tests, mut feeds_join, mut is_looked_up } = descent;
    // A scan with a limit would return other rows if it skipped some.
    let may_filter = feeds_join && !is_looked_up && node.fetch().is_none();
    if let Some(scan) = node.downcast_ref::<DataSourceExec>().filter(|_| may_filter) {
        let own = tests.iter().map(|descending| descending.test.clone().counted_apart()).collect();
        if let Some(filtered) = FilteredParquet::wrap(scan, own)? {
            return Ok((filtered, Vec::new()));
        }
        node = offer_ranges(scan, &tests, config)?.unwrap_or(node);
    }

    let needs_guard = |one: &Descending| {
        one.is_exposed && may_make_false_rows(&node) && routes(&node, &one.test).is_some()
    };
    let guarded = tests.iter().filter(|one| needs_guard(one));
    let guarded: Vec<_> = guarded.map(|one| one.test.clone().counted_apart()).collect();
    if !guarded.is_empty() {
        let tests = tests.into_iter().map(|one| Descending { is_exposed: false, ..one }).collect();
        let guard = KeyFilterExec { input: node, tests: guarded, is_guard: true };
        return Ok((Arc::new(guard), vec![Descent { tests, feeds_join, is_looked_up }]));
    }

    let mut below = vec![Vec::new(); node.children().len()];
    let mut passing = Vec::new();
    let mut stopped = Vec::new();
    for descending in tests {
        match routes(&node, &descending.test) {
            Some(routes) => {
                let saves_work = descending.saves_work || is_costly(&node);
                let is_exposed = descending.is_exposed || may_fail(&node);
                for (child, test) in routes {
                    below[child].push(Descending { test, saves_work, is_exposed });
                }
                passing.push(descending);
            }
            None if descending.saves_work => stopped.push(descending.test.counted_apart()),
            None => {}
        }
    }
    if !stopped.is_empty() {
        stopped.iter().for_each(|test| test.keys.want_set(source_rows(&node)));
        // The node is visited again below the filter, with the tests that pass it.
        let descent = Descent { tests: passing, feeds_join, is_looked_up };
        let filter = KeyFilterExec { input: node, tests: stopped, is_guard: false };
        return Ok((Arc::new(filter), vec![descent]));
    }

    if let Some(exec) = node.downcast_ref::<EarlyJoinExec>() {
        feeds_join = true;
        is_looked_up = is_looked_up || exec.uses_index();
        let may_publish = config.optimizer.enable_join_dynamic_filter_pushdown && !is_looked_up;
        if let Some(join) = exec.binary().filter(|join| may_publish && join.key_sources.is_empty())
        {
            let sources = publishers(join, &mut below)?;
            node = Arc::new(exec.with_key_sources(sources));
        }
    }
    let descent = |tests| Descent { tests, feeds_join, is_looked_up };
    Ok((node, below.into_iter().map(descent).collect()))
}

/// The keys that `join` may publish. Their tests are added to those for the inputs `below`.
fn publishers(join: &JoinSpec, below: &mut [Vec<Descending>]) -> Result<Vec<KeySource>> {
    let mut sources = Vec::new();
    for side in Side::BOTH.into_iter().filter(|side| !join.returns_unmatched(side.other())) {
        let schema = join.input(side).schema();
        let other = join.input(side.other()).schema();
        let keys = join.keys(side).into_iter().zip(join.keys(side.other()));
        // One null in the list of a `NOT IN` decides the result, whatever the other keys are.
        for (key, (own, partner)) in keys.enumerate().filter(|_| !join.null_aware) {
            let name =
                own.downcast_ref().map_or_else(|| own.to_string(), |c: &Column| c.name().into());
            let null_equals_null = join.null_equality == NullEquality::NullEqualsNull;
            let rows = join.expected_rows[side as usize].filter(|_| side == join.smaller_side());
            let keys = PublishedKeys::new(name, own.data_type(&schema)?, null_equals_null, rows);
            let test = KeyTest::of(keys);
            if let Some(test) = test.through(partner, &other) {
                sources.push(KeySource { side, key, published: Arc::clone(&test.keys) });
                let is_exposed = keys_may_fail(join);
                below[side.other() as usize].push(Descending {
                    test,
                    saves_work: false,
                    is_exposed,
                });
            }
        }
    }
    Ok(sources)
}

/// The children that `test` moves on to, each with the test in its terms, if it passes `node`.
fn routes(node: &Plan, test: &KeyTest) -> Option<Vec<(usize, KeyTest)>> {
    let children = node.children();
    let input = children.first().filter(|_| node.fetch().is_none())?.schema();
    let only = |test| Some(vec![(0, test)]);
    if let Some(exec) = node.downcast_ref::<EarlyJoinExec>() {
        through_join(exec.binary().filter(|_| !exec.uses_index())?, test)
    } else if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
        only(test.through(&projection.expr()[test.column].expr, &input)?)
    } else if let Some(filter) = node.downcast_ref::<FilterExec>() {
        only(test.at(filter.projection().as_ref().map_or(test.column, |kept| kept[test.column])))
    } else if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
        // All rows of a group have its key, so the groups that can match stay whole.
        let groups = aggregate.group_expr();
        let is_plain = !groups.has_grouping_set() && aggregate.limit_options().is_none();
        only(test.through(&groups.expr().get(test.column).filter(|_| is_plain)?.0, &input)?)
    } else if node.is::<UnionExec>()
        || node.is::<InterleaveExec>()
        || node.is::<RepartitionExec>()
        || node.is::<CoalescePartitionsExec>()
        || node.is::<CooperativeExec>()
        || node.is::<SortExec>()
        || node.is::<SortPreservingMergeExec>()
        || node.is::<KeyFilterExec>()
    {
        Some((0..children.len()).map(|child| (child, test.clone())).collect())
    } else {
        None
    }
}

/// Taking a row away from an input of `join` removes the output rows that hold it, which the test
/// would reject anyway. An outer join may then pad the row's partner instead, but that gives a null
/// key, which is rejected too. The same holds for the other input if the column is a key.
fn through_join(join: &JoinSpec, test: &KeyTest) -> Option<Vec<(usize, KeyTest)>> {
    let side = join.output_sides()[test.column]?;
    if test.keys.null_equals_null() && is_padded(join.join_type, side) {
        return None;
    }
    let column = join.output_columns()[test.column].index;
    let mut routes = vec![(side as usize, test.at(column))];
    let keys = join.keys(side).into_iter().zip(join.keys(side.other()));
    for (own, partner) in keys.filter(|_| !join.null_aware) {
        if own.downcast_ref().is_some_and(|own: &Column| own.index() == column) {
            let partner = test.through(partner, &join.input(side.other()).schema());
            routes.extend(partner.map(|test| (side.other() as usize, test)));
        }
    }
    Some(routes)
}

fn may_make_false_rows(node: &Plan) -> bool {
    use JoinType::{Inner, LeftSemi, RightSemi};
    let join = node.downcast_ref().and_then(EarlyJoinExec::binary);
    let is_final = |all: &AggregateExec| all.mode().output_mode() == AggregateOutputMode::Final;
    join.is_some_and(|join| !matches!(join.join_type, Inner | LeftSemi | RightSemi))
        || node.downcast_ref().is_some_and(is_final)
}

/// Whether `node` evaluates an expression that may fail.
fn may_fail(node: &Plan) -> bool {
    if let Some(join) = node.downcast_ref().and_then(EarlyJoinExec::binary) {
        let filter = join.filter.as_ref();
        return keys_may_fail(join)
            || filter
                .is_some_and(|filter| can_fail(filter.expression(), filter.schema(), |_| None));
    }
    let schema = node.children()[0].schema();
    let mut is_found = false;
    let walk = node.apply_expressions(&mut |expression| {
        is_found |= can_fail(expression, &schema, |_| None);
        Ok(TreeNodeRecursion::Continue)
    });
    is_found || walk.is_err()
}

fn keys_may_fail(join: &JoinSpec) -> bool {
    Side::BOTH.into_iter().any(|side| {
        let schema = join.input(side).schema();
        join.keys(side).into_iter().any(|key| can_fail(key, &schema, |_| None))
    })
}

fn is_costly(node: &Plan) -> bool {
    node.is::<EarlyJoinExec>() || node.is::<AggregateExec>() || node.is::<SortExec>()
}

fn source_rows(node: &Plan) -> Option<u64> {
    let statistics =
        node.downcast_ref::<DataSourceExec>()?.data_source().partition_statistics(None);
    statistics.ok()?.num_rows.get_value().map(|&rows| rows as u64)
}

/// `scan` with a dynamic filter on the range of each set of keys, if it takes such filters.
fn offer_ranges(
    scan: &DataSourceExec,
    tests: &[Descending],
    config: &ConfigOptions,
) -> Result<Option<Plan>> {
    let schema = scan.schema();
    let mut source = None;
    for Descending { test, .. } in tests.iter().filter(|one| one.test.keys.has_range()) {
        let column: Expr = Arc::new(Column::new(schema.field(test.column).name(), test.column));
        let Some(key) = key_for_range(test.transform.as_ref(), Arc::clone(&column)) else {
            continue;
        };
        let filter = Arc::new(DynamicFilterPhysicalExpr::new(vec![column], lit(true)));
        let current = source.as_ref().unwrap_or(scan.data_source());
        let pushed = current.try_pushdown_filters(vec![Arc::clone(&filter) as _], config)?;
        if let Some(updated) = pushed.updated_node {
            test.keys.want_range(Some((filter, key)));
            source = Some(updated);
        }
    }
    Ok(source.map(|source| Arc::new(scan.clone().with_data_source(source)) as _))
}
