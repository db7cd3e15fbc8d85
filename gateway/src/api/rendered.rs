//! An answer that may be large, so that it is written out on another thread than the server's.

use std::marker::PhantomData;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Serialize;

use super::operation::{Operation, Output};

/// The JSON of a `T`.
pub struct Rendered<T>(Response, PhantomData<fn() -> T>);

impl<T: Serialize> From<T> for Rendered<T> {
    fn from(value: T) -> Self {
        Self(Json(value).into_response(), PhantomData)
    }
}

impl<T> IntoResponse for Rendered<T> {
    fn into_response(self) -> Response {
        self.0
    }
}

impl<T: JsonSchema> Output for Rendered<T> {
    fn describe(operation: &mut Operation) {
        Json::<T>::describe(operation);
    }
}

impl<T: JsonSchema> Output for (StatusCode, Rendered<T>) {
    fn describe(operation: &mut Operation) {
        <(StatusCode, Json<T>)>::describe(operation);
    }
}
