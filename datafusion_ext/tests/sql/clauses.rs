//! Every clause that the parser accepts is carried out, or refused by name.

use crate::standard::{check, rows, with_tables};

const NAMES: &str = "n(k, name) = (1, 'b'), (2, 'C'), (3, 'a')";
const SALES: &str = "s(k, v) = (1, 10), (1, 20), (3, 30), (NULL, 40)";

#[tokio::test]
async fn fetch_is_a_limit() {
    check(
        &with_tables(&[NAMES]).await,
        &[
            "SELECT k FROM n ORDER BY k DESC FETCH FIRST 2 ROWS ONLY => 3 2",
            "SELECT k FROM n ORDER BY k OFFSET 1 ROW FETCH NEXT ROW ONLY => 2",
            "SELECT k FROM n UNION SELECT 0 ORDER BY k FETCH FIRST 2 ROWS ONLY => 0 1",
            "SELECT (SELECT b.k FROM n b WHERE b.k > a.k ORDER BY 1 FETCH FIRST ROW ONLY) FROM n a => 2 3 ∅",
            "SELECT k FROM n LIMIT 1 FETCH FIRST 2 ROWS ONLY => ! both LIMIT and FETCH",
        ],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sample_has_the_size_that_it_asks_for() {
    let context = with_tables(&[NAMES]).await;
    let count = "SELECT count(*) BETWEEN 9000 AND 11000, avg(value) BETWEEN 45000 AND 55000";
    check(
        &context,
        &[
            "SELECT count(*), count(DISTINCT value) FROM range(100000) TABLESAMPLE (1000 ROWS) => 1000,1000",
            &format!("{count} FROM range(100000) TABLESAMPLE (10000 ROWS) => true,true"),
            &format!("{count} FROM range(100000) t TABLESAMPLE BERNOULLI (10) => true,true"),
            &format!("{count} FROM range(100000) TABLESAMPLE (10 PERCENT) REPEATABLE (7) => true,true"),
            &format!("{count} FROM (SELECT 50000 AS value FROM range(100000)) t TABLESAMPLE SYSTEM (10) REPEATABLE (7) => true,true"),
            "SELECT count(*) < 200 FROM range(100000) TABLESAMPLE (1000 ROWS) WHERE value < 10000 => true",
            "SELECT x.k FROM n x TABLESAMPLE (9 ROWS) => 1 2 3",
            "SELECT k FROM n TABLESAMPLE (101 PERCENT) => ! up to 100 percent",
            "SELECT k FROM n TABLESAMPLE (BUCKET 1 OUT OF 2) => ! BUCKET",
        ],
    )
    .await;
    let seeded = async |seed: u32, order: &str| {
        let table = format!("(SELECT * FROM range(1000) ORDER BY value {order}) t");
        let sql = format!("SELECT * FROM {table} TABLESAMPLE (5 ROWS) REPEATABLE ({seed})");
        rows(&context, &sql).await.unwrap()
    };
    assert_eq!(seeded(1, "ASC").await, seeded(1, "DESC").await);
    assert_ne!(seeded(1, "ASC").await, seeded(2, "ASC").await);
}

#[tokio::test]
async fn no_clause_is_ignored() {
    check(
        &with_tables(&[NAMES, SALES]).await,
        &[
            "SELECT * FROM range(3) POSITIONAL JOIN range(4) b => ! POSITIONAL JOIN",
            "SELECT * FROM n ANY LEFT JOIN s USING (k) => ! ANY JOIN",
            "SELECT * FROM n GLOBAL JOIN s USING (k) => ! GLOBAL JOIN",
            "SELECT k FROM n ORDER BY k FETCH FIRST 1 ROW WITH TIES => ! WITH TIES",
            "SELECT k FROM n FETCH FIRST 50 PERCENT ROWS ONLY => ! PERCENT",
            "SELECT k FROM n FOR UPDATE => ! FOR UPDATE",
            "SELECT k FROM n PREWHERE k = 1 => ! PREWHERE",
            "SELECT k FROM n START WITH k = 1 CONNECT BY k = PRIOR k => ! CONNECT BY",
            "SELECT k FROM n SETTINGS a = 1 => ! SETTINGS",
            "SELECT k FROM n GROUP BY k WITH TOTALS => ! WITH TOTALS",
            "SELECT * ILIKE 'k' FROM n => ! ILIKE",
            "SELECT * FROM n PARTITION (p) => ! PARTITION",
            "SELECT * FROM n WITH (NOLOCK) => ! hints",
            "SELECT * FROM range(2) WITH ORDINALITY => ! WITH ORDINALITY",
            "SELECT * FROM n x (a TEXT, b TEXT) => ! types in the alias",
            "SELECT * FROM s PIVOT (sum(v) FOR k IN (1)) => ! PIVOT",
            "SELECT abs(DISTINCT k) FROM n => ! DISTINCT",
            "SELECT abs(k) FILTER (WHERE k > 1) FROM n => ! FILTER",
            "SELECT abs(k) OVER () FROM n => ! OVER",
            "SELECT sum(1)(k) FROM n => ! two lists",
            "SELECT k, sum(v) FROM s WHERE k > 0 GROUP BY k WITH ROLLUP => 1,30 3,30 ∅,60",
            "SELECT count(*) FROM (SELECT k, v FROM s GROUP BY k, v WITH CUBE) => 12",
            "SELECT 'abc' SIMILAR TO 'b', 'abc' SIMILAR TO '%(b|d)_', 'abc' SIMILAR TO 'a.c' => false,true,false",
            "SELECT 'a%' SIMILAR TO 'a!%' ESCAPE '!', 'ab' NOT SIMILAR TO 'a!%' ESCAPE '!' => true,true",
        ],
    )
    .await;
}

#[tokio::test]
async fn a_window_has_all_the_clauses_that_it_names() {
    let times = "t(at) = (TIMESTAMP '2024-01-01 01:00:00'), (TIMESTAMP '2024-01-01 04:00:00'), (TIMESTAMP '2024-01-01 08:00:00')";
    check(
        &with_tables(&[SALES, times]).await,
        &[
            "SELECT sum(v) OVER (w ORDER BY v) FROM s WINDOW w AS (PARTITION BY k) => 10 30 30 40",
            "SELECT sum(v) OVER x FROM s WINDOW w AS (PARTITION BY k), x AS (w ORDER BY v) => 10 30 30 40",
            "SELECT v FROM s WINDOW w AS (PARTITION BY k ORDER BY v) QUALIFY rank() OVER w = 2 => 20",
            "SELECT sum(v) OVER (x ORDER BY v) FROM s => ! window x is not defined",
            "SELECT count(*) OVER (ORDER BY at RANGE BETWEEN INTERVAL 3 HOUR PRECEDING AND CURRENT ROW) FROM t => 1 1 2",
        ],
    )
    .await;
}

#[tokio::test]
async fn results_may_share_names_with_columns_and_each_other() {
    check(
        &with_tables(&[NAMES, SALES]).await,
        &[
            "SELECT upper(name) AS name FROM n ORDER BY n.name => C A B",
            "SELECT -k AS k FROM n ORDER BY n.k + 1 LIMIT 2 => -1 -2",
            "SELECT name, (SELECT name FROM n b WHERE b.k = a.k + 1) FROM n a => C,a a,∅ b,C",
            "SELECT *, (SELECT name FROM n b WHERE b.k = a.k + 1) FROM n a WHERE k = 1 => 1,b,C",
            "SELECT *, k, k, k + 1 AS k FROM n WHERE k = 1 => 1,b,1,1,2",
            "SELECT k FROM n v WHERE EXISTS (SELECT 1 FROM s WHERE s.k = v.k AND v > 20) => 3",
            "SELECT (SELECT count(*) FROM n), (SELECT count(*) FROM s) => 3,4",
            "SELECT k IN (SELECT k FROM s), k IN (SELECT 2) FROM n WHERE k = 1 => true,false",
            "SELECT n.k, s.k FROM n JOIN s ON n.k = s.k UNION SELECT k, k FROM n => 1,1 2,2 3,3",
            "SELECT * FROM n JOIN s ON n.k = s.k WHERE v = 30 UNION ALL SELECT 0, 'z', 0, 0 => 0,z,0,0 3,a,3,30",
            "SELECT count(*) FILTER (WHERE k IN (SELECT k FROM s)) AS a, \
             count(*) FILTER (WHERE k IN (SELECT 2)) AS b FROM n => 2,1",
        ],
    )
    .await;
}

#[tokio::test]
async fn a_subquery_may_stand_wherever_an_expression_may() {
    let places = "p(id, kind, x) = (1, 1, 5), (2, 1, 9), (3, 2, 4)";
    check(
        &with_tables(&[NAMES, SALES, places]).await,
        &[
            "SELECT k FROM n ORDER BY (SELECT count(*) FROM s WHERE s.k = n.k) LIMIT 1 => 2",
            "SELECT k AS j FROM n ORDER BY j * (SELECT count(*) FROM s WHERE s.k = n.k) DESC LIMIT 1 => 3",
            "SELECT k FROM n ORDER BY k LIMIT (SELECT count(*) - 2 FROM s) => 1 2",
            "SELECT n.k, p.id FROM n FULL JOIN p ON EXISTS (SELECT 1 FROM s WHERE s.k = n.k AND v = 10 * p.id + 10) \
             => 1,1 2,∅ 3,2 ∅,3",
            "SELECT k, ARRAY(SELECT v FROM s WHERE s.k = n.k ORDER BY v DESC) FROM n => 1,[20, 10] 2,[] 3,[30]",
            "SELECT [k, (SELECT max(v) FROM s WHERE s.k = n.k)] FROM n WHERE k = 1 => [1, 20]",
            "VALUES ((SELECT max(k) FROM n)), (0) => 0 3",
            "SELECT k, (k, 15) < ANY (SELECT k, v FROM s WHERE v < 30), (k, 15) >= ALL (SELECT k, v FROM s) FROM n \
             => 1,true,false 2,false,false 3,false,false",
            "SELECT (4, 0) > ALL (SELECT k, v FROM s), (1, 10) <> ANY (SELECT k, v FROM s WHERE v = 10) => ∅,false",
            "SELECT k FROM n WHERE (k, 30) = (SELECT k, v FROM s WHERE v = 30) => 3",
            "SELECT k, j FROM n, LATERAL (VALUES (k), (k * 10)) v (j) WHERE k = 2 => 2,2 2,20",
            "SELECT j FROM n, LATERAL (SELECT unnest([k, -k])) v (j) WHERE k = 2 => -2 2",
            "SELECT k, j FROM n LEFT JOIN LATERAL generate_series(2, n.k) g (j) ON true => 1,∅ 2,2 3,2 3,3",
            "SELECT (SELECT sum(value) FROM range(n.k)) FROM n => 0 1 3",
            "SELECT id, (SELECT s.id FROM p s WHERE s.kind = a.kind ORDER BY sqrt((s.x - a.x) * (s.x - a.x)) LIMIT 1) \
             FROM p a => 1,1 2,2 3,3",
            "SELECT rank() OVER (ORDER BY ln(x)) FROM p => 1 2 3",
        ],
    )
    .await;
}
