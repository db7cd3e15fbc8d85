//! Leaves each connection fit for another request, or tells the client that it is not.
//!
//! The server drops a connection whose request still has a body to read, and says nothing. A client
//! that has meanwhile sent its next request there would get no answer.

use std::sync::{Arc, Mutex};

use axum::body::{Body, HttpBody, to_bytes};
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::extract::LARGEST_BODY;
use super::server::PATIENCE;

pub async fn settle(request: Request, next: Next) -> Response {
    let (mut response, is_read) = if request.body().is_end_stream() {
        (next.run(request).await, true)
    } else {
        run_and_read(request, next).await
    };
    // A connection is tied to the arbiter that there was when it began, so it ends when that has.
    if !is_read || response.status() == StatusCode::SERVICE_UNAVAILABLE {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Also returns whether the body has been read to its end. One that the route has no use for is
/// read afterwards, unless the request was refused.
async fn run_and_read(request: Request, next: Next) -> (Response, bool) {
    let (head, body) = request.into_parts();
    let untouched = Arc::new(Mutex::new(Some(body)));
    let take = move || untouched.lock().ok()?.take();
    let on_demand =
        stream::iter([take.clone()]).flat_map(|take| take().unwrap_or_default().into_data_stream());
    let response = next.run(Request::from_parts(head, Body::from_stream(on_demand))).await;
    let is_read = response.status().is_success() && discard(take().unwrap_or_default()).await;
    (response, is_read)
}

async fn discard(body: Body) -> bool {
    matches!(timeout(PATIENCE, to_bytes(body, LARGEST_BODY)).await, Ok(Ok(_)))
}
