//! Converts our plan nodes to protocol buffers and back. The coordinator and its workers must run
//! the same version.

mod routing;
mod time;

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{
    exec_err, internal_datafusion_err, internal_err, not_impl_datafusion_err,
};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::PhysicalExprNode;
use earlyjoin_datafusion::EarlyJoinExec;
use earlyjoin_datafusion::earlyjoin::SetOperator;
use earlyjoin_datafusion::internals::{
    Decision, EarlySetExec, InputColumn, InputKey, JoinShape, JoinSpec, MultiJoinFilter,
    MultiJoinSpec, PassThroughExec, PropertyMask, SharedExec, StandIn, WithExec,
    aggregate_functions, scalar_functions, stand_in,
};
use prost::Message;

use crate::exchange::Flush;
use crate::files::{self, Pinned};
use crate::route::ReplicateExec;
use crate::{Expr, Plan, proto};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// What one of our functions is encoded as, beside its name.
const OUR_FUNCTION: &[u8] = b"earlyjoin";

/// Each set operator, and its name on the wire.
const SET_OPERATORS: [(SetOperator, proto::SetOperator); 4] = [
    (SetOperator::Intersect, proto::SetOperator::Intersect),
    (SetOperator::IntersectAll, proto::SetOperator::IntersectAll),
    (SetOperator::Except, proto::SetOperator::Except),
    (SetOperator::ExceptAll, proto::SetOperator::ExceptAll),
];

/// Encodes and decodes the plan nodes of `earlyjoin-datafusion` and of this crate.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct EarlyJoinCodec {}

impl EarlyJoinCodec {
    /// The codec.
    pub fn new() -> Self {
        Self {}
    }
}

impl PhysicalExtensionCodec for EarlyJoinCodec {
    fn try_encode(
        &self,
        plan: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let kind = Encoder { codec: self, converter }.node(&plan)?;
        bytes.extend(proto::Node { version: VERSION.into(), kind: Some(kind) }.encode_to_vec());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let node = proto::Node::decode(bytes).map_err(|_| damaged())?;
        if node.version != VERSION {
            return exec_err!("the plan is of earlyjoin {}, and this is {VERSION}", node.version);
        }
        let context = PhysicalPlanDecodeContext::new(context, self);
        Decoder { inputs, context, converter }.node(node.kind.ok_or_else(damaged)?)
    }

    // A function without bytes is looked up in the session. Ours are not there, or have the names of
    // DataFusion's.
    fn try_encode_udf(&self, function: &ScalarUDF, bytes: &mut Vec<u8>) -> Result<()> {
        if scalar_functions().iter().any(|ours| **ours == *function) {
            bytes.extend(OUR_FUNCTION);
        }
        Ok(())
    }

    fn try_decode_udf(&self, name: &str, _: &[u8]) -> Result<Arc<ScalarUDF>> {
        let found = scalar_functions().into_iter().find(|ours| ours.name() == name);
        found.ok_or_else(|| unknown_function(name))
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, bytes: &mut Vec<u8>) -> Result<()> {
        if aggregate_functions().iter().any(|ours| **ours == *function) {
            bytes.extend(OUR_FUNCTION);
        }
        Ok(())
    }

    fn try_decode_udaf(&self, name: &str, _: &[u8]) -> Result<Arc<AggregateUDF>> {
        let found = aggregate_functions().into_iter().find(|ours| ours.name() == name);
        found.ok_or_else(|| unknown_function(name))
    }
}

fn unknown_function(name: &str) -> DataFusionError {
    not_impl_datafusion_err!("the function {name}, which this process does not have")
}

pub(crate) fn damaged() -> DataFusionError {
    internal_datafusion_err!(
        "a plan node of earlyjoin is damaged, or comes from another build of earlyjoin"
    )
}

struct Encoder<'a> {
    codec: &'a EarlyJoinCodec,
    converter: &'a dyn PhysicalProtoConverterExtension,
}

