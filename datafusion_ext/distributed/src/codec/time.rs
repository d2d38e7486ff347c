//! Converts an ASOF or windowed join to protocol buffers and back.

use std::sync::Arc;

use datafusion::common::not_impl_err;
use datafusion::error::Result;
use datafusion::physical_plan::ExecutionPlan;
use earlyjoin_datafusion::earlyjoin::Direction;
use earlyjoin_datafusion::internals::{Matching, TimeJoinExec, TimeJoinSpec};

use super::{Decoder, Encoder, damaged};
use crate::{Plan, proto};

const DIRECTIONS: [Direction; 3] = [Direction::Backward, Direction::Forward, Direction::Nearest];

impl Encoder<'_> {
    pub fn time_join(&self, node: &TimeJoinExec) -> Result<proto::TimeJoin> {
        let TimeJoinSpec { join, times: [left, right], matching, lateness: [None, None] } =
            node.spec()
        else {
            return not_impl_err!("a join that follows event times cannot be sent to a worker");
        };
        let common = proto::TimeJoin {
            join: self.binary_join(join.clone())?,
            left_time: self.expr(left)?,
            right_time: self.expr(right)?,
            partitions: node.properties().output_partitioning().partition_count() as u64,
            ..Default::default()
        };
        Ok(match matching {
            Matching::Asof { direction, strict, tolerance } => proto::TimeJoin {
                direction: DIRECTIONS.iter().position(|d| d == direction).ok_or_else(damaged)?
                    as u64,
                strict: *strict,
                tolerance: tolerance.as_ref().map(TryInto::try_into).transpose()?,
                ..common
            },
            &Matching::Window { lower, upper } => {
                proto::TimeJoin { window: vec![lower, upper], ..common }
            }
        })
    }
}

impl Decoder<'_> {
    pub fn time_join(&self, sent: &proto::TimeJoin, [left, right]: [&Plan; 2]) -> Result<Plan> {
        let mut join = self.binary_join(&sent.join)?;
        join.inputs = [left, right].map(Arc::clone);
        let times = [
            self.expr(&sent.left_time, &left.schema())?,
            self.expr(&sent.right_time, &right.schema())?,
        ];
        let matching = match sent.window[..] {
            [lower, upper] => Matching::Window { lower, upper },
            _ => Matching::Asof {
                direction: *DIRECTIONS.get(sent.direction as usize).ok_or_else(damaged)?,
                strict: sent.strict,
                tolerance: sent.tolerance.as_ref().map(TryInto::try_into).transpose()?,
            },
        };
        let spec = TimeJoinSpec { join, times, matching, lateness: [None, None] };
        Ok(Arc::new(TimeJoinExec::try_new(spec, sent.partitions as usize)?))
    }
}
