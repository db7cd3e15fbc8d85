//! What stands in for B-TrunC's HSS and radio side.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post, put};
use axum::{Json, Router};
use floorcast_btrunc::{Group, Presence, ShortData, User};
use floorcast_core::value::{Bounded, Name};
use serde::Deserialize;
use serde_json::{Value, json};

use super::calls::{Answer, Page, status};
use super::extract::{Body, Path, Query};
use crate::engine::Engine;

type Shown = Answer<Json<Value>>;
type Made = Answer<(StatusCode, Json<Value>)>;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Releaser {
    leg: Name,
}

pub fn routes() -> Router<Engine> {
    Router::new()
        .route("/v1/btrunc/users", get(list_users))
        .route("/v1/btrunc/users/{user}", get(get_user).put(put_user).delete(delete_user))
        .route("/v1/btrunc/groups", get(list_groups))
        .route("/v1/btrunc/groups/{group}", get(get_group).put(put_group).delete(delete_group))
        .route("/v1/btrunc/groups/{group}/cores/{core}", put(put_core).delete(delete_core))
        .route("/v1/btrunc/groups/{group}/release", post(release))
        .route("/v1/btrunc/messages", get(list_messages).post(send_message))
        .route("/v1/btrunc/messages/{message}", get(get_message))
        .route("/v1/btrunc/messages/{message}/ack", post(acknowledge))
}

fn paged(key: &str, page: &Page, mut all: impl Iterator<Item = Value>) -> Json<Value> {
    let items: Vec<_> = all.by_ref().take(page.limit.map_or(1000, Bounded::get) as usize).collect();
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
