//! Writes each window out in full. DataFusion knows named windows only in the select list, and
//! ignores the name in `OVER (w ORDER BY …)`.

use datafusion::common::{plan_datafusion_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::sql::sqlparser::ast::{
    Expr, Function, Ident, NamedWindowDefinition, NamedWindowExpr, Query, Select, SetExpr, Value,
    VisitMut, VisitorMut, WindowFrameBound, WindowSpec, WindowType,
};

use super::tree::{Flow, flow, for_own_exprs};

pub(super) struct ExpandWindows;

impl VisitorMut for ExpandWindows {
    type Break = DataFusionError;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        match query.body.as_ref() {
            SetExpr::Select(select) => flow(expand(&mut query.order_by, &select.named_window)),
            _ => Flow::Continue(()),
        }
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        let known = &select.named_window;
        flow(expand(&mut select.projection, known))?;
        flow(expand(&mut select.qualify, known))?;
        flow(expand(&mut select.distinct, known))
    }
}

fn expand(syntax: &mut impl VisitMut, known: &[NamedWindowDefinition]) -> Result<()> {
    for_own_exprs(syntax, |expr| {
        if let Expr::Function(Function { over: Some(window), .. }) = expr {
            let mut whole = match window {
                WindowType::NamedWindow(name) => named(name, known)?,
                WindowType::WindowSpec(own) => refined(own, known)?,
            };
            if let Some(frame) = &mut whole.window_frame {
                frame.end_bound.iter_mut().chain([&mut frame.start_bound]).for_each(quote_interval);
            }
            *window = WindowType::WindowSpec(whole);
        }
        Ok(true)
    })
}

fn named(name: &Ident, known: &[NamedWindowDefinition]) -> Result<WindowSpec> {
    let spelled = |name: &Ident| match name.quote_style {
        Some(_) => name.value.clone(),
        None => name.value.to_lowercase(),
    };
    let place = known.iter().position(|window| spelled(&window.0) == spelled(name));
    let place = place.ok_or_else(|| plan_datafusion_err!("The window {name} is not defined"))?;
    match &known[place].1 {
        NamedWindowExpr::NamedWindow(other) => named(other, &known[..place]),
        NamedWindowExpr::WindowSpec(own) => refined(own, &known[..place]),
    }
}

/// `own`, with the clauses of the window that it starts from.
fn refined(own: &WindowSpec, known: &[NamedWindowDefinition]) -> Result<WindowSpec> {
    let Some(name) = &own.window_name else { return Ok(own.clone()) };
    let mut whole = named(name, known)?;
    let sorts_twice = !own.order_by.is_empty() && !whole.order_by.is_empty();
    let frames_twice = own.window_frame.is_some() && whole.window_frame.is_some();
    if !own.partition_by.is_empty() || sorts_twice || frames_twice {
        return plan_err!("a window that starts from {name} may only add an order or a frame");
    }
    whole.order_by.extend(own.order_by.iter().cloned());
    whole.window_frame = whole.window_frame.or_else(|| own.window_frame.clone());
    Ok(whole)
}

/// In a frame, DataFusion reads `INTERVAL '3' HOUR` but not `INTERVAL 3 HOUR`.
fn quote_interval(bound: &mut WindowFrameBound) {
    use WindowFrameBound::{Following, Preceding};
    if let Preceding(Some(distance)) | Following(Some(distance)) = bound
        && let Expr::Interval(interval) = distance.as_mut()
        && let Expr::Value(amount) = interval.value.as_mut()
        && let Value::Number(digits, _) = &amount.value
    {
        amount.value = Value::SingleQuotedString(digits.clone());
    }
}
