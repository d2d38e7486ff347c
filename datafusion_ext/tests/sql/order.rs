//! Join order: the same rows from any tree of joins, and the same work however it was written.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::SessionStateBuilderExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::fixture::{answer, builder};

type Row = Vec<Option<i64>>;

/// Some SQL for a `FROM`, and what nested loops make of it.
struct Tree {
    sql: String,
    columns: Vec<String>,
    rows: Vec<Row>,
}

/// A condition in SQL, and as a test.
type Condition = (String, Test);
/// Gives the verdict on a row, or `None` if it divides by zero.
type Test = Box<dyn Fn(&Row) -> Option<bool>>;

struct Generator {
    rng: StdRng,
    context: SessionContext,
    names: usize,
    divisions: usize,
}

impl Generator {
    fn name(&mut self) -> String {
        self.names += 1;
        format!("t{}", self.names)
    }

    fn table(&mut self) -> Tree {
        let (name, rng) = (self.name(), &mut self.rng);
        let (count, values) =
            (*[0, 1, 3, 5, 5, 8, 8, 14, 14, 30].choose(rng).unwrap(), rng.random_range(2..7));
        let mut value = || rng.random_bool(0.85).then(|| rng.random_range(0..values));
        let rows: Vec<Row> = (0..count).map(|_| vec![value(), value()]).collect();
        let column = |index: usize| {
            Arc::new(Int64Array::from_iter(rows.iter().map(|row| row[index]))) as ArrayRef
        };
        let batch = RecordBatch::try_from_iter_with_nullable([
            ("a", column(0), true),
            ("b", column(1), true),
        ]);
        self.context.register_batch(&name, batch.unwrap()).unwrap();
        Tree { columns: vec![format!("{name}.a"), format!("{name}.b")], sql: name, rows }
    }

    /// One of `kinds` of condition between a column before `split` and one from there on.
    fn condition(&mut self, columns: &[String], split: usize, kinds: &[u8]) -> Condition {
        let mut pick = |range: std::ops::Range<usize>| self.rng.random_range(range);
        let (x, y, z) = (pick(0..split), pick(split..columns.len()), pick(0..split));
        let (a, b, c) = (&columns[x], &columns[y], &columns[z]);
        let both = move |test: fn(i64, i64) -> Option<bool>| -> Test {
            Box::new(move |row| row[x].zip(row[y]).map_or(Some(false), |(a, b)| test(a, b)))
        };
        match kinds.choose(&mut self.rng).unwrap() {
            0 => (format!("{a} = {b}"), both(|a, b| Some(a == b))),
            1 => (format!("{a} + 1 = {b}"), both(|a, b| Some(a + 1 == b))),
            2 => (
                format!("({a} IS NOT DISTINCT FROM {b})"),
                Box::new(move |row| Some(row[x] == row[y])),
            ),
            3 => (
                format!("{a} + {c} = {b}"),
                Box::new(move |row| {
                    Some(row[x].zip(row[z]).is_some_and(|(a, c)| Some(a + c) == row[y]))
                }),
            ),
            4 => (format!("{a} <= {b}"), both(|a, b| Some(a <= b))),
            5 => (
                format!("({a} IS NULL OR {b} > 0)"),
                Box::new(move |row| Some(row[x].is_none() || row[y] > Some(0))),
            ),
            6 => (format!("{b} <> 1"), Box::new(move |row| Some(row[y].is_some_and(|b| b != 1)))),
            _ => (format!("6 / ({a} - {b}) < 4"), both(|a, b| Some(6i64.checked_div(a - b)? < 4))),
        }
    }

    /// A condition that does not fail on `rows`, though it may on others.
    fn filter(&mut self, columns: &[String], split: usize, rows: &[Row]) -> Condition {
        loop {
            let condition = self.condition(columns, split, &[4, 5, 6, 7, 7, 7]);
            if rows.iter().all(|row| condition.1(row).is_some()) {
                self.divisions += usize::from(condition.0.contains('/') && !rows.is_empty());
                return condition;
            }
        }
    }

    fn tree(&mut self, tables: usize) -> Tree {
        if tables == 1 {
            return self.table();
        }
        let on_left =
            if self.rng.random_bool(0.6) { tables - 1 } else { self.rng.random_range(1..tables) };
        let (left, right) = (self.tree(on_left), self.tree(tables - on_left));
        let joined = self.join(left, right);
        if self.rng.random_bool(0.25) { self.subquery(joined) } else { joined }
    }

