//! The splits that samples choose give the rows of nested loops, and send what they promise.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use earlyjoin_distributed::datafusion_distributed::{
    DistributedMetricsFormat, rewrite_distributed_plan_with_metrics,
};
use earlyjoin_sources::{Session, Table};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::Workers;
use crate::fixture::Folder;

const ROWS: usize = 1500;

/// A row of `r` or `s`. Half the rows of `r` have the `hot` key 7, and half of `s` lack a `j`.
#[derive(Clone, Copy)]
struct Row {
    id: i64,
    k: Option<i64>,
    j: Option<i64>,
    hot: Option<i64>,
    /// An interval that is mostly short, and now and then inverted or very long.
    lo: Option<i64>,
    hi: Option<i64>,
}

struct Cluster {
    session: Session,
    tables: [Vec<Row>; 2],
    _workers: Workers,
    _folder: Folder,
}

/// The ids of the rows of a result.
type Pairs = Vec<[Option<i64>; 2]>;

impl Cluster {
    async fn new() -> Self {
        let (folder, rng) = (Folder::new(1), &mut StdRng::seed_from_u64(7));
        let tables = ["r", "s"].map(|name| {
            let row = |id| {
                let mut value =
                    |present| rng.random_bool(present).then(|| rng.random_range(0..2000));
                let (k, j, lo) =
                    (value(0.98), value(if name == "r" { 1.0 } else { 0.5 }), value(0.98));
                let length = if id % 200 == 0 { 900 } else { rng.random_range(-2..8) };
                let hot = if name == "r" && id % 2 == 0 || id % 700 == 0 { Some(7) } else { k };
                Row {
                    id,
                    k,
                    j: if id % 5 == 0 { k } else { j },
                    hot,
                    lo,
                    hi: lo.map(|lo| lo + length),
                }
            };
            let rows: Vec<_> = (0..ROWS as i64).map(row).collect();
            let column = |get: fn(&Row) -> Option<i64>| -> ArrayRef {
                Arc::new(rows.iter().map(get).collect::<Int64Array>())
            };
            let batch = RecordBatch::try_from_iter([
                ("id", column(|row| Some(row.id))),
                ("k", column(|row| row.k)),
                ("j", column(|row| row.j)),
                ("hot", column(|row| row.hot)),
                ("lo", column(|row| row.lo)),
                ("hi", column(|row| row.hi)),
            ]);
            folder.parquet(&format!("{name}.parquet"), &batch.unwrap());
            rows
        });
        let workers = Workers::start(&folder, "");
        let urls = workers.urls.iter().map(|url| url.parse().unwrap()).collect();
        let on_workers = |state| earlyjoin_distributed::with_workers(state, urls);
        let session = Session::builder().partitions(2).build_with(on_workers).unwrap();
        let table =
            |name| Table::new(name, folder.path(&format!("{name}.parquet")).to_str().unwrap());
        session.register([table("r"), table("s")]).await.unwrap();
        Self { session, tables, _workers: workers, _folder: folder }
    }

    /// Checks the rows of `sql`, and returns its plan with the counters of all tasks.
    async fn check(&self, sql: &str, mut expected: Pairs) -> Arc<dyn ExecutionPlan> {
        let plan = self.session.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
        let batches = collect(Arc::clone(&plan), self.session.context().task_ctx()).await;
        let mut got = Pairs::new();
        for batch in batches.unwrap_or_else(|error| panic!("{sql}: {error}")) {
            let [left, right] = [0, 1].map(|side| batch.column(side).as_primitive::<Int64Type>());
            got.extend(left.iter().zip(right).map(<[_; 2]>::from));
        }
        got.sort_unstable();
        expected.sort_unstable();
        assert!(
            got == expected,
            "{} rows, not {}: {sql}\n{}",
            got.len(),
            expected.len(),
            text(&plan)
        );
        let format = DistributedMetricsFormat::Aggregated;
        rewrite_distributed_plan_with_metrics(plan, format).await.unwrap()
    }

