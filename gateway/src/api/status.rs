//! How the gateway is doing.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_dataplane::{Counter, Side, Tally};
use floorcast_mbms::view::MbmsStatus;
use schemars::JsonSchema;
use serde::Serialize;

use super::Problem;
use super::calls::Answer;
use crate::engine::Engine;
use crate::node::Node;

#[derive(Debug, Serialize, JsonSchema)]
pub struct Status {
    version: &'static str,
    /// What carries the voice now: `xdp`, `tc`, `dpdk` or `socket`.
    dataplane: String,
    /// Why it is that one.
    reason: String,
    /// The plane that was chosen at the start is failing, and this one does its work.
    degraded: bool,
    media_addresses: Vec<MediaAddress>,
    calls: usize,
    legs: usize,
    max_calls: u32,
    max_legs: u32,
    sip: SipStatus,
    mbms: MbmsStatus,
    /// Null without a state directory.
    store: Option<StoreStatus>,
    protection: Tally,
    /// Voice would outlive the daemon.
    pinned: bool,
    draining: bool,
    /// The counters of each fast path that has run, and of the sockets.
    paths: BTreeMap<String, Counters>,
}

#[derive(Debug, Serialize, JsonSchema)]
struct MediaAddress {
    address: IpAddr,
    interface: String,
}

#[derive(Debug, Serialize, JsonSchema)]
struct SipStatus {
    listeners: Vec<SipListener>,
    sessions: usize,
    dialogs: usize,
}

#[derive(Debug, Serialize, JsonSchema)]
struct SipListener {
    /// `udp`, `tcp` or `tls`.
    transport: String,
    address: SocketAddr,
}

#[derive(Debug, Serialize, JsonSchema)]
struct StoreStatus {
    /// Why it cannot be written, if so.
    failure: Option<String>,
}

type Counts = BTreeMap<&'static str, u64>;

#[derive(Debug, Serialize, JsonSchema)]
struct Counters {
    received: Counts,
    sent: Counts,
    detours: Counts,
    dropped: Counts,
}

/// Ready means that the arbiter answers, and takes new calls.
pub async fn ready(State(engine): State<Engine>) -> Answer<String> {
    if engine.consult(|node| node.exchange.is_draining()).await? {
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the gateway is draining"));
    }
    Ok("ready\n".into())
}

pub async fn status(State(engine): State<Engine>) -> Answer<Json<Status>> {
    Ok(Json(engine.consult(describe).await?))
}

fn describe(node: &mut Node) -> Status {
    let listeners = node.agent.listeners().iter();
    let sip = SipStatus {
        listeners: listeners
            .map(|own| SipListener { transport: own.transport.to_string(), address: own.address })
            .collect(),
        sessions: node.exchange.session_count(),
        dialogs: node.agent.dialog_count(),
    };
    let store = (node.journal.as_ref())
        .map(|journal| StoreStatus { failure: journal.failure().map(|why| why.0) });
    let draining = node.exchange.is_draining();
    let mbms = node.mbms.control.status();
    let board = node.board();
    let (calls, legs, limits) = (board.call_count(), board.leg_count(), board.limits());
    let plane = board.plane();
    let protection = plane.protection().tally();
    let addresses = plane
        .interfaces()
        .map(|(address, interface)| MediaAddress { address, interface: interface.into() });
    let paths = plane.counts().into_iter().map(|side| (side.path.to_string(), counts(&side)));
    Status {
        version: env!("CARGO_PKG_VERSION"),
        dataplane: plane.kind().to_string(),
        reason: plane.reason().into(),
        degraded: plane.is_degraded(),
        media_addresses: addresses.collect(),
        calls,
        legs,
        max_calls: limits.max_calls,
        max_legs: limits.max_legs,
        sip,
        mbms,
        store,
        protection,
        pinned: plane.is_voice_pinned(),
        draining,
        paths: paths.collect(),
    }
}

fn counts(side: &Side) -> Counters {
    let group = |counters: &[(Counter, &'static str)]| {
        counters.iter().map(|&(counter, label)| (label, side.counts[counter as usize])).collect()
    };
    Counters {
        received: group(Counter::RECEIVED),
        sent: group(Counter::SENT),
        detours: group(Counter::DETOURS),
        dropped: group(Counter::DROPPED),
    }
}
