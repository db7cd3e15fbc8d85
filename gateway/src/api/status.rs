//! How the gateway is doing.

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use floorcast_dataplane::{Counter, Side};
use metrics_exporter_prometheus::PrometheusHandle;
use serde_json::{Map, Value, json};

use super::Problem;
use super::calls::Answer;
use crate::engine::Engine;
use crate::node::Node;
use crate::telemetry;

/// Ready means that the arbiter answers, and takes new calls.
pub async fn ready(State(engine): State<Engine>) -> Answer<&'static str> {
    if engine.consult(|node| node.exchange.is_draining()).await? {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the gateway is draining"));
    }
    Ok("ready\n")
}

pub async fn metrics(
    State(engine): State<Engine>,
    handle: PrometheusHandle,
) -> Answer<impl IntoResponse> {
    engine.ask(telemetry::collect).await?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], handle.render()))
}

pub async fn status(State(engine): State<Engine>) -> Answer<Json<Value>> {
    Ok(Json(engine.consult(describe).await?))
}

fn describe(node: &mut Node) -> Value {
    let sip = json!({
        "listeners": node.agent.listeners(),
        "sessions": node.exchange.session_count(),
        "dialogs": node.agent.dialog_count(),
    });
    let store =
        node.journal.as_ref().map(|journal| json!({"failure": journal.failure().map(|why| why.0)}));
    let draining = node.exchange.is_draining();
    let mbms = node.mbms.control.status();
    let board = node.board();
    let (calls, legs, limits) = (board.call_count(), board.leg_count(), board.limits());
    let plane = board.plane();
    let protection = plane.protection().tally();
    let addresses = plane
        .interfaces()
        .map(|(address, interface)| json!({"address": address, "interface": interface}));
    let paths = plane.counts().into_iter().map(|side| (side.path.to_string(), counts(&side)));
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "dataplane": plane.kind(),
        "reason": plane.reason(),
        "media_addresses": addresses.collect::<Vec<_>>(),
        "calls": calls,
        "legs": legs,
        "max_calls": limits.max_calls,
        "max_legs": limits.max_legs,
        "sip": sip,
        "mbms": mbms,
        "store": store,
        "protection": protection,
        "pinned": plane.is_pinned(),
        "draining": draining,
        "paths": paths.collect::<Map<_, _>>(),
    })
}

fn counts(side: &Side) -> Value {
    let group = |counters: &[(Counter, &str)]| -> Map<_, _> {
        counters
            .iter()
            .map(|&(counter, label)| (label.into(), side.counts[counter as usize].into()))
            .collect()
    };
    json!({
        "received": group(Counter::RECEIVED),
        "sent": group(Counter::SENT),
        "detours": group(Counter::DETOURS),
        "dropped": group(Counter::DROPPED),
    })
}