    /// The same for `r <kind> JOIN s ON <condition>`, which means `holds`.
    async fn join(
        &self,
        kind: &str,
        condition: &str,
        holds: impl Fn(&Row, &Row) -> bool,
    ) -> Arc<dyn ExecutionPlan> {
        let (mut pairs, mut matched) = (Pairs::new(), [[false; ROWS]; 2]);
        for r in &self.tables[0] {
            for s in self.tables[1].iter().filter(|s| holds(r, s)) {
                pairs.push([Some(r.id), Some(s.id)]);
                (matched[0][r.id as usize], matched[1][s.id as usize]) = (true, true);
            }
        }
        let alone = |side: usize, has_match: bool| -> Pairs {
            let ids = (0..ROWS).filter(|&id| matched[side][id] == has_match);
            ids.map(|id| [0, 1].map(|input| (input == side).then_some(id as i64))).collect()
        };
        let expected = match kind {
            "INNER" => pairs,
            "LEFT" => [pairs, alone(0, false)].concat(),
            "RIGHT" => [pairs, alone(1, false)].concat(),
            "FULL" => [pairs, alone(0, false), alone(1, false)].concat(),
            _ => alone(0, kind == "LEFT SEMI"),
        };
        let right = if kind.contains(' ') { "CAST(NULL AS BIGINT)" } else { "s.id" };
        let sql = format!("SELECT r.id, {right} AS other FROM r {kind} JOIN s ON {condition}");
        self.check(&sql, expected).await
    }
}

