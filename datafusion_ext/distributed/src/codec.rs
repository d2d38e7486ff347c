//! Our plan nodes as protocol buffers. The coordinator and its workers must have one version.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{exec_err, internal_datafusion_err, internal_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{self, PhysicalExprNode, PhysicalPlanNode};
use earlyjoin_datafusion::EarlyJoinExec;
use earlyjoin_datafusion::earlyjoin::SetOperator;
use earlyjoin_datafusion::internals::{Decision, Description, EarlySetExec, Job, Tree};
use prost::Message;

use crate::replicate::{Cube, Place, ReplicateExec};
use crate::{Expr, Plan};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const SET_OPERATORS: [SetOperator; 4] = [
    SetOperator::Intersect,
    SetOperator::IntersectAll,
    SetOperator::Except,
    SetOperator::ExceptAll,
];

/// Any of our nodes. Each kind fills the fields that it needs.
#[derive(Clone, PartialEq, Message)]
struct Node {
    #[prost(string, tag = "1")]
    version: String,
    #[prost(string, tag = "2")]
    kind: String,
    #[prost(string, tag = "3")]
    algorithm: String,
    #[prost(string, tag = "4")]
    reason: String,
    /// A join's partitions; a set operator and whether it is partitioned; or the labels of cells.
    #[prost(uint64, repeated, tag = "5")]
    numbers: Vec<u64>,
    /// A join of two inputs, as DataFusion's own over empty inputs.
    #[prost(message, optional, tag = "6")]
    stock: Option<PhysicalPlanNode>,
    /// A tree's keys with their inputs, or the dimensions of a cube with their lengths.
    #[prost(message, repeated, tag = "7")]
    keys: Vec<Term>,
    /// A tree's filters with their columns, and last its output columns.
    #[prost(message, repeated, tag = "8")]
    filters: Vec<Term>,
    #[prost(message, optional, tag = "9")]
    schema: Option<protobuf::Schema>,
}

#[derive(Clone, PartialEq, Message)]
struct Term {
    #[prost(message, optional, tag = "1")]
    expression: Option<PhysicalExprNode>,
    #[prost(uint64, repeated, tag = "2")]
    numbers: Vec<u64>,
}

