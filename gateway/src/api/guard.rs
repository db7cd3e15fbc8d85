//! Who may use the API, for what, and how often.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use floorcast_core::value::Secret;
use subtle::ConstantTimeEq;

use super::rate::Allowance;
use super::{Problem, audit};
use crate::config::{Api, Live};
use crate::telemetry;

/// Refusals a second of those who have no right to ask. More are not logged, so that nobody
/// without a token can fill the disk.
const STRANGERS_RATE: u32 = 100;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Caller {
    Administrator,
    Reader,
    /// There is no token, so whoever is on this host may do everything.
    Local,
    /// Anybody, who asks for what needs no token.
    Visitor,
    Stranger,
}

#[derive(Debug, Clone)]
pub struct Guard {
    config: Live,
    /// One for each kind of caller, so that none can use up another's.
    allowances: Arc<Mutex<[Allowance; Caller::NAMES.len()]>>,
}

/// The readiness probe and the console's files, which tell nothing of calls or users.
pub fn is_public(path: &str) -> bool {
    matches!(path, "/" | "/readyz") || path.starts_with("/console/")
}

pub async fn admit(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let (caller, refusal) = judge(&request, &guard.config.borrow().api);
    let excess = guard.excess(caller);
    let is_logged = caller != Caller::Stranger || excess.is_none();
    let line = is_logged.then(|| audit::Line::begin(Caller::NAMES[caller as usize], &request));
    let mut response = match excess.or(refusal) {
        Some(problem) => problem.into_response(),
        None => next.run(request).await,
    };
    let status = response.status();
    line.flatten().into_iter().for_each(|line| line.end(status));
    telemetry::count_response(status.as_u16());
    let mut set =
        |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    // Another site could otherwise frame the console, and have its buttons pressed.
    set(header::X_FRAME_OPTIONS, "DENY");
    set(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    match status {
        StatusCode::UNAUTHORIZED => set(header::WWW_AUTHENTICATE, "Bearer"),
        StatusCode::TOO_MANY_REQUESTS => set(header::RETRY_AFTER, "1"),
        _ => None,
    };
    response
}

impl Caller {
    const NAMES: [&str; 5] = ["administrator", "reader", "local", "visitor", "stranger"];
}

impl Guard {
    pub fn new(config: Live) -> Self {
        Self { config, allowances: Arc::default() }
    }

    fn excess(&self, caller: Caller) -> Option<Problem> {
        let (rate, what) = match caller {
            Caller::Stranger => (STRANGERS_RATE, "without the right to make them"),
            _ => (self.config.borrow().api.max_rate, "(`api_max_rate`)"),
        };
        let is_within = self.allowances.lock().ok()?[caller as usize].take(rate, Instant::now());
        let why = || format!("more than {rate} requests a second {what}");
        (!is_within).then(|| Problem::new(StatusCode::TOO_MANY_REQUESTS, why()))
    }
}

/// A browser never adds a bearer token by itself, so one that is right shows that no other site
/// made the request. With no token set the API is on loopback, and what must be kept out is a web
/// page in a browser on the same host.
fn judge(request: &Request, api: &Api) -> (Caller, Option<Problem>) {
    let (headers, only_reads) = (request.headers(), request.method().is_safe());
    let forbidden = |why| Some(Problem::new(StatusCode::FORBIDDEN, why));
    if only_reads && is_public(request.uri().path()) {
        (Caller::Visitor, None)
    } else if api.token.is_none() {
        match foreignness(headers, api.scheme(), only_reads) {
            Some(why) => (Caller::Stranger, forbidden(why)),
            None => (Caller::Local, None),
        }
    } else if carries(headers, api.token.as_ref()) {
        (Caller::Administrator, None)
    } else if carries(headers, api.read_token.as_ref()) {
        (Caller::Reader, if only_reads { None } else { forbidden("this token can only read") })
    } else {
        let why = "send the API token as `Authorization: Bearer TOKEN`";
        (Caller::Stranger, Some(Problem::new(StatusCode::UNAUTHORIZED, why)))
    }
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Why a request may be another site's, if it may.
fn foreignness(headers: &HeaderMap, scheme: &str, only_reads: bool) -> Option<&'static str> {
    let host = text(headers, "host");
    if host.is_some_and(could_be_rebound) {
        return Some("without a token, address the API as localhost or by IP address");
    }
    let is_foreign =
        |origin: &str| host.is_none_or(|host| origin.split_once("://") != Some((scheme, host)));
    let is_sent_across = text(headers, "sec-fetch-site").is_some_and(|site| site != "same-origin");
    (text(headers, "origin").is_some_and(is_foreign) || (is_sent_across && !only_reads))
        .then_some("requests from other sites are refused")
}

fn carries(headers: &HeaderMap, token: Option<&Secret>) -> bool {
    let authorization = text(headers, "authorization");
    let (scheme, given) = authorization.and_then(|value| value.split_once(' ')).unwrap_or_default();
    let is_same = |token: &Secret| given.trim().as_bytes().ct_eq(token.reveal().as_bytes()).into();
    scheme.eq_ignore_ascii_case("bearer") && token.is_some_and(is_same)
}

/// Whether this is a name that somebody else's DNS could point at loopback.
fn could_be_rebound(host: &str) -> bool {
    !host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}
