//! Managed MBMS bearers, what clients say of themselves, and Rx sessions.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::Error;
use floorcast_core::bearer::{Location, Reporting};
use floorcast_core::value::{Name, Uri};
use floorcast_dataplane::DataPlane;
use floorcast_mbms::view::{ClientView, ManagedBearer, RxSession, Whereabouts};
use floorcast_mbms::{Desk, Plan};

use super::calls::{Answer, status};
use super::extract::{Body, Path, Query};
use super::page::{Page, page};
use super::routes::Routes;
use crate::engine::{Engine, Unserved};
use crate::node::Node;

type Shown<T = ClientView> = Answer<Json<T>>;

page!(ManagedBearerPage, bearers: ManagedBearer);
page!(ClientPage, clients: Whereabouts, by Uri);

#[rustfmt::skip]
pub fn routes(routes: Routes) -> Routes {
    routes
        .get("/v1/mbms/bearers", list_bearers, "List the managed bearers")
        .get("/v1/mbms/bearers/{bearer}", get_bearer, "Show a managed bearer")
        .put("/v1/mbms/bearers/{bearer}", put_bearer, "Declare a managed bearer, or replace its settings")
        .delete("/v1/mbms/bearers/{bearer}", delete_bearer, "Stop and remove a managed bearer")
        .get("/v1/mbms/clients", list_clients, "List the clients, and where they are")
        .get("/v1/mbms/clients/{id}", get_client, "Show a client")
        .delete("/v1/mbms/clients/{id}", delete_client, "Forget a client")
        .get("/v1/mbms/clients/{id}/location", get_client, "Show a client, with its location")
        .put("/v1/mbms/clients/{id}/location", put_location, "Say where a client is")
        .delete("/v1/mbms/clients/{id}/location", delete_location, "Forget where a client is")
        .post("/v1/mbms/clients/{id}/location/request", request_location, "Ask a client where it is")
        .get("/v1/mbms/clients/{id}/reporting", get_client, "Show a client, with when it reports")
        .put("/v1/mbms/clients/{id}/reporting", put_reporting, "Set when a client reports its location")
        .delete("/v1/mbms/clients/{id}/reporting", delete_reporting, "Return a client to the usual reporting")
        .put("/v1/mbms/clients/{id}/listening/{bearer}", listen, "Say that a client receives a bearer")
        .delete("/v1/mbms/clients/{id}/listening/{bearer}", stop_listening, "Say that a client has lost a bearer")
        .get("/v1/calls/{call}/legs/{leg}/rx", get_session, "Show a leg's Rx session")
}

async fn list_bearers(
    State(engine): State<Engine>,
    Query(page): Query<Page>,
) -> Shown<ManagedBearerPage> {
    let list = move |node: &mut Node| {
        page.take(node.mbms.control.view_bearers(&page.after), |bearer| &bearer.name)
    };
    let (bearers, next) = engine.consult(list).await?;
    Ok(Json(ManagedBearerPage { bearers, next }))
}

async fn get_bearer(State(engine): State<Engine>, Path(name): Path<Name>) -> Shown<ManagedBearer> {
    Ok(Json(engine.consult(move |node| node.mbms.control.view_bearer(&name)).await??))
}

async fn put_bearer(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Body(plan): Body<Plan>,
) -> Answer<(StatusCode, Json<ManagedBearer>)> {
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

async fn list_clients(State(engine): State<Engine>, Query(page): Query<Page>) -> Shown<ClientPage> {
    let list = engine.consult(move |node| {
        let control = &node.mbms.control;
        let all = control.clients(&page.after).map(|id| control.view_location(id));
        let (clients, next) = page.take(all, |client| &client.id);
        ClientPage { clients, next }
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
) -> Answer<(StatusCode, Json<ClientView>)> {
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

async fn get_session(
    State(engine): State<Engine>,
    Path((call, leg)): Path<(Name, Name)>,
) -> Shown<RxSession> {
    Ok(Json(engine.consult(move |node| node.mbms.control.view_session(&call, &leg)).await??))
}