    fn join(&mut self, left: Tree, right: Tree) -> Tree {
        let (columns, split) = ([&left.columns[..], &right.columns].concat(), left.columns.len());
        let pair = |&(l, r): &(usize, usize)| [&left.rows[l][..], &right.rows[r]].concat();
        let mut pairs: Vec<_> =
            (0..left.rows.len()).flat_map(|l| (0..right.rows.len()).map(move |r| (l, r))).collect();
        let mut on = Vec::new();
        let keys = match *[0, 1, 1, 1, 1, 1, 2].choose(&mut self.rng).unwrap() {
            _ if pairs.len() > 2000 => 2,
            keys => keys,
        };
        let kinds: &[u8] = if self.rng.random_bool(0.2) { &[2] } else { &[0, 0, 0, 0, 1, 3] };
        for _ in 0..keys {
            let (sql, test) = self.condition(&columns, split, kinds);
            pairs.retain(|indices| test(&pair(indices)).unwrap());
            on.push(sql);
        }
        // Beside another condition, a null-safe equality is no key.
        if kinds != [2] && self.rng.random_bool(0.3) {
            let (sql, test) =
                self.filter(&columns, split, &pairs.iter().map(pair).collect::<Vec<_>>());
            pairs.retain(|indices| test(&pair(indices)).unwrap());
            on.push(sql);
        }

        let others =
            ["LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI", "RIGHT SEMI", "RIGHT ANTI"];
        let kind =
            if self.rng.random_bool(0.6) { "INNER" } else { others.choose(&mut self.rng).unwrap() };
        let sides = [&left, &right];
        let with_partner = |side: usize, wanted: bool| -> Vec<Row> {
            let has_partner = |row: usize| pairs.iter().any(|&(l, r)| [l, r][side] == row);
            let rows = sides[side].rows.iter().enumerate();
            rows.filter(|(row, _)| has_partner(*row) == wanted)
                .map(|(_, row)| row.clone())
                .collect()
        };
        let on = if on.is_empty() { "true".into() } else { on.join(" AND ") };
        let sql = format!("({} {kind} JOIN {} ON {on})", left.sql, right.sql);
        if kind.contains(' ') {
            let side = usize::from(kind.starts_with("RIGHT"));
            return Tree {
                sql,
                columns: sides[side].columns.clone(),
                rows: with_partner(side, kind.ends_with("SEMI")),
            };
        }
        let mut rows: Vec<_> = pairs.iter().map(pair).collect();
        if matches!(kind, "LEFT" | "FULL") {
            rows.extend(
                with_partner(0, false)
                    .into_iter()
                    .map(|row| [row, vec![None; right.columns.len()]].concat()),
            );
        }
        if matches!(kind, "RIGHT" | "FULL") {
            rows.extend(
                with_partner(1, false).into_iter().map(|row| [vec![None; split], row].concat()),
            );
        }
        Tree { sql, columns, rows }
    }

    /// Filters `input`, and keeps two of its columns and a sum.
    fn subquery(&mut self, input: Tree) -> Tree {
        let (filter, test) = self.filter(&input.columns, 1, &input.rows);
        let [x, y] = [(); 2].map(|()| self.rng.random_range(0..input.columns.len()));
        let (name, a, b) = (self.name(), &input.columns[x], &input.columns[y]);
        let rows = input.rows.iter().filter(|row| test(row).unwrap());
        Tree {
            sql: format!(
                "(SELECT {a} AS a, {b} AS b, {a} + {b} AS c FROM {} WHERE {filter}) {name}",
                input.sql
            ),
            columns: ["a", "b", "c"].map(|column| format!("{name}.{column}")).into(),
            rows: rows
                .map(|row| vec![row[x], row[y], row[x].zip(row[y]).map(|(a, b)| a + b)])
                .collect(),
        }
    }
}

#[tokio::test]
async fn random_trees_of_joins_give_the_rows_of_nested_loops() {
    let seeds = std::env::var("EARLYJOIN_TREES").map_or(150, |count| count.parse().unwrap());
    let (mut with_rows, mut divisions) = (0, 0);
    for seed in 0..seeds {
        // With no other logical rule, the tree reaches ours as it was written.
        let state = builder(1 + seed as usize % 2)
            .with_optimizer_rules(vec![Arc::new(ExtractEquijoinPredicate::new())])
            .with_earlyjoin();
        let context = SessionContext::new_with_state(state.build());
        let mut generator =
            Generator { rng: StdRng::seed_from_u64(seed), context, names: 0, divisions: 0 };
        let tree = generator.tree(2 + seed as usize % 6);
        let kept: Vec<_> =
            (0..tree.columns.len()).filter(|&index| index == 0 || generator.rng.random()).collect();
        let names: Vec<_> =
            kept.iter().map(|&index| format!("{} AS c{index}", tree.columns[index])).collect();
        let sql = format!("SELECT {} FROM {}", names.join(", "), tree.sql);
        let text = |row: &Row| {
            let values = kept
                .iter()
                .map(|&index| row[index].map_or("∅".into(), |value| value.to_string()));
            values.collect::<Vec<_>>().join("|")
        };
        let mut expected: Vec<_> = tree.rows.iter().map(text).collect();
        expected.sort();
        let got = answer(&generator.context, &sql).await;
        assert!(got.rows == expected, "seed {seed}: {sql}\n{}", got.explain());
        with_rows += u64::from(!expected.is_empty());
        divisions += generator.divisions as u64;
    }
    assert!(with_rows > seeds / 3 && divisions > seeds / 20, "{with_rows}, {divisions}");
}