impl Encoder<'_> {
    fn node(&self, plan: &Plan) -> Result<proto::Kind> {
        if let Some(join) = plan.downcast_ref::<EarlyJoinExec>() {
            let Decision { join, algorithm, reason } = join.decision();
            let shape = match join {
                JoinShape::Binary(join) => proto::Shape::Binary(Box::new(self.binary_join(join)?)),
                JoinShape::Multiway(join) => self.multiway_join(&join)?,
            };
            Ok(proto::Kind::Join(Box::new(proto::Join {
                algorithm: algorithm.to_string(),
                reason,
                partitions: plan.output_partitioning().partition_count() as u64,
                shape: Some(shape),
            })))
        } else if let Some(set) = plan.downcast_ref::<EarlySetExec>()
            && let Some(&(_, operator)) = SET_OPERATORS.iter().find(|(own, _)| *own == set.operator)
        {
            Ok(proto::Kind::Set(proto::Set {
                operator: operator.into(),
                partitioned: set.partitioned,
            }))
        } else if let Some(ReplicateExec { routing, labels, .. }) = plan.downcast_ref() {
            let routing = Some(self.routing(routing)?);
            Ok(proto::Kind::Replicate(proto::Replicate { routing, labels: labels.to_vec() }))
        } else if let Some(join) = plan.downcast_ref() {
            Ok(proto::Kind::TimeJoin(Box::new(self.time_join(join)?)))
        } else if let Some(flush) = plan.downcast_ref::<PassThroughExec<Flush>>() {
            Ok(proto::Kind::Flush(flush.purpose().tasks as u64))
        } else if let Some(pinned) = plan.downcast_ref::<PassThroughExec<Pinned>>() {
            Ok(proto::Kind::Files(proto::Files { versions: pinned.purpose().0.clone() }))
        } else if let Some(mask) = plan.downcast_ref::<PassThroughExec<PropertyMask>>() {
            let PropertyMask { padded, unordered, subtotals } = mask.purpose();
            Ok(proto::Kind::Mask(proto::Mask {
                padded: *padded,
                unordered_start: unordered.start as u64,
                unordered_end: unordered.end as u64,
                subtotals: *subtotals,
            }))
        } else if let Some(with) = plan.downcast_ref::<WithExec>() {
            let tables = with.tables().map(|(number, _)| number as u64).collect();
            Ok(proto::Kind::With(proto::With { tables }))
        } else if let Some(shared) = plan.downcast_ref::<SharedExec>() {
            Ok(proto::Kind::Shared(proto::Shared {
                table: shared.number as u64,
                partitions: plan.output_partitioning().partition_count() as u64,
                schema: plan.schema().as_ref().try_into()?,
            }))
        } else if let Some(stand_in) = stand_in(plan) {
            let StandIn::Stock(stock) = stand_in else {
                // A mask that hides nothing passes its input on.
                return Ok(proto::Kind::Mask(proto::Mask::default()));
            };
            let empty = |input: &Plan| Arc::new(EmptyExec::new(input.schema())) as Plan;
            let inputs = stock.children().into_iter().map(empty).collect();
            let stock = replace_children_if_necessary(stock, inputs)?;
            Ok(proto::Kind::Stock(Box::new(
                self.converter.execution_plan_to_proto(&stock, self.codec)?,
            )))
        } else {
            internal_err!("{} cannot be sent to a worker", plan.name())
        }
    }

    fn expr(&self, expr: &Expr) -> Result<PhysicalExprNode> {
        self.converter.physical_expr_to_proto(expr, self.codec)
    }

    fn binary_join(&self, mut join: JoinSpec) -> Result<proto::BinaryJoin> {
        // DataFusion encodes the real inputs itself.
        join.inputs = join.inputs.map(|input| Arc::new(EmptyExec::new(input.schema())) as Plan);
        let stock = self.converter.execution_plan_to_proto(&join.as_stock()?, self.codec)?;
        Ok(proto::BinaryJoin { stock, by_alternatives: join.by_alternatives })
    }

    fn multiway_join(&self, join: &MultiJoinSpec) -> Result<proto::Shape> {
        let columns = |columns: &[InputColumn]| {
            let column = |&InputColumn { input, index }| proto::Column {
                input: input as u64,
                index: index as u64,
            };
            columns.iter().map(column).collect()
        };
        let key = |key: &InputKey| {
            self.expr(&key.expr).map(|expr| proto::Key { input: key.input as u64, expr })
        };
        let on = join
            .on
            .iter()
            .map(|[left, right]| Ok(proto::KeyPair { left: key(left)?, right: key(right)? }));
        let filters = join.filters.iter().map(|filter| {
            Ok(proto::Filter { expr: self.expr(&filter.expr)?, columns: columns(&filter.columns) })
        });
        Ok(proto::Shape::Multiway(proto::MultiJoin {
            on: on.collect::<Result<_>>()?,
            filters: filters.collect::<Result<_>>()?,
            output: columns(&join.output),
            schema: join.schema.as_ref().try_into()?,
        }))
    }
}

struct Decoder<'a> {
    inputs: &'a [Plan],
    context: PhysicalPlanDecodeContext<'a>,
    converter: &'a dyn PhysicalProtoConverterExtension,
}

