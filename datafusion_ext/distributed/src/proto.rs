//! The protocol buffers of our plan nodes.

use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode, Schema};
use prost::{Enumeration, Message, Oneof};

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Node {
    /// The version of the crate that wrote it. Every version keeps it under this tag.
    #[prost(string, tag = "1")]
    pub version: String,
    #[prost(oneof = "Kind", tags = "10, 11, 12, 13, 14")]
    pub kind: Option<Kind>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Kind {
    #[prost(message, tag = "10")]
    Join(Box<Join>),
    #[prost(message, tag = "11")]
    Set(Set),
    #[prost(message, tag = "12")]
    Replicate(Replicate),
    #[prost(message, tag = "13")]
    Mask(Mask),
    /// A node of DataFusion's that stands in for one of ours, above empty inputs.
    #[prost(message, tag = "14")]
    Stock(Box<PhysicalPlanNode>),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Mask {
    #[prost(bool, tag = "1")]
    pub padded: bool,
    #[prost(uint64, tag = "2")]
    pub unordered_start: u64,
    #[prost(uint64, tag = "3")]
    pub unordered_end: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Join {
    #[prost(string, tag = "1")]
    pub algorithm: String,
    #[prost(string, tag = "2")]
    pub reason: String,
    #[prost(uint64, tag = "3")]
    pub partitions: u64,
    #[prost(oneof = "Shape", tags = "4, 5")]
    pub shape: Option<Shape>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Shape {
    /// DataFusion's own operator for the join, over empty inputs.
    #[prost(message, tag = "4")]
    Binary(Box<PhysicalPlanNode>),
    #[prost(message, tag = "5")]
    Multiway(MultiJoin),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct MultiJoin {
    #[prost(message, repeated, tag = "1")]
    pub on: Vec<KeyPair>,
    #[prost(message, repeated, tag = "2")]
    pub filters: Vec<Filter>,
    #[prost(message, repeated, tag = "3")]
    pub output: Vec<Column>,
    #[prost(message, required, tag = "4")]
    pub schema: Schema,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct KeyPair {
    #[prost(message, required, tag = "1")]
    pub left: Key,
    #[prost(message, required, tag = "2")]
    pub right: Key,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Key {
    #[prost(uint64, tag = "1")]
    pub input: u64,
    #[prost(message, required, tag = "2")]
    pub expr: PhysicalExprNode,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Filter {
    #[prost(message, required, tag = "1")]
    pub expr: PhysicalExprNode,
    #[prost(message, repeated, tag = "2")]
    pub columns: Vec<Column>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Column {
    #[prost(uint64, tag = "1")]
    pub input: u64,
    #[prost(uint64, tag = "2")]
    pub index: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Set {
    #[prost(enumeration = "SetOperator", tag = "1")]
    pub operator: i32,
    #[prost(bool, tag = "2")]
    pub partitioned: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Enumeration)]
pub(crate) enum SetOperator {
    Intersect = 0,
    IntersectAll = 1,
    Except = 2,
    ExceptAll = 3,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Replicate {
    #[prost(message, repeated, tag = "1")]
    pub dimensions: Vec<Dimension>,
    #[prost(uint64, repeated, tag = "2")]
    pub labels: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Dimension {
    #[prost(uint64, tag = "1")]
    pub length: u64,
    #[prost(oneof = "Placement", tags = "2, 3, 4")]
    pub placement: Option<Placement>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Placement {
    #[prost(message, tag = "2")]
    Hashed(Box<PhysicalExprNode>),
    #[prost(message, tag = "3")]
    RoundRobin(()),
    #[prost(message, tag = "4")]
    Broadcast(()),
}
