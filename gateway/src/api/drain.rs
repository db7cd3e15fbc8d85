//! Refusing new calls, so that the gateway empties.

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Serialize;

use super::calls::Answer;
use crate::engine::Engine;

#[derive(Debug, Serialize, JsonSchema)]
pub struct Drain {
    draining: bool,
    /// The calls that have yet to end.
    calls: usize,
}

async fn set(engine: Engine, draining: Option<bool>) -> Answer<Json<Drain>> {
    let drain = engine.consult(move |node| {
        draining.into_iter().for_each(|on| node.exchange.set_draining(on));
        Drain { draining: node.exchange.is_draining(), calls: node.exchange.running_calls() }
    });
    Ok(Json(drain.await?))
}

pub async fn show(State(engine): State<Engine>) -> Answer<Json<Drain>> {
    set(engine, None).await
}

pub async fn start(State(engine): State<Engine>) -> Answer<Json<Drain>> {
    set(engine, Some(true)).await
}

pub async fn stop(State(engine): State<Engine>) -> Answer<Json<Drain>> {
    set(engine, Some(false)).await
}
