//! Checks the orderings, constants and equivalences that joins declare against their real output.

use std::cmp::Ordering;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{ArrayRef, RecordBatch, make_comparator};
use datafusion::arrow::compute::concat_batches;
use datafusion::common::ScalarValue;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::{AcrossPartitions, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, collect, displayable};
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::internals::{PassThrough, PassThroughExec};
use futures::TryStreamExt;

type Plan = Arc<dyn ExecutionPlan>;

/// Keeps the batches of each partition that passes.
#[derive(Debug, Clone, Default)]
struct Recorder(Arc<Mutex<Vec<Vec<RecordBatch>>>>);

impl PassThrough for Recorder {
    fn name(&self) -> &'static str {
        "Recorder"
    }

    fn wrap(&self, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let (all, mut partitions) = (Arc::clone(&self.0), self.0.lock().unwrap());
        let own = partitions.len();
        partitions.push(Vec::new());
        let record = move |batch: &RecordBatch| all.lock().unwrap()[own].push(batch.clone());
        Box::pin(RecordBatchStreamAdapter::new(batches.schema(), batches.inspect_ok(record)))
    }
}

/// How many declarations of each kind were checked on at least two rows.
#[derive(Debug, Default)]
pub struct Checked {
    pub orderings: usize,
    pub constants: usize,
    pub equivalences: usize,
}

fn evaluate(expr: &Arc<dyn PhysicalExpr>, rows: &RecordBatch) -> ArrayRef {
    expr.evaluate(rows).unwrap().into_array(rows.num_rows()).unwrap()
}

/// As text, since equal expressions may have different types.
fn values(expr: &Arc<dyn PhysicalExpr>, rows: &RecordBatch) -> Vec<String> {
    let array = evaluate(expr, rows);
    let value = |row| ScalarValue::try_from_array(&array, row).unwrap().to_string();
    (0..array.len()).map(value).collect()
}

impl Checked {
    /// Runs `sql`, and panics if one of our nodes, or a join that stays with DataFusion, declares
    /// something that its rows contradict. Returns the plan and its result.
    pub async fn run(&mut self, context: &SessionContext, sql: &str) -> (Plan, Vec<RecordBatch>) {
        let plan = context.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
        let mut recorded = Vec::new();
        let record = |node: Plan| {
            // A sort-merge join's declaration is corrected by the mask above it.
            let is_join = node.name().contains("Join") && node.name() != "SortMergeJoinExec";
            if !is_join && !["EarlySetExec", "PropertyMaskExec"].contains(&node.name()) {
                return Ok(Transformed::no(node));
            }
            let recorder = Recorder::default();
            recorded.push((Arc::clone(&node), recorder.clone()));
            PassThroughExec::above(node, recorder).map(Transformed::yes)
        };
        let recording = Arc::clone(&plan).transform_up(record).data().unwrap();
        let limit = std::time::Duration::from_secs(60);
        let result = tokio::time::timeout(limit, collect(recording, context.task_ctx())).await;
        let result = result.expect(sql).expect(sql);
        for (node, recorder) in recorded {
            if let Err(claim) = self.check(&node, &recorder.0.lock().unwrap()) {
                panic!("{claim} is false for {sql}\n{}", displayable(node.as_ref()).indent(true));
            }
        }
        (plan, result)
    }

    fn check(&mut self, node: &Plan, partitions: &[Vec<RecordBatch>]) -> Result<(), String> {
        let declared = node.equivalence_properties();
        let whole = concat_batches(&node.schema(), partitions.iter().flatten()).unwrap();
        let partitions: Vec<_> =
            partitions.iter().map(|part| concat_batches(&node.schema(), part).unwrap()).collect();
        let counts = usize::from(whole.num_rows() > 1);

        for ordering in declared.oeq_class().iter() {
            self.orderings += counts;
            for rows in &partitions {
                let comparators = ordering.iter().map(|key| {
                    let keys = evaluate(&key.expr, rows);
                    make_comparator(&keys, &keys, key.options).unwrap()
                });
                let comparators: Vec<_> = comparators.collect();
                let order = |row| {
                    comparators.iter().map(|compare| compare(row - 1, row)).find(|o| o.is_ne())
                };
                if (1..rows.num_rows()).any(|row| order(row) == Some(Ordering::Greater)) {
                    return Err(format!("the ordering [{ordering}]"));
                }
            }
        }
        for constant in declared.constants() {
            self.constants += counts;
            let (scopes, value) = match &constant.across_partitions {
                AcrossPartitions::Heterogeneous => (&partitions[..], None),
                AcrossPartitions::Uniform(value) => (std::slice::from_ref(&whole), value.as_ref()),
            };
            for rows in scopes {
                let mut values = values(&constant.expr, rows);
                values.extend(value.map(ScalarValue::to_string));
                if values.iter().any(|value| *value != values[0]) {
                    return Err(format!("the constant {constant}"));
                }
            }
        }
        for class in declared.eq_group().iter().filter(|class| class.len() > 1) {
            self.equivalences += counts;
            let members: Vec<_> = class.iter().map(|member| values(member, &whole)).collect();
            if members.iter().any(|member| *member != members[0]) {
                return Err(format!("the equivalence {class}"));
            }
        }
        Ok(())
    }
}
