//! The MBMS bearers of a call.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::spec::BearerSpec;
use floorcast_core::value::Name;
use floorcast_core::view::BearerView;
use floorcast_dataplane::now;

use super::calls::{Answer, act, change, command, status};
use super::extract::{Body, Path, Query};
use super::page::{Page, page};
use crate::engine::{Board, Engine};

page!(BearerPage, bearers: BearerView);

pub async fn list(
    State(engine): State<Engine>,
    Path(call): Path<Name>,
    Query(page): Query<Page>,
) -> Answer<Json<BearerPage>> {
    let list = move |board: &mut Board| {
        Ok(page.take(board.bearers(call.as_str(), &page.after)?, |bearer| &bearer.name))
    };
    let (bearers, next) = command(&engine, list).await?;
    Ok(Json(BearerPage { bearers, next }))
}

pub async fn get(
    State(engine): State<Engine>,
    Path((call, bearer)): Path<(Name, Name)>,
) -> Answer<Json<BearerView>> {
    command(&engine, move |board| board.bearer(call.as_str(), bearer.as_str()).map(Json)).await
}

pub async fn put(
    State(engine): State<Engine>,
    Path((call, bearer)): Path<(Name, Name)>,
    Body(spec): Body<BearerSpec>,
) -> Answer<(StatusCode, Json<BearerView>)> {
    change(&engine, move |board| {
        let put = board.put_bearer(call.as_str(), &bearer, spec, now())?;
        Ok((status(put), Json(board.bearer(call.as_str(), bearer.as_str())?)))
    })
    .await
}

pub async fn delete(
    State(engine): State<Engine>,
    Path((call, bearer)): Path<(Name, Name)>,
) -> Answer<StatusCode> {
    act(&engine, move |board| board.remove_bearer(call.as_str(), bearer.as_str(), now())).await?;
    Ok(StatusCode::NO_CONTENT)
}
