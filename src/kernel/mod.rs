//! Pure, vectorised building blocks. Each matches on a column's type once a batch, outside its loop.

pub mod check;
pub mod concat;
pub mod equal;
pub mod gather;
pub mod groups;
pub mod hash;
pub mod key;
pub mod layout;
pub mod measure;
pub mod order;
pub mod pairs;
pub mod partition;
pub mod rows;
pub mod sort;
pub mod state;
pub mod stored;
pub mod strings;
pub mod sweep;
pub mod table;