const KINDS: [&str; 6] = ["INNER", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI"];

fn text(plan: &Arc<dyn ExecutionPlan>) -> String {
    displayable(plan.as_ref()).indent(true).to_string()
}

/// The rows that all hash exchanges have carried.
fn shuffled(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let mut rows = 0;
    let count = |node: &Arc<dyn ExecutionPlan>| {
        let metrics = node.metrics().filter(|_| node.name() == "NetworkShuffleExec");
        rows += metrics.and_then(|metrics| metrics.output_rows()).unwrap_or(0);
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(count).unwrap();
    assert!(rows > 0, "{}", text(plan));
    rows
}

fn equal(a: Option<i64>, b: Option<i64>) -> bool {
    a.is_some() && a == b
}

fn at_most(a: Option<i64>, b: Option<i64>) -> bool {
    a.is_some() && a <= b
}

#[tokio::test(flavor = "multi_thread")]
async fn ranges_copy_only_the_rows_at_their_borders() {
    let cluster = Cluster::new().await;
    let near = |r: &Row, s: &Row| r.k.zip(s.k).is_some_and(|(r, s)| (r - s).abs() <= 3);
    let overlap = |r: &Row, s: &Row| at_most(r.lo, s.hi) && at_most(s.lo, r.hi);
    let within = |r: &Row, s: &Row| at_most(s.lo, r.k) && at_most(r.k, s.hi);
    let band = |r: &Row, s: &Row| r.k.zip(s.k).is_some_and(|(r, s)| (-8..=2).contains(&(s - r)));
    let mut by_ranges = vec![cluster.join("INNER", "abs(r.k - s.k) <= 3", near).await];
    for kind in KINDS {
        let plan = cluster.join(kind, "r.lo <= s.hi AND s.lo <= r.hi", overlap).await;
        by_ranges.extend((kind == "INNER").then_some(plan));
        let plan = cluster.join(kind, "r.k BETWEEN s.lo AND s.hi", within).await;
        by_ranges.extend((!["RIGHT", "FULL"].contains(&kind)).then_some(plan));
        let plan = cluster.join(kind, "s.k > r.k - 9 AND s.k <= r.k + 2", band).await;
        by_ranges.extend((kind != "FULL").then_some(plan));
    }
    for plan in by_ranges {
        assert!(text(&plan).contains("[3 ranges]"), "{}", text(&plan));
        assert!(shuffled(&plan) < 2 * ROWS + 100, "{}", shuffled(&plan));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hot_key_is_spread_where_the_other_input_may_be_copied() {
    let cluster = Cluster::new().await;
    for kind in KINDS {
        let plan = cluster.join(kind, "r.hot = s.hot", |r, s| equal(r.hot, s.hot)).await;
        let is_spread = text(&plan).contains("hot keys: 1 spread, 0 copied");
        assert_eq!(is_spread, !["RIGHT", "FULL"].contains(&kind), "{}", text(&plan));
        assert!(shuffled(&plan) < 2 * ROWS + 20);
    }
    // Nulls match nothing, so they are spread in any join.
    let plan = cluster.join("FULL", "r.k = s.j", |r, s| equal(r.k, s.j)).await;
    assert!(text(&plan).contains("hot keys"), "{}", text(&plan));
    cluster.join("RIGHT", "r.k IS NOT DISTINCT FROM s.j", |r, s| r.k == s.j).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_keys_of_a_small_input_cut_what_is_shuffled() {
    let cluster = Cluster::new().await;
    let holds = |r: &Row, s: &Row| equal(r.k, s.k) && s.id < 40;
    for kind in KINDS {
        let plan = cluster.join(kind, "r.k = s.k AND s.id < 40", holds).await;
        if ["INNER", "LEFT SEMI"].contains(&kind) {
            assert!(shuffled(&plan) < 100, "{}", text(&plan));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_or_runs_by_alternatives_in_every_task() {
    let cluster = Cluster::new().await;
    for kind in KINDS {
        let either = |r: &Row, s: &Row| (equal(r.k, s.k) || equal(r.j, s.j)) && r.id != s.id;
        let plan = cluster.join(kind, "(r.k = s.k OR r.j = s.j) AND r.id <> s.id", either).await;
        assert!(text(&plan).contains("2 alternatives"), "{}", text(&plan));
        assert_eq!(text(&plan).contains(" and by "), kind == "INNER", "{}", text(&plan));
    }
    let mixed = |r: &Row, s: &Row| r.k == s.k || at_most(s.lo, r.j) && at_most(r.j, s.hi);
    let condition = "r.k = s.k OR (r.k IS NULL AND s.k IS NULL) OR r.j BETWEEN s.lo AND s.hi";
    cluster.join("INNER", condition, mixed).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_asof_join_finds_the_nearest_row_across_borders() {
    let cluster = Cluster::new().await;
    // The right input may leave whole ranges empty.
    for (operator, keys, right, split) in [
        (">=", "true", "true", "[3 ranges]"),
        (">", "true", "k < 300 OR k > 1700", "[3 ranges]"),
        ("<", "true", "k < 300 OR k > 1700", "[3 ranges]"),
        ("<=", "r.id % 50 = s.id % 50", "true", "Hash(["),
        (">=", "r.hot = s.hot", "true", "hot keys: 1 spread"),
    ] {
        let nearest = |r: &Row| {
            let fits = |s: &&Row| {
                let order = r.lo.zip(s.k).map(|(r, s)| r.cmp(&s));
                (keys == "true"
                    || if keys.contains("hot") {
                        equal(r.hot, s.hot)
                    } else {
                        r.id % 50 == s.id % 50
                    })
                    && (right == "true" || s.k.is_some_and(|k| !(300..=1700).contains(&k)))
                    && order.is_some_and(|order| {
                        operator.contains(['<', '=', '>'][(order as i8 + 1) as usize])
                    })
            };
            let times = cluster.tables[1].iter().filter(fits).filter_map(|s| s.k);
            [Some(r.id), times.min_by_key(|time| r.lo.map(|own| own.abs_diff(*time)))]
        };
        let on = if keys == "true" { String::new() } else { format!("ON {keys}") };
        let sql = format!(
            "SELECT r.id, s.k FROM r ASOF JOIN (SELECT * FROM s WHERE {right}) s \
             MATCH_CONDITION (r.lo {operator} s.k) {on}"
        );
        let plan = cluster.check(&sql, cluster.tables[0].iter().map(nearest).collect()).await;
        assert!(text(&plan).contains(split), "{}", text(&plan));
        assert!(shuffled(&plan) < 2 * ROWS + 50, "{}", shuffled(&plan));
    }
}
