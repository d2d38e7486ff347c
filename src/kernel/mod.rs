//! Pure, vectorised building blocks. Each matches on a column's type once a batch, outside its
//! loop.

pub mod coded;
pub mod compact;
pub mod concat;
pub mod equal;
pub mod gather;
pub mod hash;
pub mod index;
pub mod key;
pub mod key_set;
pub mod measure;
pub mod narrow;
pub mod pairs;
pub mod partition;
pub mod prefetch;
pub mod scatter;
pub mod segmented;
pub mod select;
pub mod sharded_table;
pub mod sort;
pub mod sorted_index;
pub mod stored;
pub mod strings;
pub mod sweep;
pub mod table;
pub mod totals;
pub mod union;