impl Term {
    fn columns(&self) -> Vec<(usize, usize)> {
        self.numbers.chunks_exact(2).map(|pair| (pair[0] as usize, pair[1] as usize)).collect()
    }
}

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
        let term = |expression: Option<&Expr>, numbers: Vec<usize>| -> Result<Term> {
            let expression = expression
                .map(|expression| converter.physical_expr_to_proto(expression, self))
                .transpose()?;
            Ok(Term {
                expression,
                numbers: numbers.into_iter().map(|number| number as u64).collect(),
            })
        };
        let flat = |columns: &[(usize, usize)]| {
            columns.iter().flat_map(|&(input, index)| [input, index]).collect()
        };
        let mut node =
            Node { version: VERSION.into(), kind: plan.name().into(), ..Node::default() };
        if let Some(join) = plan.downcast_ref::<EarlyJoinExec>() {
            let Decision { job, algorithm, reason } = join.decision();
            (node.algorithm, node.reason) = (algorithm.to_string(), reason);
            node.numbers = vec![plan.output_partitioning().partition_count() as u64];
            match job {
                Job::Pair(mut join) => {
                    join.inputs =
                        join.inputs.map(|input| Arc::new(EmptyExec::new(input.schema())) as Plan);
                    node.stock = Some(converter.execution_plan_to_proto(&join.as_stock()?, self)?);
                }
                Job::Many(tree) => {
                    node.keys = tree
                        .on
                        .iter()
                        .flatten()
                        .map(|(input, key)| term(Some(key), vec![*input]))
                        .collect::<Result<_>>()?;
                    let filters = tree
                        .filters
                        .iter()
                        .map(|(filter, columns)| term(Some(filter), flat(columns)));
                    node.filters =
                        filters.chain([term(None, flat(&tree.output))]).collect::<Result<_>>()?;
                    node.schema = Some(tree.schema.as_ref().try_into()?);
                }
            }
        } else if let Some(set) = plan.downcast_ref::<EarlySetExec>() {
            let operator = SET_OPERATORS.iter().position(|&operator| operator == set.operator);
            node.numbers = operator
                .into_iter()
                .map(|operator| operator as u64)
                .chain([set.partitioned.into()])
                .collect();
        } else if let Some(ReplicateExec { cube, .. }) = plan.downcast_ref() {
            let dimension = |(length, place): &(usize, Place)| match place {
                Place::Hashed(key) => term(Some(key), vec![*length, 0]),
                other => term(None, vec![*length, usize::from(matches!(other, Place::Everywhere))]),
            };
            (node.keys, node.numbers) = (
                cube.dimensions.iter().map(dimension).collect::<Result<_>>()?,
                cube.labels.clone(),
            );
        } else {
            return internal_err!("{} cannot be sent to a worker", plan.name());
        }
        bytes.extend(node.encode_to_vec());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let damaged = || internal_datafusion_err!("a plan node of earlyjoin is damaged");
        let (mut node, context) = (
            Node::decode(bytes).map_err(|_| damaged())?,
            PhysicalPlanDecodeContext::new(context, self),
        );
        if node.version != VERSION {
            return exec_err!("the plan is of earlyjoin {}, and this is {VERSION}", node.version);
        }
        let expression = |term: &Term, schema: &Schema| {
            converter.proto_to_physical_expr(
                term.expression.as_ref().ok_or_else(damaged)?,
                schema,
                &context,
            )
        };
        Ok(match (node.kind.as_str(), &node.numbers[..], inputs) {
            ("EarlySetExec", &[operator, partitioned], [_, _]) => Arc::new(EarlySetExec::new(
                *SET_OPERATORS.get(operator as usize).ok_or_else(damaged)?,
                inputs.to_vec(),
                partitioned == 1,
            )),
            ("ReplicateExec", labels, [input]) => {
                let dimension = |term: &Term| match (
                    term.columns().first().ok_or_else(damaged)?,
                    &term.expression,
                ) {
                    (&(length, _), Some(_)) => {
                        Ok((length, Place::Hashed(expression(term, &input.schema())?)))
                    }
                    (&(length, copies), None) => {
                        Ok((length, if copies == 1 { Place::Everywhere } else { Place::Anywhere }))
                    }
                };
                let cube = Cube {
                    dimensions: node.keys.iter().map(dimension).collect::<Result<_>>()?,
                    labels: labels.to_vec(),
                };
                Arc::new(ReplicateExec::new(Arc::clone(input), cube))
            }
            ("EarlyJoinExec", &[partitions], _) => {
                let job = if let (Some(stock), [left, right]) = (&node.stock, inputs) {
                    let mut join =
                        Description::of(&converter.proto_to_execution_plan(stock, &context)?)
                            .ok_or_else(damaged)?;
                    join.inputs = [Arc::clone(left), Arc::clone(right)];
                    Job::Pair(join)
                } else {
                    let key = |term: &Term| -> Result<_> {
                        let input = *term.numbers.first().ok_or_else(damaged)? as usize;
                        Ok((
                            input,
                            expression(term, &inputs.get(input).ok_or_else(damaged)?.schema())?,
                        ))
                    };
                    let on = node
                        .keys
                        .chunks_exact(2)
                        .map(|pair| Ok([key(&pair[0])?, key(&pair[1])?]))
                        .collect::<Result<_>>()?;
                    let schema = Arc::new(node.schema.as_ref().ok_or_else(damaged)?.try_into()?);
                    let output = node.filters.pop().ok_or_else(damaged)?.columns();
                    let mut tree =
                        Tree { inputs: inputs.to_vec(), on, filters: Vec::new(), output, schema };
                    for term in &node.filters {
                        tree.filters.push((
                            expression(term, &tree.schema_of(&term.columns()))?,
                            term.columns(),
                        ));
                    }
                    Job::Many(tree)
                };
                let algorithm = node.algorithm.parse().map_err(|_| damaged())?;
                Arc::new(EarlyJoinExec::try_new(
                    Decision { job, algorithm, reason: node.reason },
                    partitions as usize,
                )?)
            }
            _ => return Err(damaged()),
        })
    }
}
