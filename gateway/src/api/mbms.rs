//! Managed MBMS bearers, what clients say of themselves, and Rx sessions.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use axum::{Json, Router};
use floorcast_core::Error;
use floorcast_core::bearer::{Location, Reporting};
use floorcast_core::value::{Bounded, Name, Uri};
use floorcast_dataplane::DataPlane;
use floorcast_mbms::{Desk, Plan};
use serde_json::{Value, json};

use super::calls::{Answer, Page, status};
use super::extract::{Body, Path, Query};
use crate::engine::{Engine, Unserved};
use crate::node::Node;

type Shown = Answer<Json<Value>>;

pub fn routes() -> Router<Engine> {
    Router::new()
        .route("/v1/mbms/bearers", get(list_bearers))
        .route("/v1/mbms/bearers/{bearer}", get(get_bearer).put(put_bearer).delete(delete_bearer))
        .route("/v1/mbms/clients", get(list_clients))
        .route("/v1/mbms/clients/{id}", get(get_client).delete(delete_client))
        .route(
            "/v1/mbms/clients/{id}/location",
            get(get_client).put(put_location).delete(delete_location),
        )
        .route("/v1/mbms/clients/{id}/location/request", post(request_location))
        .route(
            "/v1/mbms/clients/{id}/reporting",
            get(get_client).put(put_reporting).delete(delete_reporting),
        )
        .route("/v1/mbms/clients/{id}/listening/{bearer}", put(listen).delete(stop_listening))
        .route("/v1/calls/{call}/legs/{leg}/rx", get(get_session))
}

async fn list_bearers(State(engine): State<Engine>) -> Shown {
    Ok(Json(json!({"bearers": engine.consult(|node| node.mbms.control.view_bearers()).await?})))
}

async fn get_bearer(State(engine): State<Engine>, Path(name): Path<Name>) -> Shown {
    Ok(Json(engine.consult(move |node| node.mbms.control.view_bearer(&name)).await??))
}

async fn put_bearer(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(plan): Body<Plan>,
) -> Answer<(StatusCode, Json<Value>)> {
    let put = engine.change(move |node| {
        let put = node.mbms.desk(&mut node.exchange).put_bearer(&name, plan)?;
        node.mbms.control.view_bearer(&name).map(|view| (status(put), Json(view)))
    });
    Ok(put.await??)
}

async fn delete_bearer(State(engine): State<Engine>, Path(name): Path<Name>) -> Answer<StatusCode> {
    engine.change(move |node| node.mbms.desk(&mut node.exchange).remove_bearer(&name)).await??;
    Ok(StatusCode::NO_CONTENT)
}

async fn list_clients(State(engine): State<Engine>, Query(page): Query<Page>) -> Shown {
    let list = engine.consult(move |node| {
        let control = &node.mbms.control;
        let mut all = control.clients(&page.after);
        let ids: Vec<_> =
            all.by_ref().take(page.limit.map_or(1000, Bounded::get) as usize).collect();
        let next = all.next().and(ids.last());
        let clients: Vec<_> = ids.iter().map(|id| control.view_location(id)).collect();
        json!({"clients": clients, "next": next})
    });
    Ok(Json(list.await?))
}

async fn get_client(State(engine): State<Engine>, Path(id): Path<Uri>) -> Shown {
    Ok(Json(engine.consult(move |node| node.mbms.control.view_client(&id)).await?))
}

/// Changes a client, and shows it when that is stored.
async fn edit(
    engine: Engine,
    id: Uri,
    change: impl FnOnce(&mut Desk<'_, DataPlane>, &Uri) -> Result<(), Error> + Send + 'static,
) -> Shown {
    let edited = engine.change(move |node| {
        change(&mut node.mbms.desk(&mut node.exchange), &id)
            .map(|()| node.mbms.control.view_client(&id))
    });
    Ok(Json(edited.await??))
}

fn gone(edited: Shown) -> Answer<StatusCode> {
    edited.map(|_| StatusCode::NO_CONTENT)
}

async fn delete_client(State(engine): State<Engine>, Path(id): Path<Uri>) -> Answer<StatusCode> {
    gone(edit(engine, id, |desk, id| desk.forget_client(id)).await)
}

async fn put_location(
    State(engine): State<Engine>,
    Path(id): Path<Uri>,
    Body(location): Body<Location>,
) -> Shown {
    edit(engine, id, |desk, id| desk.set_location(id, Some(location))).await
}

async fn delete_location(State(engine): State<Engine>, Path(id): Path<Uri>) -> Answer<StatusCode> {
    gone(edit(engine, id, |desk, id| desk.set_location(id, None)).await)
}

async fn request_location(
    State(engine): State<Engine>,
    Path(id): Path<Uri>,
) -> Answer<(StatusCode, Json<Value>)> {
    Ok((StatusCode::ACCEPTED, edit(engine, id, |desk, id| desk.request_location(id)).await?))
}

async fn put_reporting(
    State(engine): State<Engine>,
    Path(id): Path<Uri>,
    Body(reporting): Body<Reporting>,
) -> Shown {
    edit(engine, id, move |desk, id| desk.set_reporting(id, Some(reporting))).await
}

async fn delete_reporting(State(engine): State<Engine>, Path(id): Path<Uri>) -> Answer<StatusCode> {
    gone(edit(engine, id, |desk, id| desk.set_reporting(id, None)).await)
}

async fn listen(State(engine): State<Engine>, Path((id, bearer)): Path<(Uri, Name)>) -> Shown {
    edit(engine, id, move |desk, id| desk.set_listening(id, &bearer, true)).await
}

/// It is carried out even while the store fails, since the client hears nothing until it is.
async fn stop_listening(
    State(engine): State<Engine>,
    Path((id, bearer)): Path<(Uri, Name)>,
) -> Answer<StatusCode> {
    let stop = move |node: &mut Node| {
        node.mbms.desk(&mut node.exchange).set_listening(&id, &bearer, false)
    };
    engine.consult(stop).await??;
    engine.change(|_| ()).await.map_err(|why| match why {
        Unserved::Unstorable(why) => Unserved::Unstored(why),
        other => other,
    })?;
    Ok(StatusCode::NO_CONTENT)
}

async fn get_session(State(engine): State<Engine>, Path((call, leg)): Path<(Name, Name)>) -> Shown {
    Ok(Json(engine.consult(move |node| node.mbms.control.view_session(&call, &leg)).await??))
}
