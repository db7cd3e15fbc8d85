//! One line in the log for each request to change something.

use std::net::SocketAddr;

use axum::extract::Request;
use axum::http::{Method, StatusCode};

use super::server::Peer;
use crate::telemetry::AUDIT;

/// Longer than any route with its names escaped.
const LONGEST_PATH: usize = 1300;

/// It is written when it is dropped, since a client that hangs up early may still have its way.
/// It has no header, query or body, so it holds no secret.
pub struct Line {
    who: &'static str,
    from: Option<SocketAddr>,
    method: Method,
    path: String,
    status: Option<StatusCode>,
}

impl Line {
    /// None for a request that only reads.
    pub fn begin(who: &'static str, request: &Request) -> Option<Self> {
        (!request.method().is_safe()).then(|| Self {
            who,
            from: request.extensions().get().map(|&Peer(address)| address),
            method: request.method().clone(),
            path: request.uri().path().chars().take(LONGEST_PATH).collect(),
            status: None,
        })
    }

    pub fn end(mut self, status: StatusCode) {
        self.status = Some(status);
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let outcome = match self.status {
            Some(status) if status.is_success() => "done",
            Some(status) if status.is_redirection() => "redirected",
            Some(status) if status.is_client_error() => "refused",
            Some(_) => "failed",
            None => "abandoned",
        };
        tracing::info!(
            target: AUDIT,
            who = self.who,
            from = self.from.map(tracing::field::display),
            method = self.method.as_str().get(..16).unwrap_or(self.method.as_str()),
            path = self.path,
            status = self.status.map(|status| status.as_u16()),
            outcome,
            "audit"
        );
    }
}
