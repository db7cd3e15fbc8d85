//! Reading a request's parts, with a problem that names the field when they are wrong.

use axum::body::Bytes;
use axum::extract::{self, DefaultBodyLimit, FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use super::Problem;
use super::server::PATIENCE;
use crate::editing::apart;
use crate::text;

pub const LARGEST_BODY: usize = 64 << 10;

/// A body of up to `MOST` bytes.
pub struct File<const MOST: usize>(pub Bytes);

/// A JSON object, whatever the content type says. An empty body is `{}`.
pub struct Body<T, const MOST: usize = LARGEST_BODY>(pub T);

impl<S: Send + Sync, const MOST: usize> FromRequest<S> for File<MOST> {
    type Rejection = Problem;

    async fn from_request(mut request: Request, state: &S) -> Result<Self, Problem> {
        DefaultBodyLimit::max(MOST).apply(&mut request);
        let arrival = tokio::time::timeout(PATIENCE, Bytes::from_request(request, state)).await;
        let late = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
        arrival.map_err(late)?.map(Self).map_err(|rejection| match rejection.status() {
            status @ StatusCode::PAYLOAD_TOO_LARGE => {
                Problem::new(status, format!("a body may have {MOST} bytes at most"))
            }
            status => Problem::new(status, rejection.body_text()),
        })
    }
}

fn malformed(why: String) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, why)
}

/// Reads JSON, and blames the field that is wrong.
pub fn read<'a, T: DeserializeOwned>(
    json: impl serde::Deserializer<'a, Error = serde_json::Error>,
) -> Result<T, Problem> {
    serde_path_to_error::deserialize(json).map_err(|error| {
        if !error.inner().is_data() {
            return malformed(error.to_string());
        }
        let problem = Problem::new(StatusCode::UNPROCESSABLE_ENTITY, &error);
        if error.path().iter().len() == 0 {
            problem
        } else {
            problem.in_field(error.path().to_string())
        }
    })
}

impl<T: DeserializeOwned + Send + 'static, S: Send + Sync, const MOST: usize> FromRequest<S>
    for Body<T, MOST>
{
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let File(bytes) = File::<MOST>::from_request(request, state).await?;
        match bytes.len() {
            ..=LARGEST_BODY => parse(&bytes).map(Self),
            _ => apart(move || parse(&bytes)).await?.map(Self),
        }
    }
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Problem> {
    let text = text::decode(bytes).map_err(malformed)?;
    let json = match text.trim_start().chars().next() {
        None => "{}",
        Some('{') => &text,
        Some(_) => return Err(malformed("the body must be a JSON object".into())),
    };
    let mut reader = serde_json::Deserializer::from_str(json);
    let value = read(&mut reader)?;
    reader.end().map_err(|error| malformed(error.to_string()))?;
    Ok(value)
}

macro_rules! with_problem {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        pub struct $name<T>(pub T);

        impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for $name<T> {
            type Rejection = Problem;

            async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
                match extract::$name::from_request_parts(parts, state).await {
                    Ok(value) => Ok(Self(value.0)),
                    Err(rejection) => Err(Problem::new(rejection.status(), rejection.body_text())),
                }
            }
        }
    )*};
}

with_problem! {
    /// The names in the path.
    Path;
    /// The query string.
    Query;
}
