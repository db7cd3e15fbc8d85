//! Errors as RFC 9457 problem details.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use floorcast_core::Error;
use schemars::JsonSchema;
use serde::Serialize;

use crate::engine::Unserved;

#[derive(Debug)]
pub struct Problem {
    status: StatusCode,
    detail: String,
    field: Option<String>,
    limit: Option<&'static str>,
}

/// An error (RFC 9457).
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Problem")]
pub struct Body {
    r#type: &'static str,
    title: Option<&'static str>,
    status: u16,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<&'static str>,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self { status, detail: detail.to_string(), field: None, limit: None }
    }

    /// Names the field at fault.
    pub fn in_field(self, field: impl Into<String>) -> Self {
        Self { field: Some(field.into()), ..self }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let with = |status| Self::new(status, &error);
        match error {
            Error::NotFound { .. } => with(StatusCode::NOT_FOUND),
            Error::Invalid { field, .. } => with(StatusCode::UNPROCESSABLE_ENTITY).in_field(field),
            Error::Conflict(_) => with(StatusCode::CONFLICT),
            Error::Limit { limit, .. } => Self { limit: Some(limit), ..with(StatusCode::CONFLICT) },
            Error::Host(_) => with(StatusCode::SERVICE_UNAVAILABLE),
        }
    }
}

impl From<Unserved> for Problem {
    fn from(why: Unserved) -> Self {
        let status = match why {
            Unserved::Refused(error) => return error.into(),
            Unserved::Busy => StatusCode::TOO_MANY_REQUESTS,
            Unserved::Unstorable(_) | Unserved::Unstored(_) => StatusCode::INSUFFICIENT_STORAGE,
            Unserved::Stopped | Unserved::Unshared(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, why)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let Self { status, detail, field, limit } = self;
        let body = Body {
            r#type: "about:blank",
            title: status.canonical_reason(),
            status: status.as_u16(),
            detail,
            field,
            limit,
        };
        (status, [(header::CONTENT_TYPE, "application/problem+json")], Json(body)).into_response()
    }
}