impl Decoder<'_> {
    fn node(&self, kind: proto::Kind) -> Result<Plan> {
        Ok(match (kind, self.inputs) {
            (proto::Kind::Join(node), _) => {
                let join = match (node.shape, self.inputs) {
                    (Some(proto::Shape::Binary(sent)), [left, right]) => {
                        let mut join = self.binary_join(&sent)?;
                        join.inputs = [Arc::clone(left), Arc::clone(right)];
                        JoinShape::Binary(join)
                    }
                    (Some(proto::Shape::Multiway(join)), _) => {
                        JoinShape::Multiway(self.multiway_join(&join)?)
                    }
                    _ => return Err(damaged()),
                };
                let algorithm = node.algorithm.parse().map_err(|_| damaged())?;
                let decision = Decision { join, algorithm, reason: node.reason };
                Arc::new(EarlyJoinExec::try_new(decision, node.partitions as usize)?)
            }
            (proto::Kind::Set(set), [_, _]) => {
                let known = SET_OPERATORS.iter().find(|(_, sent)| i32::from(*sent) == set.operator);
                let &(operator, _) = known.ok_or_else(damaged)?;
                Arc::new(EarlySetExec::new(operator, self.inputs.to_vec(), set.partitioned))
            }
            (proto::Kind::Stock(stock), inputs) => {
                let stock = self.converter.proto_to_execution_plan(&stock, &self.context)?;
                replace_children_if_necessary(stock, inputs.to_vec())?
            }
            (proto::Kind::Mask(mask), [input]) => {
                let unordered = mask.unordered_start as usize..mask.unordered_end as usize;
                PassThroughExec::above(
                    Arc::clone(input),
                    PropertyMask { padded: mask.padded, unordered, subtotals: mask.subtotals },
                )?
            }
            (proto::Kind::Replicate(proto::Replicate { routing: Some(sent), labels }), [input]) => {
                let routing = self.routing(sent, &input.schema())?;
                ReplicateExec::above(Arc::clone(input), routing, labels.into())
            }
            (proto::Kind::With(sent), [body, definitions @ ..]) => {
                let numbers = sent.tables.into_iter().map(|number| number as usize);
                WithExec::above(Arc::clone(body), numbers.zip(definitions.iter().cloned()))
            }
            (proto::Kind::Shared(sent), []) if sent.partitions > 0 => {
                let schema = Arc::new(Schema::try_from(&sent.schema)?);
                // The definition is another node's input, and says nothing that a run needs.
                let unknown: Plan = Arc::new(EmptyExec::new(Arc::clone(&schema)));
                let table = sent.table as usize;
                let partitions = sent.partitions as usize;
                Arc::new(SharedExec::try_new(table, &unknown, schema, partitions)?)
            }
            (proto::Kind::TimeJoin(sent), [left, right]) => self.time_join(&sent, [left, right])?,
            (proto::Kind::Flush(tasks), [input]) => {
                let flush = Flush { tasks: tasks as usize, is_on_worker: true };
                PassThroughExec::above(Arc::clone(input), flush)?
            }
            (proto::Kind::Files(sent), [scan]) => {
                files::reading(scan, sent.versions, self.context.task_ctx())?
            }
            _ => return Err(damaged()),
        })
    }

    fn expr(&self, expr: &PhysicalExprNode, schema: &Schema) -> Result<Expr> {
        self.converter.proto_to_physical_expr(expr, schema, &self.context)
    }

    /// The join, above empty inputs.
    fn binary_join(&self, sent: &proto::BinaryJoin) -> Result<JoinSpec> {
        let stock = self.converter.proto_to_execution_plan(&sent.stock, &self.context)?;
        let mut join = JoinSpec::of(&stock).ok_or_else(damaged)?;
        join.by_alternatives = sent.by_alternatives;
        Ok(join)
    }

    fn multiway_join(&self, sent: &proto::MultiJoin) -> Result<MultiJoinSpec> {
        let columns = |columns: &[proto::Column]| -> Vec<_> {
            let column = |&proto::Column { input, index }| InputColumn {
                input: input as usize,
                index: index as usize,
            };
            columns.iter().map(column).collect()
        };
        let key = |key: &proto::Key| -> Result<_> {
            let input = key.input as usize;
            let schema = self.inputs.get(input).ok_or_else(damaged)?.schema();
            Ok(InputKey { input, expr: self.expr(&key.expr, &schema)? })
        };
        let on = sent.on.iter().map(|pair| Ok([key(&pair.left)?, key(&pair.right)?]));
        let mut join = MultiJoinSpec {
            inputs: self.inputs.to_vec(),
            on: on.collect::<Result<_>>()?,
            filters: Vec::new(),
            output: columns(&sent.output),
            schema: Arc::new((&sent.schema).try_into()?),
        };
        for filter in &sent.filters {
            let columns = columns(&filter.columns);
            let expr = self.expr(&filter.expr, &join.schema_of(&columns))?;
            join.filters.push(MultiJoinFilter { expr, columns });
        }
        Ok(join)
    }
}
