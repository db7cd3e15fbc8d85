//! The event stream, as server-sent events.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::response::sse::{Event, KeepAlive, Sse};
use floorcast_core::value::Name;
use futures_util::{StreamExt, stream};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::Problem;
use super::calls::Answer;
use super::extract::Query;
use crate::engine::{Engine, Stamped};

const MOST_FOLLOWERS: usize = 64;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    call: Option<Name>,
}

pub async fn follow(
    State(engine): State<Engine>,
    Query(filter): Query<Filter>,
) -> Answer<impl IntoResponse> {
    let (events, others) = engine.follow()?;
    if others >= MOST_FOLLOWERS {
        return Err(Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MOST_FOLLOWERS} event streams are open already"),
        ));
    }
    let following = stream::unfold((events, filter), async |(mut events, filter)| {
        Some((next(&mut events, &filter).await?, (events, filter)))
    });
    // Tells the client at once that nothing from here on will be missed.
    let opening = stream::iter([Ok(Event::default().comment("following"))]);
    Ok(Sse::new(opening.chain(following)).keep_alive(KeepAlive::default()))
}

async fn next(
    events: &mut Receiver<Stamped>,
    filter: &Filter,
) -> Option<Result<Event, axum::Error>> {
    loop {
        return Some(match events.recv().await {
            Ok(stamped) if filter.call.as_ref().is_some_and(|call| *call != stamped.event.call) => {
                continue;
            }
            Ok(stamped) => Event::default().event(stamped.event.what.name()).json_data(stamped),
            Err(RecvError::Lagged(missed)) => Event::default()
                .event("lagged")
                .json_data(json!({"event": "lagged", "missed": missed})),
            Err(RecvError::Closed) => return None,
        });
    }
}
