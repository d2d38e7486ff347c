//! Uses every public item, setting and metric of release 0.1.0, so that none can go unnoticed.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::sync::Arc;

use earlyjoin_datafusion::datafusion::common::config::{ConfigExtension, ExtensionOptions};
use earlyjoin_datafusion::datafusion::common::tree_node::TreeNode;
use earlyjoin_datafusion::datafusion::error::{DataFusionError, Result};
use earlyjoin_datafusion::datafusion::execution::SessionStateBuilder;
use earlyjoin_datafusion::datafusion::physical_optimizer::PhysicalOptimizerRule;
use earlyjoin_datafusion::datafusion::physical_plan::{DisplayAs, ExecutionPlan};
use earlyjoin_datafusion::earlyjoin::{Algorithm, Estimates};
use earlyjoin_datafusion::{
    Choice, EarlyJoinExec, EarlyJoinOptions, EarlyJoinRule, RunningEstimate,
    RunningEstimateBuilder, SessionStateBuilderExt,
};

use crate::fixture::{answer, builder, ours, session};

/// Compiles only while each type has the traits that it was released with.
const _: fn() = || {
    fn shared<T: Debug + Send + Sync + Unpin + 'static>() {}
    fn choice<T: Copy + Default + Eq + Display + FromStr<Err = DataFusionError>>() {}
    fn options<T: Clone + Default + ConfigExtension>() {}
    fn rule<T: Default + PhysicalOptimizerRule>() {}
    fn plan<T: ExecutionPlan + DisplayAs>() {}
    fn handle<T: Clone>() {}
    _ = (
        shared::<Choice>,
        choice::<Choice>,
        shared::<EarlyJoinOptions>,
        options::<EarlyJoinOptions>,
    );
    _ = (
        shared::<EarlyJoinRule>,
        rule::<EarlyJoinRule>,
        shared::<EarlyJoinExec>,
        plan::<EarlyJoinExec>,
    );
    _ = (shared::<RunningEstimate>, handle::<RunningEstimate>, shared::<RunningEstimateBuilder>);
    let _: fn(SessionStateBuilder) -> SessionStateBuilder = SessionStateBuilderExt::with_earlyjoin;
};

const ALGORITHMS: &str = "progressive-hash progressive-sweep symmetric-hash dphj xjoin hash-merge rpj \
    grace hybrid-hash sort-merge pmj pmsj diner block-nested-loop mjoin miner index-nested-loop zig-zag";

#[test]
fn choices_keep_their_names() {
    assert_eq!(Choice::default(), Choice::Auto);
    let named = ALGORITHMS.split(' ').map(|name| (name, Choice::Named(name.parse().unwrap())));
    for (name, choice) in named.chain([("auto", Choice::Auto), ("stock", Choice::Stock)]) {
        assert_eq!(choice.to_string(), name);
        assert_eq!(
            format!(" {} ", name.to_uppercase().replace('-', "_")).parse::<Choice>().unwrap(),
            choice
        );
    }
    assert!(matches!("quick".parse::<Choice>(), Err(DataFusionError::Configuration(_))));
}

#[tokio::test]
async fn settings_keep_their_names_and_fields() {
    let context = session(builder(1).with_earlyjoin(), &[]).await;
    for (name, default, other) in [
        ("algorithm", "auto", "pmsj"),
        ("small_input_rows", "0", "5"),
        ("pmsj_skip_top_nodes", "false", "true"),
        ("pmsj_replacement_selection", "false", "true"),
    ] {
        let show = format!("SHOW earlyjoin.{name}");
        assert_eq!(answer(&context, &show).await.rows, [format!("earlyjoin.{name}|{default}")]);
        context.sql(&format!("SET earlyjoin.{name} = '{other}'")).await.unwrap();
        assert_eq!(answer(&context, &show).await.rows, [format!("earlyjoin.{name}|{other}")]);
    }
    let config = context.copied_config();
    let set = config.options().extensions.get::<EarlyJoinOptions>().unwrap();
    let fields: (Choice, usize, bool, bool) = (
        set.algorithm,
        set.small_input_rows,
        set.pmsj_skip_top_nodes,
        set.pmsj_replacement_selection,
    );
    assert_eq!(fields, (Choice::Named(Algorithm::Pmsj), 5, true, true));
    assert_eq!(EarlyJoinOptions::PREFIX, "earlyjoin");
    assert!(EarlyJoinOptions::default().set("small_input_rows", "many").is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn plans_keep_their_names_and_metrics() {
    const METRICS: &str = "output_rows elapsed_compute time_to_first_row rows_arriving rows_stalled \
        rows_finishing peak_memory_bytes spilled_bytes spill_bytes_read";
    let join = "SELECT r.name FROM a JOIN r ON a.id = r.id";
    let rule = Arc::new(EarlyJoinRule::new());
    assert_eq!(rule.name(), "EarlyJoinRule");
    let by_hand = builder(2).with_physical_optimizer_rule(rule);
    let by_hand = session(by_hand, &["earlyjoin.algorithm = 'grace'"]).await;
    let lookups = ours(2, "index-nested-loop").await;
    for (context, sql, name, algorithm, extra) in [
        (&by_hand, join, "EarlyJoinExec", Some(Algorithm::Grace), None),
        (
            &lookups,
            join,
            "EarlyJoinExec",
            Some(Algorithm::IndexNestedLoop),
            Some("table_bytes_read"),
        ),
        (&lookups, "SELECT id FROM a INTERSECT SELECT id FROM r", "EarlySetExec", None, None),
    ] {
        let got = answer(context, sql).await;
        assert_eq!(got.metric(name, "output_rows"), 300);
        let has_metrics = |node: &Arc<dyn ExecutionPlan>| {
            let metrics = node.metrics().unwrap_or_default();
            let has = |wanted| metrics.iter().any(|metric| metric.value().name() == wanted);
            Ok(node.name() == name
                && node.downcast_ref().map(EarlyJoinExec::algorithm) == algorithm
                && METRICS.split(' ').chain(extra).all(has))
        };
        assert!(got.plan.exists(has_metrics).unwrap(), "{}", got.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn estimates_keep_their_builder_and_handle() -> Result<(), Box<dyn Error>> {
    let query = ours(1, "auto").await.sql("SELECT count(*) FROM a JOIN r ON a.id = r.id").await?;
    let builder: RunningEstimateBuilder = RunningEstimate::builder(query);
    let builder = builder.confidence(0.9).within(0.0).seed(7).shuffled("a", Some(300_u64));
    let mut estimate: RunningEstimate = builder.start().await?;
    let watcher = estimate.clone();
    let mut last: Option<Arc<Estimates>> = None;
    while let Some(update) = estimate.changed().await? {
        last = Some(update);
    }
    for estimates in [last, watcher.latest()?] {
        assert_eq!(estimates.unwrap().groups[0][0].value, Some(300.0));
    }
    Ok(())
}
