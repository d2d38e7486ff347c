//! Running estimates end at stock's answer, and other SQL is refused in so many words.

use datafusion::arrow::util::pretty::pretty_format_batches;
use earlyjoin_datafusion::RunningEstimate;

use crate::fixture::{oracle, ours};

#[tokio::test(flavor = "multi_thread")]
async fn another_task_watches_them_end_at_the_exact_answer() {
    let (context, oracle) = (ours(2, "auto").await, oracle().await);
    for sql in [
        "SELECT count(*) AS n FROM r JOIN s ON r.k = s.k",
        "SELECT r.g, count(s.k) AS n, sum(r.id * s.g) AS total, avg(s.id) AS mean FROM r JOIN s ON r.id + 1 = s.k WHERE s.g > 0 AND r.g <> s.g GROUP BY r.g",
        "SELECT a.g + b.g AS both, sum(a.price) AS total FROM a, b WHERE a.lo < b.hi AND b.lo < a.hi GROUP BY a.g + b.g",
        "SELECT count(*) AS n, sum(a.id) AS total FROM a JOIN b ON a.id + b.id = 7",
        "SELECT count(*) AS n, sum(r.id) AS total FROM r JOIN s ON r.k = s.k WHERE false",
        "SELECT count(*) / 7 AS n, round(100.0 * sum(r.id) / nullif(count(*), 0), 1) AS share FROM r JOIN s ON r.k = s.k",
        "SELECT r.g, coalesce(r.g, 9) + 1 AS next, -sum(s.id) * r.g AS total FROM r JOIN s ON r.k = s.k GROUP BY r.g ORDER BY count(*) DESC, 1 LIMIT 2 OFFSET 1",
        "SELECT t.g, count(*) AS n, sum(r.id) AS total FROM r JOIN s ON r.id = s.k JOIN t ON t.id = s.id WHERE r.g <> t.g GROUP BY t.g ORDER BY total, 1",
        "SELECT count(*) AS n, sum(x.id) AS total FROM s, r, t, r x WHERE r.id = s.id AND r.k = t.id AND x.id = s.k AND s.g > 0",
    ] {
        let mut estimate = RunningEstimate::builder(context.sql(sql).await.unwrap())
            .seed(1)
            .start()
            .await
            .unwrap();
        let watcher = tokio::spawn(async move {
            while estimate.changed().await.unwrap().is_some() {}
            estimate.latest()
        });
        let last = watcher.await.unwrap().unwrap().unwrap();
        let expected = oracle.sql(sql).await.unwrap().collect().await.unwrap();
        let [got, expected] = [vec![last.so_far.clone()], expected].map(|batches| {
            let mut lines: Vec<_> = pretty_format_batches(&batches)
                .unwrap()
                .to_string()
                .lines()
                .map(String::from)
                .collect();
            if !sql.contains("ORDER BY") {
                lines.sort();
            }
            lines
        });
        assert!(last.exact);
        assert_eq!(got, expected, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sorted_table_is_sampled_and_a_stream_is_taken_as_it_comes() {
    let context = ours(2, "auto").await;
    context
        .sql("CREATE TABLE big AS SELECT value AS id, value % 3000 AS k FROM range(300000)")
        .await
        .unwrap();
    let last = async |from: &str| {
        let sql = format!("SELECT sum(big.id) FROM {from} JOIN r ON big.k = r.id");
        let mut estimate = RunningEstimate::builder(context.sql(&sql).await.unwrap())
            .within(0.2)
            .seed(3)
            .start()
            .await
            .unwrap();
        while estimate.changed().await.unwrap().is_some() {}
        estimate.latest().unwrap().unwrap()
    };
    let (sampled, truth) = (last("big").await, 299_999.0 * 150_000.0);
    let (low, high) = sampled.groups[0][0].interval.unwrap();
    assert!(low < truth && truth < high && sampled.fraction_read < Some(0.5), "{sampled:?}");
    let streamed = last("(SELECT value AS id, value % 3000 AS k FROM range(300000)) big").await;
    assert!(streamed.exact && streamed.groups[0][0].value == Some(truth));
}

#[tokio::test(flavor = "multi_thread")]
async fn intervals_of_expressions_over_a_star_hold_the_answer() {
    let context = ours(2, "auto").await;
    for table in [
        "facts AS SELECT value AS id, value % 100 AS x, value * 7919 % 50 AS y FROM range(100000)",
        "xs AS SELECT value AS x, value % 7 AS weight FROM range(100)",
        "ys AS SELECT value AS y FROM range(25)",
    ] {
        context.sql(&format!("CREATE TABLE {table}")).await.unwrap();
    }
    let rows = (0..100_000_u64).filter(|id| id * 7919 % 50 < 25);
    let (sum, weights) = rows.fold((0, 0), |(sum, weights), id| (sum + id, weights + id % 100 % 7));
    let (truth, mut held) = (5.0 - sum as f64 / weights as f64, 0);
    for seed in 0..10 {
        let from = ["facts JOIN xs USING (x)", "xs JOIN facts USING (x)"][seed % 2];
        let sql = format!("SELECT 5 - 1.0 * sum(id) / sum(weight) FROM {from} JOIN ys USING (y)");
        let builder = RunningEstimate::builder(context.sql(&sql).await.unwrap());
        let mut estimate = builder.within(0.3).seed(seed as u64).start().await.unwrap();
        while estimate.changed().await.unwrap().is_some() {}
        let last = estimate.latest().unwrap().unwrap();
        assert!(last.fraction_read < Some(0.5), "{last:?}");
        let (low, high) = last.groups[0][0].interval.unwrap();
        held += usize::from(low < truth && truth < high);
    }
    assert!(held >= 9, "{held}");
}

#[tokio::test]
async fn other_queries_are_told_what_is_supported() {
    let context = ours(2, "auto").await;
    for sql in [
        "SELECT * FROM r JOIN s ON r.k = s.k",
        "SELECT count(*) FROM r",
        "SELECT max(r.id) FROM r JOIN s ON r.k = s.k",
        "SELECT count(DISTINCT r.id) FROM r JOIN s ON r.k = s.k",
        "SELECT count(*) > 2 FROM r JOIN s ON r.k = s.k",
        "SELECT count(*) FROM r LEFT JOIN s ON r.k = s.k",
        "SELECT count(*) FROM r JOIN s ON r.k = s.k LEFT JOIN t ON t.k = s.k",
        "SELECT count(*) FROM r JOIN s ON r.k < s.k JOIN t ON t.k = s.k",
        "SELECT count(*) FROM r JOIN s ON r.k = s.k WHERE r.id IN (SELECT id FROM a)",
        "SELECT r.g, count(*) FROM r JOIN s ON r.k = s.k GROUP BY r.g HAVING count(*) > 1",
    ] {
        let error =
            RunningEstimate::builder(context.sql(sql).await.unwrap()).start().await.unwrap_err();
        assert!(error.to_string().contains("Supported: SELECT"), "{sql}: {error}");
    }
}
