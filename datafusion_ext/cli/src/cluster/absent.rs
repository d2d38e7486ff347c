//! What a build without workers has in their place.

use earlyjoin_sources::{Session, SessionBuilder};
use url::Url;

use super::Plan;
use crate::args::{Access, Worker};
use crate::failure::{Failure, Outcome};

fn refusal() -> Failure {
    Failure::Message("this build has no workers; install it with --features distributed".into())
}

pub fn build_session(builder: SessionBuilder, workers: &[Url], _: &Access) -> Outcome<Session> {
    if workers.is_empty() { Ok(builder.build()?) } else { Err(refusal()) }
}

pub async fn with_metrics(plan: Plan) -> Outcome<Plan> {
    Ok(plan)
}

pub async fn work(_: &Worker, _: impl FnOnce() -> Outcome<Session>) -> Outcome {
    Err(refusal())
}
