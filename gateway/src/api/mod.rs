//! The HTTP API: an adapter from JSON to the switchboard's commands.

mod bearers;
mod calls;
mod capture;
mod cluster;
mod console;
mod directory;
mod dispatch;
mod drain;
mod events;
mod extract;
mod floor;
mod guard;
mod mbms;
mod overview;
mod problem;
mod recordings;
mod server;
mod status;

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use axum::routing::{delete, get, post};
use axum::{Router, middleware};
use floorcast_cluster::Warden;
use metrics_exporter_prometheus::PrometheusHandle;

use self::problem::Problem;
pub use self::server::serve;
use crate::config::Live;
use crate::engine::Engine;

/// In a cluster it needs the warden, and the port that the API has on every node.
pub fn router(
    engine: Engine,
    metrics: PrometheusHandle,
    config: Live,
    cluster: Option<(Warden, u16)>,
) -> Router {
    let (warden, port) = cluster.unzip();
    let mut routes = Router::new()
        .route("/readyz", get(status::ready))
        .route("/metrics", get(move |engine| status::metrics(engine, metrics)))
        .route("/v1/status", get(status::status))
        .route("/v1/cluster", get(move || cluster::standing(warden)))
        .route("/v1/drain", get(drain::show).put(drain::start).delete(drain::stop))
        .route("/v1/events", get(events::follow))
        .route("/v1/calls", get(calls::list_calls))
        .route(
            "/v1/calls/{call}",
            get(calls::get_call).put(calls::put_call).delete(calls::delete_call),
        )
        .route("/v1/calls/{call}/legs", get(calls::list_legs))
        .route(
            "/v1/calls/{call}/legs/{leg}",
            get(calls::get_leg).put(calls::put_leg).delete(calls::delete_leg),
        )
        .route("/v1/calls/{call}/bearers", get(bearers::list))
        .route(
            "/v1/calls/{call}/bearers/{bearer}",
            get(bearers::get).put(bearers::put).delete(bearers::delete),
        )
        .route("/v1/calls/{call}/floor", get(floor::show))
        .route("/v1/calls/{call}/floor/request", post(floor::request))
        .route("/v1/calls/{call}/floor/revoke", post(floor::revoke))
        .route("/v1/calls/{call}/floor/cancel", post(floor::cancel))
        .route("/v1/users", get(directory::list_users))
        .route(
            "/v1/users/{user}",
            get(directory::get_user).put(directory::put_user).delete(directory::delete_user),
        )
        .route(
            "/v1/users/{user}/affiliations/{group}",
            get(dispatch::get_affiliation).put(dispatch::affiliate).delete(dispatch::deaffiliate),
        )
        .route("/v1/groups", get(directory::list_groups))
        .route(
            "/v1/groups/{group}",
            get(directory::get_group).put(directory::put_group).delete(directory::delete_group),
        )
        .route("/v1/groups/{group}/condition", delete(dispatch::cancel_condition))
        .route("/v1/groups/{group}/alerts/{user}", delete(dispatch::cancel_alert))
        .route("/v1/import", post(directory::import))
        .route("/v1/calls/{call}/capture", get(capture::follow))
        .route("/v1/recordings", get(recordings::list))
        .route("/v1/recordings/{id}", get(recordings::get).delete(recordings::delete))
        .route("/v1/recordings/{id}/wav", get(recordings::wav))
        .route("/v1/recordings/{id}/pcap", get(recordings::pcap))
        .route("/v1/overview", get(overview::show))
        .layer(axum::Extension(crate::census::Registrar::default()))
        .merge(console::routes())
        .merge(mbms::routes())
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "the route has no such method")
        });
    if let Some(port) = port {
        routes =
            routes.layer(middleware::from_fn_with_state((engine.clone(), port), cluster::redirect));
    }
    routes
        .layer(middleware::from_fn_with_state(config, guard::admit))
        .layer(middleware::from_fn(close_after_refusal))
        .with_state(engine)
}

/// A refusal may come before the body has been read, and the server then drops the connection. The
/// client is told, so that it does not send its next request there. A connection is also tied to
/// the arbiter that there was when it began, so it ends when that has.
async fn close_after_refusal(request: Request, next: Next) -> Response {
    let has_body = !request.body().is_end_stream();
    let mut response = next.run(request).await;
    let status = response.status();
    if status == StatusCode::SERVICE_UNAVAILABLE || (has_body && !status.is_success()) {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}
