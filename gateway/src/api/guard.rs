//! Who may use the API.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;

use super::Problem;
use crate::config::Live;

pub async fn admit(State(config): State<Live>, request: Request, next: Next) -> Response {
    let refusal = refusal(request.headers(), config.borrow().api_token.as_deref());
    match refusal {
        _ if super::console::is_file(request.uri().path()) => next.run(request).await,
        Some(refusal) if request.uri().path() != "/readyz" => refusal,
        _ => next.run(request).await,
    }
}

/// With a token, a request must carry it. Without one the API is on loopback, and what must be
/// kept out is a web page in a browser on the same host.
fn refusal(headers: &HeaderMap, token: Option<&str>) -> Option<Response> {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let forbidden = |why| Some(Problem::new(StatusCode::FORBIDDEN, why).into_response());
    let host = text(header::HOST);
    let is_foreign =
        |origin: &str| origin.strip_prefix("http://").is_none_or(|site| Some(site) != host);
    match token {
        Some(token) if !carries(text(header::AUTHORIZATION), token) => {
            let problem = Problem::new(
                StatusCode::UNAUTHORIZED,
                "send the API token as `Authorization: Bearer TOKEN`",
            );
            Some(([(header::WWW_AUTHENTICATE, "Bearer")], problem).into_response())
        }
        None if host.is_some_and(could_be_rebound) => {
            forbidden("without a token, address the API as localhost or by IP address")
        }
        None if text(header::ORIGIN).is_some_and(is_foreign) => {
            forbidden("requests from other sites are refused")
        }
        _ => None,
    }
}

fn carries(authorization: Option<&str>, token: &str) -> bool {
    let (scheme, given) = authorization.and_then(|value| value.split_once(' ')).unwrap_or_default();
    scheme.eq_ignore_ascii_case("bearer")
        && bool::from(given.trim().as_bytes().ct_eq(token.as_bytes()))
}

/// Whether this is a name that somebody else's DNS could point at loopback.
fn could_be_rebound(host: &str) -> bool {
    !host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host();
        name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}
