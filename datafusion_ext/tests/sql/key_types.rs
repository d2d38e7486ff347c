//! Every type that has an equality is a hash key, also where DataFusion would test all pairs.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Int32Array, Int64Array, ListArray, RecordBatch, RunArray, StringArray, UnionArray,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Int64Type, UnionFields};
use datafusion::prelude::SessionContext;

use crate::fixture::{answer, oracle, ours};

/// Each key is in three rows in a row, and every tenth is null.
fn register(context: &SessionContext, name: &str, keys: std::ops::Range<i64>) {
    let distinct: Vec<_> = keys.map(|key| (key % 10 != 0).then_some(key)).collect();
    let keys: Vec<_> = distinct.iter().flat_map(|&key| [key; 3]).collect();
    let text = |keys: &[Option<i64>]| -> StringArray {
        keys.iter().map(|key| key.map(|key| key.to_string())).collect()
    };
    let ends = Int32Array::from_iter_values((1..=distinct.len() as i32).map(|run| 3 * run));
    let plain: ArrayRef = Arc::new(Int64Array::from(keys.clone()));
    let lists = ListArray::from_iter_primitive::<Int64Type, _, _>(
        keys.iter().map(|key| key.map(|key| [Some(key), Some(1)])),
    );
    let views = DataType::ListView(Arc::new(Field::new_list_field(DataType::Int64, true)));
    let variants = [Field::new("n", DataType::Int64, true), Field::new("s", DataType::Utf8, true)];
    let union = UnionArray::try_new(
        UnionFields::try_new([0, 1], variants).unwrap(),
        keys.iter().map(|key| (key.unwrap_or(0) % 2) as i8).collect(),
        None,
        vec![Arc::clone(&plain), Arc::new(text(&keys))],
    );
    let batch = RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from_iter_values(0..keys.len() as i64)) as ArrayRef),
        ("plain", plain),
        ("runs", Arc::new(RunArray::try_new(&ends, &Int64Array::from(distinct.clone())).unwrap())),
        ("text_runs", Arc::new(RunArray::try_new(&ends, &text(&distinct)).unwrap())),
        ("views", cast(&lists, &views).unwrap()),
        ("variants", Arc::new(union.unwrap())),
    ]);
    context.register_batch(name, batch.unwrap()).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn unusual_keys_are_hashed_and_match_as_their_values_do() {
    let contexts = [oracle().await, ours(2, "auto").await, ours(2, "progressive-hash").await];
    for context in &contexts {
        register(context, "x", 0..60);
        register(context, "y", 30..100);
    }
    for template in [
        "SELECT x.id, y.id FROM x, y WHERE y.KEY = x.KEY",
        "SELECT x.id, y.id FROM x FULL JOIN y ON x.KEY = y.KEY AND x.id % 2 <> y.id % 2",
        "SELECT x.id, y.id FROM x JOIN y ON x.KEY IS NOT DISTINCT FROM y.KEY",
        "SELECT x.id FROM x WHERE NOT EXISTS (SELECT 1 FROM y WHERE x.KEY = y.KEY)",
    ] {
        let expected = answer(&contexts[0], &template.replace("KEY", "plain")).await;
        assert!(!expected.rows.is_empty());
        for key in ["runs", "text_runs", "views", "variants"] {
            let sql = template.replace("KEY", key);
            for context in &contexts[1..] {
                let got = answer(context, &sql).await;
                got.assert_like(&expected, &sql);
                let plan = got.explain();
                assert!(
                    plan.contains("EarlyJoinExec") && plan.contains(&format!("on=[({key}@")),
                    "{plan}"
                );
            }
        }
    }
}
