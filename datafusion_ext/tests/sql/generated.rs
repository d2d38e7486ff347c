//! Seeded random queries against stock. `EARLYJOIN_QUERIES=FROM..TO` runs other seeds.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int32Array, Int64Array, RecordBatch, StringArray};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::collect;
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use earlyjoin_datafusion::SessionStateBuilderExt;
use earlyjoin_datafusion::earlyjoin::Algorithm;
use futures::FutureExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::declared::Checked;
use crate::fixture::{Answer, answer, builder, format_rows};

/// Tables with the same column names and small row groups. The last is empty.
const TABLES: [(&str, i64); 5] = [("p", 40), ("q", 25), ("u", 33), ("v", 6), ("w", 0)];

async fn register(contexts: &[&SessionContext], folder: &std::path::Path) {
    for (name, rows) in TABLES {
        let rng = &mut StdRng::seed_from_u64(rows as u64);
        let mut values = |range: i64| {
            (0..rows)
                .map(|_| rng.random_bool(0.88).then(|| rng.random_range(0..range)))
                .collect::<Vec<_>>()
        };
        let columns: [(_, ArrayRef, _); 4] = [
            ("id", Arc::new(Int64Array::from_iter_values(0..rows)), false),
            ("k", Arc::new(Int64Array::from(values(30))), true),
            (
                "g",
                Arc::new(
                    values(8)
                        .into_iter()
                        .map(|value| value.map(|value| value as i32))
                        .collect::<Int32Array>(),
                ),
                true,
            ),
            (
                "t",
                Arc::new(
                    values(15)
                        .into_iter()
                        .map(|value| value.map(|value| format!("text number {value}")))
                        .collect::<StringArray>(),
                ),
                true,
            ),
        ];
        let (batch, path) = (
            RecordBatch::try_from_iter_with_nullable(columns).unwrap(),
            folder.join(format!("{name}.parquet")),
        );
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(9)).build();
        let mut writer = ArrowWriter::try_new(
            std::fs::File::create(&path).unwrap(),
            batch.schema(),
            Some(properties),
        )
        .unwrap();
        writer.write(&batch).unwrap();
        writer.close().unwrap();
        for context in contexts {
            context
                .register_parquet(name, path.to_str().unwrap(), ParquetReadOptions::default())
                .await
                .unwrap();
        }
    }
}

/// A query, and the same in two steps for the oracle. Between the steps the joined rows are stored,
/// so nothing that DataFusion wrongly believes about a join can affect a grouping or a sort.
struct Query {
    sql: String,
    join: String,
    /// Reads the result of `join` as the table `joined`.
    rest: String,
}

struct Writer(StdRng);

