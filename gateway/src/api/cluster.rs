//! The API on a node of a cluster: its standing, and requests that are another post's to answer.

use std::net::{IpAddr, SocketAddr};

use axum::extract::{OriginalUri, Request, State};
use axum::http::{Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use floorcast_cluster::{Standing, Warden};
use floorcast_core::value::Name;
use percent_encoding::percent_decode_str;

use super::Problem;
use super::calls::Answer;
use crate::engine::{Engine, Unserved};
use crate::node::Node;

/// What decides the post that a request is for.
enum Subject {
    Call(Name),
    Group(Name),
    Directory,
}

pub async fn standing(Extension(warden): Extension<Option<Warden>>) -> Answer<Json<Standing>> {
    let alone = || Problem::new(StatusCode::NOT_FOUND, "this gateway is not in a cluster");
    Ok(Json(warden.ok_or_else(alone)?.standing()))
}

/// Every node's API has the same scheme and port.
pub async fn redirect(
    State((engine, scheme, port)): State<(Engine, &'static str, u16)>,
    OriginalUri(asked): OriginalUri,
    request: Request,
    next: Next,
) -> Answer<Response> {
    let Some(subject) = subject(request.method(), request.uri().path()) else {
        return Ok(next.run(request).await);
    };
    let Some(post) = engine.consult(move |node| post_of(node, &subject)).await?? else {
        return Ok(next.run(request).await);
    };
    let target = asked.path_and_query().map_or("/", |own| own.as_str());
    let location = format!("{scheme}://{}{target}", SocketAddr::new(post, port));
    let why = Problem::new(StatusCode::TEMPORARY_REDIRECT, format!("ask {location}"));
    Ok(([(header::LOCATION, location)], why).into_response())
}

fn subject(method: &Method, path: &str) -> Option<Subject> {
    let name = |text| percent_decode_str(text).decode_utf8().ok()?.parse().ok();
    match path.strip_prefix("/v1/")?.split('/').collect::<Vec<_>>()[..] {
        ["calls", call, ..] => name(call).map(Subject::Call),
        ["groups", _, "members", ..] => (!method.is_safe()).then_some(Subject::Directory),
        ["groups", group, _, ..] => name(group).map(Subject::Group),
        ["users" | "groups", _] | ["import"] if !method.is_safe() => Some(Subject::Directory),
        _ => None,
    }
}

fn post_of(node: &mut Node, subject: &Subject) -> Result<Option<IpAddr>, Unserved> {
    match (subject, node.post.as_ref().and_then(|post| post.failure())) {
        (Subject::Call(call), _) => Ok(node.exchange.post_of_call(call)),
        (Subject::Group(group), _) => Ok(node.exchange.post_of_group(group)),
        (Subject::Directory, Some(why)) => Err(Unserved::Unshared(why)),
        (Subject::Directory, None) => Ok(node.exchange.rules().homes.of_directory()),
    }
}