/// Loans of books to readers, and reviews of books. Readers and their towns have text for keys.
async fn library(folder: &std::path::Path) -> SessionContext {
    let context = SessionContext::new_with_state(builder(2).with_earlyjoin().build());
    let rng = &mut StdRng::seed_from_u64(1);
    let serial =
        |rows: i64| Arc::new(Int64Array::from_iter_values((0..rows).map(|n| n * 7))) as ArrayRef;
    let mut drawn = |rows: i64, values: i64| {
        Arc::new(Int64Array::from_iter_values((0..rows).map(|_| rng.random_range(0..values) * 7)))
            as ArrayRef
    };
    let text = |numbers: ArrayRef| {
        let numbers = numbers.as_any().downcast_ref::<Int64Array>().unwrap().values().iter();
        Arc::new(StringArray::from_iter_values(numbers.map(|n| format!("no. {n}")))) as ArrayRef
    };
    let tables = [
        ("loans", vec![("book", drawn(20_000, 500)), ("reader", text(drawn(20_000, 2000)))]),
        ("reviews", vec![("book", drawn(10_000, 500)), ("stars", drawn(10_000, 5))]),
        ("books", vec![("book", serial(500)), ("genre", text(drawn(500, 2)))]),
        ("readers", vec![("reader", text(serial(2000))), ("town", text(drawn(2000, 100)))]),
        ("towns", vec![("town", text(serial(100))), ("county", text(drawn(100, 50)))]),
    ];
    for (name, columns) in tables {
        let (batch, path) =
            (RecordBatch::try_from_iter(columns).unwrap(), folder.join(format!("{name}.parquet")));
        let mut writer =
            ArrowWriter::try_new(std::fs::File::create(&path).unwrap(), batch.schema(), None)
                .unwrap();
        writer.write(&batch).unwrap();
        writer.close().unwrap();
        context.register_parquet(name, path.to_str().unwrap(), <_>::default()).await.unwrap();
    }
    context
}

/// The rows that each join of `plan` has returned, from the bottom up.
fn join_rows(plan: &Arc<dyn ExecutionPlan>) -> Vec<usize> {
    let mut rows: Vec<_> = plan.children().into_iter().flat_map(join_rows).collect();
    if plan.name().contains("Join") {
        rows.push(plan.metrics().and_then(|metrics| metrics.output_rows()).unwrap());
    }
    rows
}

#[tokio::test]
async fn the_order_of_the_tables_in_the_query_does_not_matter() {
    let folder = tempfile::tempdir().unwrap();
    let (context, rng) = (library(folder.path()).await, &mut StdRng::seed_from_u64(2));
    let mut tables = ["loans l", "reviews v", "books b", "readers r", "towns t"];
    let mut conditions = [
        "l.book = v.book",
        "v.book = b.book",
        "l.reader = r.reader",
        "r.town = t.town",
        "b.genre = 'no. 0'",
        "t.county IN ('no. 7', 'no. 14')",
    ];
    let mut outcomes = Vec::new();
    for _ in 0..8 {
        tables.shuffle(rng);
        conditions.shuffle(rng);
        let sql = format!(
            "SELECT sum(stars) FROM {} WHERE {}",
            tables.join(", "),
            conditions.join(" AND ")
        );
        let got = answer(&context, &sql).await;
        let rows = join_rows(&got.plan);
        // Loans and reviews alone would make 400,000 rows.
        assert!(
            rows[..3].iter().all(|&rows| rows < 6000) && rows[3] > 0,
            "{rows:?}\n{}",
            got.explain()
        );
        outcomes.push((got.rows, rows));
    }
    assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]), "{outcomes:?}");
}

