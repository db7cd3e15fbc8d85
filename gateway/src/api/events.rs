//! The event stream, as server-sent events.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use floorcast_core::value::Name;
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::Problem;
use super::calls::Answer;
use super::extract::Query;
use super::operation::{Operation, Output};
use crate::engine::{Engine, Stamped};

const MOST_FOLLOWERS: usize = 64;

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    call: Option<Name>,
}

/// What the stream says beside the calls' events.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(tag = "event", rename_all = "snake_case")]
enum Notice {
    /// The follower fell so far behind that it has missed this many.
    Lagged { missed: u64 },
}

pub struct Events(Response);

impl IntoResponse for Events {
    fn into_response(self) -> Response {
        self.0
    }
}

impl Output for Events {
    fn describe(operation: &mut Operation) {
        let kinds = [operation.shown::<Stamped>(), operation.shown::<Notice>()];
        let schema = serde_json::json!({"description": "The data of one event", "anyOf": kinds});
        operation.answers("200", Some(("text/event-stream", schema)));
    }
}

pub async fn follow(State(engine): State<Engine>, Query(filter): Query<Filter>) -> Answer<Events> {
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
    Ok(Events(Sse::new(opening.chain(following)).keep_alive(KeepAlive::default()).into_response()))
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
            Err(RecvError::Lagged(missed)) => {
                Event::default().event("lagged").json_data(Notice::Lagged { missed })
            }
            Err(RecvError::Closed) => return None,
        });
    }
}
