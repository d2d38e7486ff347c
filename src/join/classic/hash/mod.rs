//! The classic hash joins. Each is a policy over the hash buckets of [`buckets`].

mod bucket_half;
mod buckets;
mod cells;
pub(crate) mod dphj;
pub(crate) mod grace;
pub(crate) mod hash_merge;
mod history;
pub(crate) mod hybrid_hash;
pub(crate) mod rpj;
pub(crate) mod symmetric_hash;
pub(crate) mod xjoin;