#[tokio::test]
async fn joins_that_cut_go_first_and_others_last() {
    let folder = tempfile::tempdir().unwrap();
    let context = library(folder.path()).await;
    let few_readers = "SELECT reader FROM readers WHERE town = 'no. 7'";
    for (from, most) in [
        // A semi join moves down, below a join that multiplies the rows.
        (format!("loans l JOIN reviews v USING (book) WHERE reader IN ({few_readers})"), 500),
        // Semi, anti and outer joins move up, above one that cuts them.
        (
            format!(
                "(SELECT * FROM loans WHERE book IN (SELECT book FROM reviews)) JOIN ({few_readers}) USING (reader)"
            ),
            500,
        ),
        (
            format!(
                "loans l LEFT ANTI JOIN towns t ON l.reader = t.town JOIN ({few_readers}) r ON l.reader = r.reader"
            ),
            500,
        ),
        (
            format!(
                "loans l LEFT JOIN reviews v ON l.book = v.book JOIN ({few_readers}) r ON l.reader = r.reader"
            ),
            500,
        ),
        // No cross product, though the query begins with one.
        (
            "books b CROSS JOIN readers r JOIN loans l ON l.book = b.book AND l.reader = r.reader"
                .into(),
            20_000,
        ),
    ] {
        let got = answer(&context, &format!("SELECT count(*) FROM {from}")).await;
        let rows = join_rows(&got.plan);
        assert!(rows.len() == 2 && rows[0] <= most, "{from}: {rows:?}\n{}", got.explain());
    }
}

#[tokio::test]
async fn graphs_too_large_to_search_whole_are_ordered_too() {
    let context = SessionContext::new_with_state(builder(1).with_earlyjoin().build());
    for tables in [20, 70] {
        let from: Vec<_> = (0..tables).map(|n| format!("range({}) t{n}", 200 - n)).collect();
        let on: Vec<_> = (1..tables).map(|n| format!("t{}.value = t{n}.value", n / 2)).collect();
        let sql = format!("SELECT count(*) FROM {} WHERE {}", from.join(", "), on.join(" AND "));
        assert_eq!(answer(&context, &sql).await.rows, [(201 - tables).to_string()]);
    }
}

#[tokio::test]
async fn both_inputs_are_grouped_where_their_keys_repeat() {
    let (folder, rng) = (tempfile::tempdir().unwrap(), &mut StdRng::seed_from_u64(3));
    let context = SessionContext::new_with_state(builder(2).with_earlyjoin().build());
    // For each input and key: its rows, its values, their sum and their greatest.
    let mut totals = [[[0_i64; 4]; 300]; 2];
    for (name, totals) in ["l", "r"].into_iter().zip(&mut totals) {
        let mut row = |_| {
            let (key, value) = (rng.random_range(0..300), rng.random_range(-9..90));
            let [rows, values, sum, greatest] = &mut totals[key];
            *rows += 1;
            if value >= 0 {
                (*values, *sum, *greatest) = (*values + 1, *sum + value, value.max(*greatest));
            }
            (key as i64, (value >= 0).then_some(value))
        };
        let (keys, values): (Vec<_>, Vec<_>) = (0..30_000).map(&mut row).unzip();
        let [keys, values] =
            [Int64Array::from(keys), values.into()].map(|c| Arc::new(c) as ArrayRef);
        let batch = RecordBatch::try_from_iter([("k", keys), ("v", values)]).unwrap();
        let path = folder.path().join(format!("{name}.parquet"));
        let file = std::fs::File::create(&path).unwrap();
        let mut writer = ArrowWriter::try_new(file, batch.schema(), None).unwrap();
        writer.write(&batch).unwrap();
        writer.close().unwrap();
        context.register_parquet(name, path.to_str().unwrap(), <_>::default()).await.unwrap();
    }
    let pairs =
        |l: usize, r: usize| (0..300).map(|k| totals[0][k][l] * totals[1][k][r]).sum::<i64>();
    let (greatest, mean) = (
        totals[1].iter().map(|key| key[3]).max().unwrap(),
        pairs(2, 0) as f64 / pairs(1, 0) as f64,
    );
    let expected = [pairs(0, 0), pairs(2, 0), pairs(0, 2), pairs(0, 1), greatest, pairs(0, 2)];
    let expected = format!("{}.00|{mean}", expected.map(|n| n.to_string()).join("|"));
    let sql = "SELECT count(*), sum(l.v), sum(r.v), count(r.v), max(r.v), \
               sum(TRY_CAST(r.v + 0 AS DECIMAL(12, 2))) AS price, avg(l.v) FROM l JOIN r ON l.k = r.k";
    let got = answer(&context, sql).await;
    assert_eq!(got.rows, [expected]);
    assert!(join_rows(&got.plan)[0] <= 4 * 300, "{}", got.explain());
}
