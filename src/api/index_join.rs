//! index_join
