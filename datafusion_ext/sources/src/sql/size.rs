//! Refuses a query that would take minutes to plan.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Select, VisitorMut};

use crate::error::{Error, ErrorKind};

/// Planning takes time by the square of the depth of an expression such as `a OR b OR …`.
const DEEPEST_EXPRESSION: usize = 1000;

/// It grows faster still with the tables in one `FROM`: 200 take seconds.
const MOST_TABLES: usize = 250;

/// Stops with an error at the first limit that a query passes.
#[derive(Default)]
pub struct Size {
    depth: usize,
}

fn too_large(limit: usize, message: String) -> ControlFlow<Error> {
    ControlFlow::Break(Error::new(ErrorKind::TooLarge, message).past_limit(limit))
}

impl VisitorMut for Size {
    type Break = Error;

    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Error> {
        let tables: usize = select.from.iter().map(|from| 1 + from.joins.len()).sum();
        if tables > MOST_TABLES {
            return too_large(
                MOST_TABLES,
                format!(
                    "a FROM joins {tables} tables, and the limit is {MOST_TABLES}; join some in an earlier query"
                ),
            );
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.depth += 1;
        if self.depth > DEEPEST_EXPRESSION {
            return too_large(
                DEEPEST_EXPRESSION,
                format!(
                    "an expression is more than {DEEPEST_EXPRESSION} operators deep; group it with parentheses, or use IN"
                ),
            );
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &mut Expr) -> ControlFlow<Error> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}
