//! Refusing new calls, so that the gateway empties.

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::calls::Answer;
use super::extract::Query;
use crate::engine::{Engine, Unserved};
use crate::node::Node;

/// The calls that the arbiter looks through before it serves the floor again.
const CALLS_AT_ONCE: usize = 256;

#[derive(Debug, Deserialize, JsonSchema)]
pub struct Counting {
    /// Leave out the calls that have no leg and no bearer. Such a call never ends by itself.
    #[serde(default)]
    ignore_empty: bool,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Drain {
    draining: bool,
    /// The calls that have yet to end.
    calls: usize,
}

async fn set(engine: Engine, draining: Option<bool>, counting: Counting) -> Answer<Json<Drain>> {
    let drain = engine.consult(move |node| {
        draining.into_iter().for_each(|on| node.exchange.set_draining(on));
        Drain { draining: node.exchange.is_draining(), calls: node.exchange.running_calls() }
    });
    let mut drain = drain.await?;
    if counting.ignore_empty {
        drain.calls = count_in_use(&engine).await?;
    }
    Ok(Json(drain))
}

async fn count_in_use(engine: &Engine) -> Result<usize, Unserved> {
    let (mut total, mut next) = (0, Some(String::new()));
    while let Some(after) = next {
        let look = move |node: &mut Node| {
            let calls = node.board().call_names(&after).take(CALLS_AT_ONCE);
            let calls: Vec<_> = calls.cloned().collect();
            let count = calls.iter().filter(|call| node.exchange.is_in_use(call)).count();
            (count, calls.last().map(ToString::to_string))
        };
        let count;
        (count, next) = engine.consult(look).await?;
        total += count;
    }
    Ok(total)
}

pub async fn show(
    State(engine): State<Engine>,
    Query(counting): Query<Counting>,
) -> Answer<Json<Drain>> {
    set(engine, None, counting).await
}

pub async fn start(
    State(engine): State<Engine>,
    Query(counting): Query<Counting>,
) -> Answer<Json<Drain>> {
    set(engine, Some(true), counting).await
}

pub async fn stop(State(engine): State<Engine>) -> Answer<Json<Drain>> {
    set(engine, Some(false), Counting { ignore_empty: false }).await
}
