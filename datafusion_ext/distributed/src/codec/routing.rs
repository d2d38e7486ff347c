//! Converts the routing of rows to protocol buffers and back.

use datafusion::arrow::datatypes::Schema;
use datafusion::error::Result;
use datafusion_proto::protobuf::PhysicalExprNode;
use earlyjoin_datafusion::earlyjoin::Side;

use super::{Decoder, Encoder, damaged};
use crate::route::{
    Borders, Dimension, HotKeys, Hypercube, KeysInTurn, Neighbours, Overlapping, Placement, Reach,
    Routing,
};
use crate::{Expr, proto};

impl Encoder<'_> {
    pub fn routing(&self, routing: &Routing) -> Result<proto::Routing> {
        let keys = |keys: &[Expr], nulls_match| -> Result<_> {
            let exprs = keys.iter().map(|key| self.expr(key)).collect::<Result<_>>()?;
            Ok(proto::Keys { exprs, nulls_match })
        };
        Ok(match routing {
            Routing::Cube(cube) => {
                let dimensions = cube.dimensions.iter().map(|dimension| self.dimension(dimension));
                proto::Routing::Cube(proto::Cube { dimensions: dimensions.collect::<Result<_>>()? })
            }
            Routing::HotKeys(hot) => proto::Routing::HotKeys(proto::HotKeys {
                keys: keys(&hot.keys, hot.nulls_match)?,
                spread: hot.spread.clone(),
                copied: hot.copied.clone(),
            }),
            Routing::KeysInTurn(KeysInTurn(each)) => {
                let each = each.iter().map(|(own, nulls_match)| keys(own, *nulls_match));
                proto::Routing::KeysInTurn(proto::KeysInTurn { each: each.collect::<Result<_>>()? })
            }
            Routing::Overlapping(ranges) => {
                proto::Routing::Overlapping(Box::new(proto::Overlapping {
                    join: self.binary_join((*ranges.join).clone())?,
                    is_right: ranges.side == Side::Right,
                    borders: ranges.borders.0.clone(),
                    is_low_end: ranges.reach == Reach::LowEnd,
                    partner_width: match ranges.reach {
                        Reach::Partners(width) => Some(width),
                        _ => None,
                    },
                }))
            }
            Routing::Neighbours(ranges) => {
                proto::Routing::Neighbours(Box::new(proto::Neighbours {
                    time: self.expr(&ranges.time)?,
                    borders: ranges.borders.0.clone(),
                    copies_ends: ranges.copies_ends,
                }))
            }
        })
    }

    fn dimension(&self, dimension: &Dimension) -> Result<proto::Dimension> {
        let placement = match &dimension.placement {
            Placement::Hashed(key) => proto::Placement::Hashed(Box::new(self.expr(key)?)),
            Placement::RoundRobin => proto::Placement::RoundRobin(()),
            Placement::Broadcast => proto::Placement::Broadcast(()),
        };
        Ok(proto::Dimension { length: dimension.length as u64, placement: Some(placement) })
    }
}

impl Decoder<'_> {
    /// The routing of an input with this `schema`.
    pub fn routing(&self, sent: proto::Routing, schema: &Schema) -> Result<Routing> {
        let exprs = |all: &[PhysicalExprNode]| -> Result<Vec<_>> {
            all.iter().map(|expr| self.expr(expr, schema)).collect()
        };
        Ok(match sent {
            proto::Routing::Cube(cube) => {
                let dimensions = cube.dimensions.iter().map(|sent| self.dimension(sent, schema));
                Routing::Cube(Hypercube { dimensions: dimensions.collect::<Result<_>>()? })
            }
            proto::Routing::HotKeys(proto::HotKeys { keys, spread, copied }) => {
                let (keys, nulls_match) = (exprs(&keys.exprs)?, keys.nulls_match);
                Routing::HotKeys(HotKeys { keys, nulls_match, spread, copied })
            }
            proto::Routing::KeysInTurn(sent) => {
                let each = sent.each.iter().map(|keys| Ok((exprs(&keys.exprs)?, keys.nulls_match)));
                Routing::KeysInTurn(KeysInTurn(each.collect::<Result<_>>()?))
            }
            proto::Routing::Overlapping(sent) => Routing::Overlapping(Overlapping {
                join: Box::new(self.binary_join(&sent.join)?),
                side: if sent.is_right { Side::Right } else { Side::Left },
                borders: Borders(sent.borders),
                reach: match sent.is_low_end {
                    true => Reach::LowEnd,
                    false => sent.partner_width.map_or(Reach::Whole, Reach::Partners),
                },
            }),
            proto::Routing::Neighbours(sent) => Routing::Neighbours(Neighbours {
                time: self.expr(&sent.time, schema)?,
                borders: Borders(sent.borders),
                copies_ends: sent.copies_ends,
            }),
        })
    }

    fn dimension(&self, sent: &proto::Dimension, schema: &Schema) -> Result<Dimension> {
        let placement = match sent.placement.as_ref().ok_or_else(damaged)? {
            proto::Placement::Hashed(key) => Placement::Hashed(self.expr(key, schema)?),
            proto::Placement::RoundRobin(()) => Placement::RoundRobin,
            proto::Placement::Broadcast(()) => Placement::Broadcast,
        };
        Ok(Dimension { length: sent.length as usize, placement })
    }
}
