//! One execution of the plan node: translates it into a core join, which starts at the first poll.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::{JoinSide, JoinType, NullEquality};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};
use earlyjoin::{Join, JoinStream, PmsjOptions, Residual, Side};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::EarlyJoinExec;
use super::bounds::KeyBounds;
use super::pool::PoolShare;
use super::spill::ManagedDisk;
use crate::options::EarlyJoinOptions;

pub(super) type Input = BoxStream<'static, Result<RecordBatch>>;

enum State {
    Waiting(Box<(Join, [Vec<Input>; 2])>),
    Running(Vec<JoinStream>),
    Failed(earlyjoin::Error),
}

/// A run, and which of its partitions have been handed out.
pub(super) struct Launch {
    state: Arc<Mutex<State>>,
    given: Vec<bool>,
}

impl Launch {
    pub fn new(exec: &EarlyJoinExec, context: &Arc<TaskContext>) -> Result<Self> {
        let join = &exec.join;
        let (left_keys, right_keys): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
        let keyed =
            [Keyed::new(&join.inputs[0], &left_keys)?, Keyed::new(&join.inputs[1], &right_keys)?];

        let [left_width, right_width] = keyed.each_ref().map(|keyed| keyed.schema.fields().len());
        let one_sided = !matches!(
            join.join_type,
            JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full
        );
        let position = |(side, index)| match side {
            JoinSide::Right if !one_sided => left_width + index,
            JoinSide::Left | JoinSide::Right => index,
            JoinSide::None if join.join_type == JoinType::LeftMark => left_width,
            JoinSide::None => right_width,
        };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut builder = Join::builder(Arc::clone(&keyed[0].schema), Arc::clone(&keyed[1].schema))
            .algorithm(exec.algorithm)
            .join_type(core_join_type(join.join_type))
            .null_equals_null(join.null_equality == NullEquality::NullEqualsNull)
            .projection(join.output_columns().into_iter().map(position))
            .batch_rows(context.session_config().batch_size())
            .threads(exec.partitions.min(cores))
            .memory_pool(PoolShare::register(context.memory_pool(), exec.partitions))
            .spill_store(Arc::new(ManagedDisk(Arc::clone(&context.runtime_env().disk_manager))));
        for (&left, &right) in keyed[0].keys.iter().zip(&keyed[1].keys) {
            builder = builder.on(left, right);
        }
        if let Some(filter) = &join.filter {
            builder = builder.residual(residual(filter));
        }
        if let Some(ranges) = join.ranges.as_ref().filter(|_| exec.algorithm.sorts()) {
            builder = builder.condition(ranges.clone());
        }
        let options = EarlyJoinOptions::of(context.session_config().options());
        builder = builder.pmsj_options(
            PmsjOptions::new()
                .skip_top_nodes(options.pmsj_skip_top_nodes)
                .replacement_selection(options.pmsj_replacement_selection),
        );
        let statistics = StatisticsContext::new();
        for (side, input) in Side::BOTH.into_iter().zip(&join.inputs) {
            if let Some(&rows) =
                statistics.compute(input.as_ref(), &StatisticsArgs::new())?.num_rows.get_value()
            {
                builder = builder.expected_rows(side, rows as u64);
            }
        }
        let core = builder.build().map_err(from_core)?;
        exec.metrics.add(core.metrics());

        let mut left = keyed[0].execute(context)?;
        if let Some(filter) = &exec.key_bounds {
            left = KeyBounds::watch(filter, join, &keyed[0].keys, left)?;
        }
        let state = State::Waiting(Box::new((core, [left, keyed[1].execute(context)?])));
        Ok(Self { state: Arc::new(Mutex::new(state)), given: vec![false; exec.partitions] })
    }

    pub fn has_given(&self, partition: usize) -> bool {
        self.given[partition]
    }

    pub fn has_more(&self) -> bool {
        self.given.contains(&false)
    }

    pub fn give(&mut self, partition: usize, schema: SchemaRef) -> SendableRecordBatchStream {
        self.given[partition] = true;
        let (state, outputs, output_schema) =
            (Arc::clone(&self.state), self.given.len(), Arc::clone(&schema));
        let batches = stream::once(async move { take_output(&state, outputs) }).try_flatten().map(
            move |batch| {
                let (_, columns, rows) = batch.map_err(from_core)?.into_parts();
                assemble(&output_schema, columns, rows)
            },
        );
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }
}

