//! What stands in for B-TrunC's HSS and radio side.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_btrunc::{Group, Presence, ShortData, User};
use floorcast_core::value::Name;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use super::calls::{Answer, status};
use super::extract::{Body, Path, Query};
use super::page::Page;
use super::routes::Routes;
use crate::engine::Engine;

type Shown = Answer<Json<Value>>;
type Made = Answer<(StatusCode, Json<Value>)>;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Releaser {
    leg: Name,
}

#[rustfmt::skip]
pub fn routes(routes: Routes) -> Routes {
    routes
        .get("/v1/btrunc/users", list_users, "List the B-TrunC users")
        .get("/v1/btrunc/users/{user}", get_user, "Show a B-TrunC user")
        .put("/v1/btrunc/users/{user}", put_user, "Add or replace a B-TrunC user")
        .delete("/v1/btrunc/users/{user}", delete_user, "Remove a B-TrunC user")
        .get("/v1/btrunc/groups", list_groups, "List the B-TrunC groups")
        .get("/v1/btrunc/groups/{group}", get_group, "Show a B-TrunC group")
        .put("/v1/btrunc/groups/{group}", put_group, "Add or replace a B-TrunC group")
        .delete("/v1/btrunc/groups/{group}", delete_group, "Remove a B-TrunC group")
        .put("/v1/btrunc/groups/{group}/cores/{core}", put_core, "Say that a core has members of a group")
        .delete("/v1/btrunc/groups/{group}/cores/{core}", delete_core, "Say that a core has none")
        .post("/v1/btrunc/groups/{group}/release", release, "Release the floor for a user")
        .get("/v1/btrunc/messages", list_messages, "List the short data")
        .post("/v1/btrunc/messages", send_message, "Send short data")
        .get("/v1/btrunc/messages/{message}", get_message, "Show short data, and what became of it")
        .post("/v1/btrunc/messages/{message}/ack", acknowledge, "Say that short data was delivered")
}

fn paged(key: &str, page: &Page, mut all: impl Iterator<Item = Value>) -> Json<Value> {
    let items: Vec<_> = all.by_ref().take(page.size()).collect();
    let next = all.next().and(items.last()).map(|last| &last["name"]);
    Json(json!({key: items, "next": next}))
}

async fn list_users(State(engine): State<Engine>, Query(page): Query<Page>) -> Shown {
    Ok(engine.consult(move |node| paged("users", &page, node.tcf.view_users(&page.after))).await?)
}

async fn get_user(State(engine): State<Engine>, Path(number): Path<Name>) -> Shown {
    Ok(Json(engine.consult(move |node| node.tcf.view_user(&number)).await??))
}

async fn put_user(
    State(engine): State<Engine>,
    Path(number): Path<Name>,
    Body(user): Body<User>,
) -> Made {
    let put = engine.change(move |node| {
        let put = node.tcf.put_user(&number, user)?;
        node.tcf.view_user(&number).map(|view| (status(put), Json(view)))
    });
    Ok(put.await??)
}

async fn delete_user(State(engine): State<Engine>, Path(number): Path<Name>) -> Answer<StatusCode> {
    engine.change(move |node| node.tcf.remove_user(&number)).await??;
    Ok(StatusCode::NO_CONTENT)
}

async fn list_groups(State(engine): State<Engine>, Query(page): Query<Page>) -> Shown {
    Ok(engine
        .consult(move |node| paged("groups", &page, node.tcf.view_groups(&page.after)))
        .await?)
}

async fn get_group(State(engine): State<Engine>, Path(number): Path<Name>) -> Shown {
    Ok(Json(engine.consult(move |node| node.tcf.view_group(&number)).await??))
}

async fn put_group(
    State(engine): State<Engine>,
    Path(number): Path<Name>,
    Body(group): Body<Group>,
) -> Made {
    let put = engine.change(move |node| {
        let put = node.btrunc().put_group(&number, group)?;
        node.tcf.view_group(&number).map(|view| (status(put), Json(view)))
    });
    Ok(put.await??)
}

async fn delete_group(
    State(engine): State<Engine>,
    Path(number): Path<Name>,
) -> Answer<StatusCode> {
    engine.change(move |node| node.btrunc().remove_group(&number)).await??;
    Ok(StatusCode::NO_CONTENT)
}

async fn put_core(
    State(engine): State<Engine>,
    Path((number, core)): Path<(Name, Name)>,
    Body(part): Body<Presence>,
) -> Shown {
    let put = engine.change(move |node| {
        node.btrunc().set_core(&number, &core, Some(part))?;
        node.tcf.view_group(&number)
    });
    Ok(Json(put.await??))
}

async fn delete_core(
    State(engine): State<Engine>,
    Path((number, core)): Path<(Name, Name)>,
) -> Answer<StatusCode> {
    engine.change(move |node| node.btrunc().set_core(&number, &core, None)).await??;
    Ok(StatusCode::NO_CONTENT)
}

async fn release(
    State(engine): State<Engine>,
    Path(number): Path<Name>,
    Body(Releaser { leg }): Body<Releaser>,
) -> Answer<StatusCode> {
    engine.act(move |node| node.btrunc().release(&number, &leg)).await??;
    Ok(StatusCode::NO_CONTENT)
}

async fn list_messages(State(engine): State<Engine>, Query(page): Query<Page>) -> Shown {
    Ok(engine
        .consult(move |node| paged("messages", &page, node.tcf.view_data(&page.after)))
        .await?)
}

async fn send_message(State(engine): State<Engine>, Body(content): Body<ShortData>) -> Made {
    let sent = engine.change(move |node| {
        let id = node.btrunc().send_data(content)?;
        node.tcf.view_datum(&id)
    });
    Ok((StatusCode::ACCEPTED, Json(sent.await??)))
}

async fn get_message(State(engine): State<Engine>, Path(id): Path<String>) -> Shown {
    Ok(Json(engine.consult(move |node| node.tcf.view_datum(&id)).await??))
}

async fn acknowledge(State(engine): State<Engine>, Path(id): Path<String>) -> Answer<StatusCode> {
    engine.act(move |node| node.btrunc().acknowledge_data(&id)).await??;
    Ok(StatusCode::NO_CONTENT)
}
