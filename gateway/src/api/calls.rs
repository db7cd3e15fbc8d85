//! Calls and legs.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use floorcast_core::spec::{CallSpec, LegSpec};
use floorcast_core::trunk::Trunking;
use floorcast_core::value::Name;
use floorcast_core::view::{CallView, LegView};
use floorcast_core::{Error, Put};
use floorcast_dataplane::now;

use super::Problem;
use super::extract::{Body, Path, Query};
use super::page::{Page, page};
use crate::engine::{Board, Engine};

const BY_SIGNALLING: &str = "only signalling can make an adapter's trunk";

/// How often the removal of a large call looks whether all its sessions have been released.
const LOOK_EVERY: std::time::Duration = std::time::Duration::from_millis(5);

page!(CallPage, calls: CallView);
page!(LegPage, legs: LegView);

pub type Answer<T> = Result<T, Problem>;

/// Runs a command that the switchboard may refuse.
pub async fn command<T: Send + 'static>(
    engine: &Engine,
    command: impl FnOnce(&mut Board) -> Result<T, Error> + Send + 'static,
) -> Answer<T> {
    Ok(engine.ask(command).await??)
}

/// The same for one that makes something, and is answered when that is stored.
pub async fn change<T: Send + 'static>(
    engine: &Engine,
    command: impl FnOnce(&mut Board) -> Result<T, Error> + Send + 'static,
) -> Answer<T> {
    Ok(engine.change(|node| command(node.board())).await??)
}

/// The same for one that a running call may need, so that a failing store does not refuse it.
pub async fn act<T: Send + 'static>(
    engine: &Engine,
    command: impl FnOnce(&mut Board) -> Result<T, Error> + Send + 'static,
) -> Answer<T> {
    Ok(engine.act(|node| command(node.board())).await??)
}

pub fn status(put: Put) -> StatusCode {
    match put {
        Put::Created => StatusCode::CREATED,
        Put::Replaced => StatusCode::OK,
    }
}

pub async fn list_calls(
    State(engine): State<Engine>,
    Query(page): Query<Page>,
) -> Answer<Json<CallPage>> {
    let list = |board: &mut Board, page: Page| {
        Ok(page.take(board.calls(&page.after, now()), |call| &call.name))
    };
    let (calls, next) = page.gather(&engine, list).await?;
    Ok(Json(CallPage { calls, next }))
}

pub async fn get_call(
    State(engine): State<Engine>,
    Path(call): Path<Name>,
) -> Answer<Json<CallView>> {
    command(&engine, move |board| board.call(call.as_str(), now()).map(Json)).await
}

pub async fn put_call(
    State(engine): State<Engine>,
    Path(call): Path<Name>,
    Body(spec): Body<CallSpec>,
) -> Answer<(StatusCode, Json<CallView>)> {
    if spec.upstream.as_ref().is_some_and(|upstream| upstream.adapter) {
        return Err(Error::invalid("upstream.adapter", BY_SIGNALLING).into());
    }
    let put = engine.change(move |node| {
        if node.exchange.is_draining() && node.board().size_of(call.as_str()).is_none() {
            return Err(Error::Host("the gateway is draining, and makes no new calls".into()));
        }
        let before = node.board().call_spec(call.as_str()).map(|own| own.floor.level);
        let (group, level) = (spec.group.clone(), spec.floor.level);
        let put = node.board().put_call(&call, spec, now())?;
        node.exchange.log_call_level(&call, &group, before.unwrap_or_default(), Some(level));
        Ok((status(put), Json(node.board().call(call.as_str(), now())?)))
    });
    Ok(put.await??)
}

pub async fn delete_call(
    State(engine): State<Engine>,
    Path(call): Path<Name>,
) -> Answer<StatusCode> {
    let name = call.clone();
    let remove = engine.act(move |node| {
        let before = node.board().call_spec(call.as_str());
        if let Some((group, level)) = before.map(|own| (own.group.clone(), own.floor.level)) {
            node.exchange.log_call_level(&call, &group, level, None);
        }
        node.exchange.remove_call(&call).map(|()| node.exchange.is_ending(&call))
    });
    let mut is_ending = remove.await??;
    while is_ending {
        tokio::time::sleep(LOOK_EVERY).await;
        let name = name.clone();
        is_ending = engine.act(move |node| node.exchange.is_ending(&name)).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

pub async fn list_legs(
    State(engine): State<Engine>,
    Path(call): Path<Name>,
    Query(page): Query<Page>,
) -> Answer<Json<LegPage>> {
    let list = move |board: &mut Board, page: Page| {
        Ok(page.take(board.legs(call.as_str(), &page.after)?, |leg| &leg.name))
    };
    let (legs, next) = page.gather(&engine, list).await?;
    Ok(Json(LegPage { legs, next }))
}

pub async fn get_leg(
    State(engine): State<Engine>,
    Path((call, leg)): Path<(Name, Name)>,
) -> Answer<Json<LegView>> {
    command(&engine, move |board| board.leg(call.as_str(), leg.as_str()).map(Json)).await
}

pub async fn put_leg(
    State(engine): State<Engine>,
    Path((call, leg)): Path<(Name, Name)>,
    Body(spec): Body<LegSpec>,
) -> Answer<(StatusCode, Json<LegView>)> {
    if spec.trunk == Trunking::Adapter {
        return Err(Error::invalid("trunk", BY_SIGNALLING).into());
    }
    change(&engine, move |board| {
        let put = board.put_leg(call.as_str(), &leg, spec, now())?;
        Ok((status(put), Json(board.leg(call.as_str(), leg.as_str())?)))
    })
    .await
}

pub async fn delete_leg(
    State(engine): State<Engine>,
    Path((call, leg)): Path<(Name, Name)>,
) -> Answer<StatusCode> {
    act(&engine, move |board| board.remove_leg(call.as_str(), leg.as_str(), now())).await?;
    Ok(StatusCode::NO_CONTENT)
}