fn take_output(state: &Mutex<State>, outputs: usize) -> earlyjoin::Result<JoinStream> {
    let mut state = state.lock();
    *state = match std::mem::replace(&mut *state, State::Running(Vec::new())) {
        State::Waiting(waiting) => {
            let (join, inputs) = *waiting;
            // A shared error can be handed to every output with its kind intact.
            let share =
                |input: Input| input.map_err(|error| DataFusionError::Shared(Arc::new(error)));
            let [left, right] = inputs.map(|inputs| inputs.into_iter().map(share));
            join.stream_partitions(left, right, outputs).map_or_else(State::Failed, State::Running)
        }
        started => started,
    };
    match &mut *state {
        State::Failed(error) => Err(error.clone()),
        State::Running(streams) if !streams.is_empty() => Ok(streams.swap_remove(0)),
        _ => unreachable!("a started run has a stream for each partition"),
    }
}

/// An input with its computed keys appended as columns.
struct Keyed {
    input: Arc<dyn ExecutionPlan>,
    schema: SchemaRef,
    keys: Vec<usize>,
    computed: Vec<Arc<dyn PhysicalExpr>>,
}

impl Keyed {
    fn new(input: &Arc<dyn ExecutionPlan>, expressions: &[Arc<dyn PhysicalExpr>]) -> Result<Self> {
        let schema = input.schema();
        let (mut fields, mut keys, mut computed) =
            (schema.fields().to_vec(), Vec::new(), Vec::new());
        for expression in expressions {
            if let Some(column) = expression.downcast_ref::<Column>() {
                keys.push(column.index());
            } else {
                keys.push(fields.len());
                fields.push(Arc::new(Field::new(
                    expression.to_string(),
                    expression.data_type(&schema)?,
                    true,
                )));
                computed.push(Arc::clone(expression));
            }
        }
        Ok(Self { input: Arc::clone(input), schema: Arc::new(Schema::new(fields)), keys, computed })
    }

    fn execute(&self, context: &Arc<TaskContext>) -> Result<Vec<Input>> {
        let execute = |partition| {
            let batches = self.input.execute(partition, Arc::clone(context))?;
            if self.computed.is_empty() {
                return Ok(batches.boxed());
            }
            let (schema, computed) = (Arc::clone(&self.schema), self.computed.clone());
            let append = move |batch: Result<RecordBatch>| {
                let batch = batch?;
                let mut columns = batch.columns().to_vec();
                for expression in &computed {
                    columns.push(expression.evaluate(&batch)?.into_array(batch.num_rows())?);
                }
                assemble(&schema, columns, batch.num_rows())
            };
            Ok(batches.map(append).boxed())
        };
        (0..self.input.output_partitioning().partition_count()).map(execute).collect()
    }
}

fn assemble(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options =
        RecordBatchOptions::new().with_row_count(Some(rows)).with_match_field_names(false);
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

fn residual(filter: &JoinFilter) -> Residual {
    let side = |side| if side == JoinSide::Left { Side::Left } else { Side::Right };
    let columns: Vec<_> =
        filter.column_indices().iter().map(|column| (side(column.side), column.index)).collect();
    let filter = filter.clone();
    let evaluate = move |columns: &[ArrayRef], rows| -> Result<_> {
        let batch = assemble(filter.schema(), columns.to_vec(), rows)?;
        let verdicts = filter.expression().evaluate(&batch)?.into_array(rows)?;
        // A condition that is the literal NULL has no Boolean type.
        Ok(datafusion::arrow::compute::cast(
            &verdicts,
            &datafusion::arrow::datatypes::DataType::Boolean,
        )?
        .as_boolean()
        .clone())
    };
    Residual::new(columns, move |columns, rows| {
        evaluate(columns, rows)
            .map_err(|error| earlyjoin::Error::external(DataFusionError::Shared(Arc::new(error))))
    })
}

fn core_join_type(join_type: JoinType) -> earlyjoin::JoinType {
    use earlyjoin::JoinType as Core;
    match join_type {
        JoinType::Inner => Core::Inner,
        JoinType::Left => Core::Left,
        JoinType::Right => Core::Right,
        JoinType::Full => Core::Full,
        JoinType::LeftSemi => Core::LeftSemi,
        JoinType::RightSemi => Core::RightSemi,
        JoinType::LeftAnti => Core::LeftAnti,
        JoinType::RightAnti => Core::RightAnti,
        JoinType::LeftMark => Core::LeftMark,
        JoinType::RightMark => Core::RightMark,
    }
}

fn from_core(error: earlyjoin::Error) -> DataFusionError {
    match &error {
        earlyjoin::Error::External(cause)
            if let Some(DataFusionError::Shared(cause)) = cause.downcast_ref() =>
        {
            DataFusionError::Shared(Arc::clone(cause))
        }
        earlyjoin::Error::Memory(message) => DataFusionError::ResourcesExhausted(message.clone()),
        _ => DataFusionError::External(Box::new(error)),
    }
}
