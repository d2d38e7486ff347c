//! The protocol buffers of our plan nodes.

use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode, ScalarValue, Schema};
use prost::{Enumeration, Message, Oneof};

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Node {
    /// The version of the crate that wrote it. Every version keeps it under this tag.
    #[prost(string, tag = "1")]
    pub version: String,
    #[prost(oneof = "Kind", tags = "10, 11, 13, 14, 15, 16, 17, 18, 19, 20")]
    pub kind: Option<Kind>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Kind {
    #[prost(message, tag = "10")]
    Join(Box<Join>),
    #[prost(message, tag = "11")]
    Set(Set),
    #[prost(message, tag = "13")]
    Mask(Mask),
    /// A node of DataFusion's that stands in for one of ours, above empty inputs.
    #[prost(message, tag = "14")]
    Stock(Box<PhysicalPlanNode>),
    #[prost(message, tag = "15")]
    Replicate(Replicate),
    /// The number of tasks that the exchange above it feeds.
    #[prost(uint64, tag = "16")]
    Flush(u64),
    #[prost(message, tag = "17")]
    Files(Files),
    #[prost(message, tag = "18")]
    TimeJoin(Box<TimeJoin>),
    #[prost(message, tag = "19")]
    With(With),
    #[prost(message, tag = "20")]
    Shared(Shared),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct With {
    /// The numbers of the tables that its inputs after the first define.
    #[prost(uint64, repeated, tag = "1")]
    pub tables: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Shared {
    #[prost(uint64, tag = "1")]
    pub table: u64,
    #[prost(uint64, tag = "2")]
    pub partitions: u64,
    #[prost(message, required, tag = "3")]
    pub schema: Schema,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Mask {
    #[prost(bool, tag = "1")]
    pub padded: bool,
    #[prost(uint64, tag = "2")]
    pub unordered_start: u64,
    #[prost(uint64, tag = "3")]
    pub unordered_end: u64,
    #[prost(bool, tag = "4")]
    pub subtotals: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Join {
    #[prost(string, tag = "1")]
    pub algorithm: String,
    #[prost(string, tag = "2")]
    pub reason: String,
    #[prost(uint64, tag = "3")]
    pub partitions: u64,
    #[prost(oneof = "Shape", tags = "5, 6")]
    pub shape: Option<Shape>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Shape {
    #[prost(message, tag = "6")]
    Binary(Box<BinaryJoin>),
    #[prost(message, tag = "5")]
    Multiway(MultiJoin),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct BinaryJoin {
    /// DataFusion's own operator for the join, over empty inputs.
    #[prost(message, required, tag = "1")]
    pub stock: PhysicalPlanNode,
    #[prost(bool, tag = "2")]
    pub by_alternatives: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct TimeJoin {
    #[prost(message, required, tag = "1")]
    pub join: BinaryJoin,
    #[prost(message, required, tag = "2")]
    pub left_time: PhysicalExprNode,
    #[prost(message, required, tag = "3")]
    pub right_time: PhysicalExprNode,
    /// Backward, forward or nearest, from 0.
    #[prost(uint64, tag = "4")]
    pub direction: u64,
    #[prost(bool, tag = "5")]
    pub strict: bool,
    #[prost(message, optional, tag = "6")]
    pub tolerance: Option<ScalarValue>,
    #[prost(uint64, tag = "7")]
    pub partitions: u64,
    /// The two ends of the window. An ASOF join has none, and only it has a direction.
    #[prost(sint64, repeated, tag = "8")]
    pub window: Vec<i64>,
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
pub(crate) struct Files {
    #[prost(message, repeated, tag = "1")]
    pub versions: Vec<FileVersion>,
}

/// What DataFusion does not send of the version of a file.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct FileVersion {
    #[prost(string, optional, tag = "1")]
    pub e_tag: Option<String>,
    /// Of the last bytes of a local file.
    #[prost(fixed32, optional, tag = "2")]
    pub checksum: Option<u32>,
    /// Whether the client itself can no longer read the planned version.
    #[prost(bool, tag = "3")]
    pub is_gone: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Replicate {
    #[prost(uint64, repeated, tag = "1")]
    pub labels: Vec<u64>,
    #[prost(oneof = "Routing", tags = "2, 3, 4, 5, 6")]
    pub routing: Option<Routing>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Routing {
    #[prost(message, tag = "2")]
    Cube(Cube),
    #[prost(message, tag = "3")]
    HotKeys(HotKeys),
    #[prost(message, tag = "4")]
    KeysInTurn(KeysInTurn),
    #[prost(message, tag = "5")]
    Overlapping(Box<Overlapping>),
    #[prost(message, tag = "6")]
    Neighbours(Box<Neighbours>),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Keys {
    #[prost(message, repeated, tag = "1")]
    pub exprs: Vec<PhysicalExprNode>,
    #[prost(bool, tag = "2")]
    pub nulls_match: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct HotKeys {
    #[prost(message, required, tag = "1")]
    pub keys: Keys,
    #[prost(fixed64, repeated, tag = "2")]
    pub spread: Vec<u64>,
    #[prost(fixed64, repeated, tag = "3")]
    pub copied: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct KeysInTurn {
    #[prost(message, repeated, tag = "1")]
    pub each: Vec<Keys>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Overlapping {
    #[prost(message, required, tag = "1")]
    pub join: BinaryJoin,
    #[prost(bool, tag = "2")]
    pub is_right: bool,
    #[prost(fixed64, repeated, tag = "3")]
    pub borders: Vec<u64>,
    #[prost(bool, tag = "4")]
    pub is_low_end: bool,
    #[prost(uint64, optional, tag = "5")]
    pub partner_width: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Neighbours {
    #[prost(message, required, tag = "1")]
    pub time: PhysicalExprNode,
    #[prost(fixed64, repeated, tag = "2")]
    pub borders: Vec<u64>,
    #[prost(bool, tag = "3")]
    pub copies_ends: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Cube {
    #[prost(message, repeated, tag = "1")]
    pub dimensions: Vec<Dimension>,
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