impl Writer {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.0).unwrap()
    }

    fn table(&mut self) -> &'static str {
        TABLES.choose_weighted(&mut self.0, |(_, rows)| rows + 2).unwrap().0
    }

    fn number(&mut self, tables: &[String]) -> String {
        format!("{}.{}", tables.choose(&mut self.0).unwrap(), self.pick(&["id", "k", "k", "g"]))
    }

    fn source(&mut self) -> String {
        let table = self.table();
        match self.0.random_range(0..15) {
            0 => format!("(SELECT * FROM {table} ORDER BY id DESC LIMIT 20)"),
            1 => format!(
                "(SELECT min(id) AS id, k, max(g) AS g, min(t) AS t FROM {table} GROUP BY k)"
            ),
            2 => format!("(SELECT * FROM {table} UNION ALL SELECT * FROM v)"),
            3 => format!("(SELECT k AS id, id AS k, g, t FROM {table} WHERE g <> 2)"),
            4 => format!("(SELECT id, k, 3 AS g, t FROM {table} WHERE id > 4)"),
            5 => format!("(SELECT * FROM {table} WHERE coalesce(g, 1) = id % 8 AND k >= 2)"),
            6 => format!("(SELECT * FROM {table} ORDER BY k, id LIMIT 30)"),
            _ => table.into(),
        }
    }

    fn condition(&mut self, old: &[String], new: &str) -> String {
        let one = [new.to_owned()];
        let (a, b, c, d, table) = (
            self.number(old),
            self.number(&one),
            self.number(old),
            self.number(&one),
            old.choose(&mut self.0).unwrap(),
        );
        match self.0.random_range(0..15) {
            0 => format!("{table}.t = {new}.t"),
            1 => format!("{a} = {b} AND {c} = {d}"),
            2 => format!("{a} = {b} AND {c} {} {d}", self.pick(&["<", ">=", "<>"])),
            3 => format!("{a} + 1 = {b}"),
            4 => format!("({a} IS NOT DISTINCT FROM {b})"),
            5 => format!("{b} BETWEEN {a} - 1 AND {a} + 1"),
            6 => format!("{a} < {b} AND {d} + 20 < {c}"),
            7 => format!("({a} = {b} OR {c} = {d} + 20)"),
            8 => format!("{a} = {b} AND {d} > 3"),
            9 => format!("{a} = {b} AND {d} = 3"),
            _ => format!("{a} = {b}"),
        }
    }

    fn filter(&mut self, tables: &[String]) -> String {
        let (a, b, table) = (self.number(tables), self.number(tables), self.table());
        match self.0.random_range(0..10) {
            0 => format!("{a} IS {} NULL", self.pick(&["", "NOT"])),
            1 => format!("{a} IN (SELECT k FROM {table} WHERE g > 1)"),
            2 => format!(
                "{} EXISTS (SELECT 1 FROM {table} z WHERE z.k = {a})",
                self.pick(&["", "NOT", "0 = 1 OR"])
            ),
            3 => format!(
                "({b} < 4 OR {} EXISTS (SELECT 1 FROM {table} z WHERE z.k = {a} AND z.id > {b}))",
                self.pick(&["", "NOT"])
            ),
            4 => format!("{a} > (SELECT avg(g) FROM {table})"),
            5 => format!("{a} <= (SELECT max(z.id) FROM {table} z WHERE z.g = {b})"),
            6 => format!("{a} NOT IN (SELECT id FROM {table} WHERE g = 1)"),
            7 => format!("coalesce({a}, 0) <= {b}"),
            _ => format!("{a} {} {}", self.pick(&["<", ">", "<>"]), self.0.random_range(0..20)),
        }
    }

    fn query(&mut self) -> Query {
        let (mut tables, mut from) = (vec!["x0".to_owned()], format!("{} x0", self.source()));
        for number in 1..self.0.random_range(2..=4) {
            let kind = self.pick(&[
                "",
                "",
                "",
                "",
                "LEFT",
                "RIGHT",
                "FULL",
                "LEFT SEMI",
                "LEFT ANTI",
                "RIGHT SEMI",
                "RIGHT ANTI",
            ]);
            let new = format!("x{number}");
            from += &format!(
                " {kind} JOIN {} {new} ON {}",
                self.source(),
                self.condition(&tables, &new)
            );
            match kind {
                "LEFT SEMI" | "LEFT ANTI" => {}
                "RIGHT SEMI" | "RIGHT ANTI" => tables = vec![new],
                _ => tables.push(new),
            }
        }
        let filters: Vec<_> = (0..*[0, 0, 1, 1, 2].choose(&mut self.0).unwrap())
            .map(|_| self.filter(&tables))
            .collect();
        if !filters.is_empty() {
            from += &format!(" WHERE {}", filters.join(" AND "));
        }
        let (a, b) = (self.number(&tables), self.number(&tables));
        let mut columns: Vec<_> = tables
            .iter()
            .map(|table| format!("{table}.{}", self.pick(&["id", "id", "k", "t"])))
            .collect();
        let (mut group_by, mut read) = (String::new(), columns.clone());
        match self.0.random_range(0..6) {
            0 => columns = vec!["count(*)".into(), format!("min({a})"), format!("max({b})")],
            1 => {
                columns = vec![a.clone(), "count(*)".into(), format!("sum({b})")];
                group_by = format!("GROUP BY {a}");
            }
            _ => {}
        }
        read.extend([a, b]);
        read.retain(|column| columns.iter().any(|used| used.contains(column.as_str())));
        read.sort();
        read.dedup();
        // Ordering by every column leaves no tie that could show.
        let order: Vec<_> = (1..=columns.len())
            .rev()
            .map(|place| format!("{place} {}", self.pick(&["ASC", "DESC"])))
            .collect();
        let end = match self.0.random_range(0..4) {
            0 => format!("ORDER BY {}", order.join(", ")),
            1 => format!(
                "ORDER BY {} LIMIT {} OFFSET {}",
                order.join(", "),
                self.0.random_range(1..20),
                self.0.random_range(0..3)
            ),
            _ => String::new(),
        };
        let select =
            format!("SELECT {} {}", self.pick(&["", "", "", "DISTINCT"]), columns.join(", "));
        let read = read.iter().map(|column| format!("{column} AS {}", column.replace('.', "_")));
        Query {
            sql: format!("{select} FROM {from} {group_by} {end}"),
            join: format!("SELECT {} FROM {from}", read.collect::<Vec<_>>().join(", ")),
            rest: format!("{select} FROM joined {group_by} {end}").replace('.', "_"),
        }
    }
}

