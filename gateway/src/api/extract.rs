//! Reading a request's parts, with a problem that names the field when they are wrong.

use axum::body::Bytes;
use axum::extract::{self, DefaultBodyLimit, FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::de::DeserializeOwned;

use super::Problem;
use super::server::PATIENCE;
use crate::text;

const LARGEST_BODY: usize = 64 << 10;

/// A body of up to `MOST` bytes of text.
pub struct Text<const MOST: usize>(pub String);

/// A JSON object, whatever the content type says. An empty body is `{}`.
pub struct Body<T, const MOST: usize = LARGEST_BODY>(pub T);

impl<S: Send + Sync, const MOST: usize> FromRequest<S> for Text<MOST> {
    type Rejection = Problem;

    async fn from_request(mut request: Request, state: &S) -> Result<Self, Problem> {
        DefaultBodyLimit::max(MOST).apply(&mut request);
        let arrival = tokio::time::timeout(PATIENCE, Bytes::from_request(request, state)).await;
        let late = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time");
        let bytes = arrival.map_err(late)?.map_err(|rejection| match rejection.status() {
            status @ StatusCode::PAYLOAD_TOO_LARGE => {
                Problem::new(status, format!("a body may have {MOST} bytes at most"))
            }
            status => Problem::new(status, rejection.body_text()),
        })?;
        text::decode(&bytes).map(Self).map_err(malformed)
    }
}

fn malformed(why: String) -> Problem {
    Problem::new(StatusCode::BAD_REQUEST, why)
}

impl<T: DeserializeOwned, S: Send + Sync, const MOST: usize> FromRequest<S> for Body<T, MOST> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let Text(text) = Text::<MOST>::from_request(request, state).await?;
        let json = match text.trim_start().chars().next() {
            None => "{}",
            Some('{') => &text,
            Some(_) => return Err(malformed("the body must be a JSON object".into())),
        };
        let mut reader = serde_json::Deserializer::from_str(json);
        let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| {
            let status = if error.inner().is_data() {
                StatusCode::UNPROCESSABLE_ENTITY
            } else {
                StatusCode::BAD_REQUEST
            };
            let problem = Problem::new(status, &error);
            if error.path().iter().len() == 0 || !error.inner().is_data() {
                problem
            } else {
                problem.in_field(error.path().to_string())
            }
        })?;
        reader.end().map_err(|error| malformed(error.to_string()))?;
        Ok(Self(value))
    }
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
