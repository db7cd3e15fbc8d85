//! One call's packets, as a pcap stream.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use floorcast_core::value::{Millis, Name};
use floorcast_core::{CallId, Error};
use floorcast_dataplane::Tapped;
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};

use super::Problem;
use super::calls::{Answer, command};
use super::extract::{Path, Query};
use super::recordings::PCAP;
use crate::engine::{Engine, Unserved};
use crate::recording::{Loss, pcap_header, pcap_record};
use crate::startup::clock;

const MOST_CAPTURES: usize = 8;
/// The most packets that a slow reader may be behind.
const BACKLOG: usize = 4096;

static PLACES: Semaphore = Semaphore::const_new(MOST_CAPTURES);

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Terms {
    duration_ms: Option<Millis<1>>,
}

/// Stops its capture when it is dropped, however the request ends.
struct Running {
    engine: Engine,
    call: CallId,
    id: u64,
    runtime: tokio::runtime::Handle,
    _place: SemaphorePermit<'static>,
}

impl Drop for Running {
    fn drop(&mut self) {
        let (engine, call, id) = (self.engine.clone(), self.call, self.id);
        self.runtime.spawn(async move {
            let stop = || engine.ask(move |board| board.plane().stop_capture(call, id));
            while let Err(Unserved::Busy) = stop().await {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        });
    }
}

pub async fn follow(
    State(engine): State<Engine>,
    Path(name): Path<Name>,
    Query(Terms { duration_ms }): Query<Terms>,
) -> Answer<Response> {
    let _place = PLACES.try_acquire().map_err(|_| {
        let why = format!("{MOST_CAPTURES} captures are running already");
        Problem::new(StatusCode::TOO_MANY_REQUESTS, why)
    })?;
    let (post, packets) = mpsc::channel(BACKLOG);
    let sink = move |own: Tapped| post.try_send(own).unwrap_or_else(|_| Loss::CaptureQueue.count());
    let (own, runtime) = (engine.clone(), tokio::runtime::Handle::current());
    let running = command(&engine, move |board| {
        let call = board.id_of(name.as_str())?;
        let id = board.plane().start_capture(call, Box::new(sink));
        let id = id.ok_or_else(|| Error::Host("the data plane has lost the call".into()))?;
        Ok(Running { engine: own, call, id, runtime, _place })
    })
    .await?;
    let clock = clock();
    let records = stream::unfold((packets, running), move |(mut packets, running)| async move {
        let record = pcap_record(packets.recv().await?, clock).unwrap_or_default();
        Some((record, (packets, running)))
    });
    let end = tokio::time::sleep(duration_ms.map_or(Duration::MAX, |own| own.duration()));
    let file = stream::iter([pcap_header()]).chain(records.take_until(end));
    Ok(([(header::CONTENT_TYPE, PCAP)], Body::from_stream(file.map(Ok::<_, Infallible>)))
        .into_response())
}
