//! The HTTP API: an adapter from JSON to the switchboard's commands.

mod audit;
mod bearers;
mod btrunc;
mod calls;
mod capture;
mod cluster;
mod console;
mod declared;
mod directory;
mod dispatch;
mod drain;
mod events;
mod extract;
mod floor;
mod guard;
mod keep_alive;
mod mbms;
mod members;
mod metrics;
mod names;
mod openapi;
mod operation;
mod overview;
mod page;
mod patch;
mod problem;
mod rate;
mod recordings;
mod rendered;
mod routes;
mod server;
mod status;
mod transfer;

use axum::http::StatusCode;
use axum::{Extension, Router, middleware};
use floorcast_cluster::Warden;
use metrics_exporter_prometheus::PrometheusHandle;

use self::problem::Problem;
use self::routes::Routes;
pub use self::server::serve;
use crate::config::Live;
use crate::engine::Engine;

/// Every route. The router and the OpenAPI document both come from here; the document takes the
/// parameters, body and answer from the handler's signature.
#[rustfmt::skip]
fn routes() -> Routes {
    Routes::default()
        .get("/readyz", status::ready, "Answer 200 while the gateway takes new calls")
        .get("/metrics", metrics::scrape, "Give the Prometheus metrics")
        .get("/openapi.json", openapi::document, "Give this document")
        .get("/v1/status", status::status, "Show how the gateway is doing")
        .get("/v1/overview", overview::show, "Show totals, alarms and the calls that matter most")
        .get("/v1/cluster", cluster::standing, "Show this node's standing, and who holds each post")
        .get("/v1/drain", drain::show, "Show whether the gateway is draining")
        .put("/v1/drain", drain::start, "Refuse new calls")
        .delete("/v1/drain", drain::stop, "Take new calls again")
        .get("/v1/events", events::follow, "Follow call and floor events")

        .get("/v1/calls", calls::list_calls, "List the calls")
        .get("/v1/calls/{call}", calls::get_call, "Show a call")
        .put("/v1/calls/{call}", calls::put_call, "Make a call, or replace its settings")
        .delete("/v1/calls/{call}", calls::delete_call, "End a call")
        .get("/v1/calls/{call}/legs", calls::list_legs, "List a call's legs")
        .get("/v1/calls/{call}/legs/{leg}", calls::get_leg, "Show a leg")
        .put("/v1/calls/{call}/legs/{leg}", calls::put_leg, "Add a leg, or replace its settings")
        .delete("/v1/calls/{call}/legs/{leg}", calls::delete_leg, "Remove a leg")
        .get("/v1/calls/{call}/bearers", bearers::list, "List a call's bearers")
        .get("/v1/calls/{call}/bearers/{bearer}", bearers::get, "Show a call's bearer")
        .put("/v1/calls/{call}/bearers/{bearer}", bearers::put, "Put a call on a bearer")
        .delete("/v1/calls/{call}/bearers/{bearer}", bearers::delete, "Take a call off a bearer")
        .get("/v1/calls/{call}/capture", capture::follow, "Follow a call's packets, as a pcap")
        .get("/v1/calls/{call}/floor", floor::show, "Show who talks and who waits")
        .post("/v1/calls/{call}/floor/request", floor::request, "Ask for the floor for a leg")
        .post("/v1/calls/{call}/floor/revoke", floor::revoke, "Take the floor from a leg, or from all")
        .post("/v1/calls/{call}/floor/cancel", floor::cancel, "Take a request out of the queue, or all")

        .get("/v1/users", directory::list_users, "List the users")
        .get("/v1/users/{user}", directory::get_user, "Show a user")
        .put("/v1/users/{user}", directory::put_user, "Add or replace a user")
        .patch("/v1/users/{user}", patch::user, "Change some fields of a user")
        .delete("/v1/users/{user}", directory::delete_user, "Remove a user")
        .get("/v1/users/{user}/affiliations/{group}", dispatch::get_affiliation, "Show an affiliation")
        .put("/v1/users/{user}/affiliations/{group}", dispatch::affiliate, "Affiliate a user to a group")
        .delete("/v1/users/{user}/affiliations/{group}", dispatch::deaffiliate, "End an affiliation")
        .get("/v1/groups", directory::list_groups, "List the groups, without their members")
        .get("/v1/groups/{group}", directory::get_group, "Show a group")
        .put("/v1/groups/{group}", directory::put_group, "Add or replace a group")
        .patch("/v1/groups/{group}", patch::group, "Change some fields of a group")
        .delete("/v1/groups/{group}", directory::delete_group, "Remove a group")
        .get("/v1/groups/{group}/members", members::list, "List a group's members")
        .get("/v1/groups/{group}/members/{user}", members::get, "Show a member")
        .put("/v1/groups/{group}/members/{user}", members::put, "Add a member, or replace its settings")
        .patch("/v1/groups/{group}/members/{user}", patch::member, "Change some fields of a member")
        .delete("/v1/groups/{group}/members/{user}", members::delete, "Remove a member")
        .delete("/v1/groups/{group}/condition", dispatch::cancel_condition, "Cancel an emergency or imminent peril")
        .delete("/v1/groups/{group}/alerts/{user}", dispatch::cancel_alert, "Cancel an emergency alert")
        .post("/v1/import", transfer::import, "Import users, groups or members, from CSV, Excel or JSON")
        .get("/v1/export", transfer::export, "Give users, groups or members, as JSON or CSV")

        .get("/v1/recordings", recordings::list, "List this node's recordings, newest first")
        .get("/v1/recordings/{id}", recordings::get, "Show a recording")
        .delete("/v1/recordings/{id}", recordings::delete, "Remove a recording")
        .get("/v1/recordings/{id}/wav", recordings::wav, "Give a recording's sound")
        .get("/v1/recordings/{id}/pcap", recordings::pcap, "Give a recording's packets")

        .with(mbms::routes)
        .with(btrunc::routes)
}

/// In a cluster it needs the warden, and the port that the API has on every node.
pub fn router(
    engine: Engine,
    metrics: PrometheusHandle,
    config: Live,
    cluster: Option<(Warden, u16)>,
) -> Router {
    let (warden, port) = cluster.unzip();
    let mut routes = (routes().into_router())
        .merge(console::routes())
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the route has no such method")
        });
    if let Some(port) = port {
        let state = (engine.clone(), config.borrow().api.scheme(), port);
        routes = routes.layer(middleware::from_fn_with_state(state, cluster::redirect));
    }
    // A layer runs after its router has read the path, so one that changes the path needs another.
    Router::new()
        .fallback_service(routes.with_state(engine.clone()))
        .layer(middleware::from_fn_with_state(config.clone(), declared::warn))
        .layer(middleware::from_fn_with_state(engine, names::resolve))
        .layer((
            Extension(config.clone()),
            Extension(metrics),
            Extension(warden),
            Extension(crate::census::Registrar::default()),
        ))
        .layer(middleware::from_fn_with_state(guard::Guard::new(config), guard::admit))
        .layer(middleware::from_fn(keep_alive::settle))
}