async fn expected_rows(oracle: &SessionContext, query: &Query) -> Result<Vec<String>> {
    let plan = oracle.sql(&query.join).await?.create_physical_plan().await?;
    let (schema, batches) = (plan.schema(), collect(plan, oracle.task_ctx()).await?);
    oracle.deregister_table("joined")?;
    oracle.register_table("joined", Arc::new(MemTable::try_new(schema, vec![batches])?))?;
    Ok(answer(oracle, &query.rest).await.rows)
}

#[tokio::test(flavor = "multi_thread")]
async fn random_queries_give_stocks_answers() {
    let range = std::env::var("EARLYJOIN_QUERIES").unwrap_or("0..300".into());
    let (from, to) = range
        .split_once("..")
        .map(|(from, to)| (from.parse::<u64>().unwrap(), to.parse().unwrap()))
        .unwrap();
    // Stock pushes filters down by name, dynamic ones and others, so the oracle pushes none.
    let mut rules = PhysicalOptimizer::new().rules;
    rules.retain(|rule| !rule.name().starts_with("FilterPushdown"));
    let (oracle, ours) = (
        SessionContext::new_with_state(builder(1).with_physical_optimizer_rules(rules).build()),
        SessionContext::new_with_state(builder(1).with_earlyjoin().build()),
    );
    oracle.sql("SET datafusion.optimizer.enable_dynamic_filter_pushdown = false").await.unwrap();
    let folder = tempfile::tempdir().unwrap();
    register(&[&oracle, &ours], folder.path()).await;

    let (mut failed, mut through_ours, mut with_rows, mut beyond_stock) = (Vec::new(), 0, 0, 0);
    let mut checked = Checked::default();
    for seed in from..to {
        let mut writer = Writer(StdRng::seed_from_u64(seed));
        let query = writer.query();
        let named = Algorithm::ALL.choose(&mut writer.0).unwrap().name();
        let (algorithm, partitions) = (
            writer.pick(&["auto", "progressive-hash", named, named]),
            writer.0.random_range(1..=16),
        );
        for setting in [
            format!("earlyjoin.algorithm = '{algorithm}'"),
            format!("earlyjoin.small_input_rows = {}", writer.pick(&["0", "30", "1000"])),
            format!("datafusion.execution.target_partitions = {partitions}"),
        ] {
            ours.sql(&format!("SET {setting}")).await.unwrap();
        }
        let expected = match expected_rows(&oracle, &query).await {
            Ok(rows) => rows,
            Err(error) => {
                println!("stock cannot run seed {seed}: {error}");
                beyond_stock += 1;
                continue;
            }
        };
        let check = async {
            let (plan, batches) = checked.run(&ours, &query.sql).await;
            let got = Answer { rows: format_rows(&batches, &query.sql), plan };
            assert_eq!(got.rows, expected, "{}\n{}", query.sql, got.explain());
            got.explain().contains("EarlyJoinExec")
        };
        match std::panic::AssertUnwindSafe(check).catch_unwind().await {
            Ok(is_ours) => through_ours += u64::from(is_ours),
            Err(_) => failed.push(format!("seed {seed}, {algorithm}, {partitions} partitions")),
        }
        with_rows += u64::from(!expected.is_empty());
    }
    println!(
        "{} queries: {through_ours} through our joins, {with_rows} with rows, {beyond_stock} skipped \
         because stock cannot run them. {checked:?}",
        to - from
    );
    assert!(failed.is_empty(), "{failed:#?}");
    assert!(2 * through_ours >= to - from && 2 * with_rows >= to - from);
    assert!(100 * beyond_stock <= to - from, "too many comparisons were skipped");
    assert!(
        to - from < 300 || checked.orderings.min(checked.constants).min(checked.equivalences) > 0
    );
}
