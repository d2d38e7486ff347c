//! disjunction
