//! What a dispatcher changes about users and groups: affiliations, emergencies and alerts.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::Error;
use floorcast_core::exchange::Exchange;
use floorcast_core::value::Name;
use floorcast_dataplane::DataPlane;
use schemars::JsonSchema;
use serde::Serialize;

use super::calls::Answer;
use super::directory::{check_group, missing};
use super::extract::Path;
use crate::engine::Engine;

#[derive(Debug, Serialize, JsonSchema)]
pub struct Affiliation {
    user: Name,
    group: Name,
}

fn find(exchange: &Exchange<DataPlane>, user: Option<&Name>, group: &Name) -> Result<(), Error> {
    let directory = exchange.directory();
    if let Some(user) = user.filter(|user| directory.user(user).is_none()) {
        return Err(missing("user", user));
    }
    check_group(directory, group)
}

async fn set_affiliation(engine: Engine, user: Name, group: Name, on: bool) -> Answer<()> {
    let change = engine.change(move |node| {
        find(&node.exchange, Some(&user), &group)?;
        node.exchange
            .change_affiliation(&user, &group, on)
            .map_err(|why| Error::Conflict(why.to_string()))
    });
    Ok(change.await??)
}

pub async fn get_affiliation(
    State(engine): State<Engine>,
    Path((user, group)): Path<(Name, Name)>,
) -> Answer<Json<Affiliation>> {
    let look = engine.consult(move |node| {
        find(&node.exchange, Some(&user), &group)?;
        let is_affiliated = node.exchange.affiliations_of(&user).any(|own| *own == group);
        is_affiliated
            .then(|| Affiliation { user, group: group.clone() })
            .ok_or_else(|| missing("affiliation", &group))
    });
    Ok(Json(look.await??))
}

pub async fn affiliate(
    State(engine): State<Engine>,
    Path((user, group)): Path<(Name, Name)>,
) -> Answer<Json<Affiliation>> {
    let answer = Affiliation { user: user.clone(), group: group.clone() };
    set_affiliation(engine, user, group, true).await.map(|()| Json(answer))
}

pub async fn deaffiliate(
    State(engine): State<Engine>,
    Path((user, group)): Path<(Name, Name)>,
) -> Answer<StatusCode> {
    set_affiliation(engine, user, group, false).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn cancel_condition(
    State(engine): State<Engine>,
    Path(group): Path<Name>,
) -> Answer<StatusCode> {
    let cancel = engine.change(move |node| {
        find(&node.exchange, None, &group)
            .map(|()| node.exchange.cancel_condition(&group, None, None))
    });
    cancel.await??;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn cancel_alert(
    State(engine): State<Engine>,
    Path((group, user)): Path<(Name, Name)>,
) -> Answer<StatusCode> {
    let cancel = engine.change(move |node| {
        let serving = node.exchange.directory().serving(&group).clone();
        find(&node.exchange, Some(&user), &group)
            .map(|()| node.exchange.cancel_alert(&user, &serving))
    });
    cancel.await??;
    Ok(StatusCode::NO_CONTENT)
}
