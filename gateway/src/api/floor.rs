//! A dispatcher's, or the network's, say in who talks. Each route answers with the floor as it
//! stands afterwards.

use axum::Json;
use axum::extract::State;
use floorcast_core::Error;
use floorcast_core::floor::{Level, Rank};
use floorcast_core::value::{Bounded, Name};
use floorcast_core::view::FloorView;
use floorcast_dataplane::now;
use floorcast_wire::floor::RevokeCause;
use schemars::JsonSchema;
use serde::Deserialize;

use super::calls::{self, Answer, command};
use super::extract::{Body, Path};
use crate::engine::{Board, Engine};

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Request {
    leg: Name,
    priority: Option<Bounded<0, 255>>,
    #[serde(default)]
    level: Level,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Revoke {
    leg: Option<Name>,
    cause: Option<Bounded<1, 255>>,
    #[serde(default)]
    immediate: bool,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cancel {
    leg: Option<Name>,
}

async fn act(
    engine: Engine,
    call: Name,
    action: impl FnOnce(&mut Board, &str) -> Result<(), Error> + Send + 'static,
) -> Answer<Json<FloorView>> {
    calls::act(&engine, move |board| {
        action(board, call.as_str())?;
        Ok(Json(board.call(call.as_str(), now())?.floor))
    })
    .await
}

pub async fn show(State(engine): State<Engine>, Path(call): Path<Name>) -> Answer<Json<FloorView>> {
    command(&engine, move |board| Ok(Json(board.call(call.as_str(), now())?.floor))).await
}

pub async fn request(
    State(engine): State<Engine>,
    Path(call): Path<Name>,
    Body(body): Body<Request>,
) -> Answer<Json<FloorView>> {
    // The arbiter caps this at the leg's own priority.
    let rank = Rank {
        level: body.level,
        priority: body.priority.map_or(u8::MAX, |priority| priority.get() as u8),
    };
    act(engine, call, move |board, call| board.request(call, body.leg.as_str(), rank, now())).await
}

pub async fn revoke(
    State(engine): State<Engine>,
    Path(call): Path<Name>,
    Body(body): Body<Revoke>,
) -> Answer<Json<FloorView>> {
    let cause = body.cause.map_or(RevokeCause::OTHER, |cause| RevokeCause(cause.get() as u16));
    act(engine, call, move |board, call| {
        board.revoke(call, body.leg.as_ref().map(Name::as_str), cause, !body.immediate, now())
    })
    .await
}

pub async fn cancel(
    State(engine): State<Engine>,
    Path(call): Path<Name>,
    Body(body): Body<Cancel>,
) -> Answer<Json<FloorView>> {
    act(engine, call, move |board, call| {
        board.cancel(call, body.leg.as_ref().map(Name::as_str), now())
    })
    .await
}
