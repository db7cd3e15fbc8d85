//! This node's recordings. They need no arbiter, so a node that stands by serves its own too.

use std::io::{self, ErrorKind};

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use floorcast_core::value::{Bounded, Name};
use schemars::JsonSchema;
use serde::Deserialize;

use super::Problem;
use super::calls::Answer;
use super::extract::{Path, Query};
use super::page::page;
use crate::recording::{Archive, Recording, RecordingId};

pub const PCAP: &str = "application/vnd.tcpdump.pcap";

#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    call: Option<Name>,
    after: Option<RecordingId>,
    limit: Option<Bounded<1, 1000>>,
}

page!(RecordingPage, recordings: Recording, by RecordingId);

pub async fn list(
    Extension(archive): Extension<Archive>,
    Query(Filter { call, after, limit }): Query<Filter>,
) -> Answer<Json<RecordingPage>> {
    let limit = limit.map_or(1000, Bounded::get) as usize;
    let mut page = aside(move || Ok(archive.list(call.as_ref(), after, limit + 1))).await?;
    let next = page.split_off(limit.min(page.len())).first().and(page.last()).map(|last| last.id);
    Ok(Json(RecordingPage { recordings: page, next }))
}

pub async fn get(
    Extension(archive): Extension<Archive>,
    Path(id): Path<String>,
) -> Answer<Json<Recording>> {
    aside(move || archive.get(parse(id)?).map(Json).ok_or(ErrorKind::NotFound.into())).await
}

pub async fn delete(
    Extension(archive): Extension<Archive>,
    Path(id): Path<String>,
) -> Answer<StatusCode> {
    aside(move || archive.remove(parse(id)?)).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn wav(archive: Extension<Archive>, Path(id): Path<String>) -> Answer<Response> {
    let bytes = aside(move || archive.read(parse(id)?, "wav")).await?;
    Ok(([(header::CONTENT_TYPE, "audio/wav")], bytes).into_response())
}

pub async fn pcap(archive: Extension<Archive>, Path(id): Path<String>) -> Answer<Response> {
    let bytes = aside(move || archive.read(parse(id)?, "pcap")).await?;
    Ok(([(header::CONTENT_TYPE, PCAP)], bytes).into_response())
}

fn parse(id: String) -> io::Result<RecordingId> {
    id.try_into().map_err(|_| ErrorKind::NotFound.into())
}

/// Keeps a slow disk from holding up other requests.
async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Answer<T> {
    let outcome = tokio::task::spawn_blocking(work).await.unwrap_or_else(|why| Err(why.into()));
    outcome.map_err(|why| match why.kind() {
        ErrorKind::NotFound => Problem::new(StatusCode::NOT_FOUND, "there is no such recording"),
        _ => Problem::new(StatusCode::SERVICE_UNAVAILABLE, format!("the disk failed: {why}")),
    })
}
