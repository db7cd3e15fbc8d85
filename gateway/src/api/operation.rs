//! Reading a route's parameters, body and answers off its handler's signature.

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use axum::{Extension, Json};
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use super::calls::Answer;
use super::extract::{Body, File, Path, Query};

const JSON: &str = "application/json";
const XLSX: &str = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet";

/// An OpenAPI operation that is being written.
pub struct Operation<'a> {
    pub method: &'static str,
    pub path: &'static str,
    pub object: Value,
    /// A type has two schemas, since what may be left out of a request is present in an answer.
    pub inputs: &'a mut SchemaGenerator,
    pub outputs: &'a mut SchemaGenerator,
}

impl Operation<'_> {
    /// The schema of a type in an answer.
    pub fn shown<T: JsonSchema>(&mut self) -> Value {
        self.outputs.subschema_for::<T>().into()
    }

    /// Adds an answer, with its media type and schema if it has a body.
    pub fn answers(&mut self, status: &str, content: Option<(&str, Value)>) {
        let reason = status.parse().ok().and_then(|own: StatusCode| own.canonical_reason());
        let answer = &mut self.object["responses"][status];
        answer["description"] = reason.unwrap_or("Success").into();
        if let Some((media, schema)) = content {
            answer["content"][media]["schema"] = schema;
        }
    }

    fn takes(&mut self, most: usize, content: Value, is_required: bool) {
        let limit = format!("Up to {most} bytes");
        self.object["requestBody"] =
            json!({"description": limit, "required": is_required, "content": content});
    }

    fn parameter(&mut self, place: &str, name: &str, is_required: bool, schema: &Value) {
        let parameter =
            json!({"in": place, "name": name, "required": is_required, "schema": schema});
        match &mut self.object["parameters"] {
            Value::Array(others) => others.push(parameter),
            none => *none = json!([parameter]),
        }
    }
}

/// A handler's argument.
pub trait Input {
    fn describe(_: &mut Operation) {}
}

/// What a handler returns.
pub trait Output {
    fn describe(operation: &mut Operation);
}

/// A handler all of whose arguments, and whose answer, can be described.
pub trait Signature<Arguments> {
    fn describe(operation: &mut Operation);
}

macro_rules! signatures {
    ($(($($argument:ident)*))*) => {$(
        impl<H, F, $($argument: Input),*> Signature<($($argument,)*)> for H
        where
            H: FnOnce($($argument),*) -> F,
            F: Future<Output: Output>,
        {
            fn describe(operation: &mut Operation) {
                $($argument::describe(operation);)*
                <F::Output as Output>::describe(operation);
            }
        }
    )*};
}

signatures!(()(A)(A B)(A B C)(A B C D)(A B C D E));

impl<T> Input for State<T> {}
impl<T> Input for Extension<T> {}
impl Input for HeaderMap {}

impl<T: JsonSchema> Input for Path<T> {
    fn describe(operation: &mut Operation) {
        let whole = T::json_schema(operation.inputs).to_value();
        for (index, name) in operation.path.split(['{', '}']).skip(1).step_by(2).enumerate() {
            operation.parameter(
                "path",
                name,
                true,
                whole["prefixItems"].get(index).unwrap_or(&whole),
            );
        }
    }
}

impl<T: JsonSchema> Input for Query<T> {
    fn describe(operation: &mut Operation) {
        let whole = T::json_schema(operation.inputs).to_value();
        for (name, schema) in whole["properties"].as_object().into_iter().flatten() {
            let is_required =
                whole["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
            operation.parameter("query", name, is_required, schema);
        }
    }
}

impl<T: JsonSchema, const MOST: usize> Input for Body<T, MOST> {
    fn describe(operation: &mut Operation) {
        let is_required = T::json_schema(operation.inputs).get("required").is_some();
        let schema = operation.inputs.subschema_for::<T>();
        operation.takes(MOST, json!({JSON: {"schema": schema}}), is_required);
    }
}

impl<const MOST: usize> Input for File<MOST> {
    fn describe(operation: &mut Operation) {
        operation.takes(MOST, json!({"text/*": {"schema": {"type": "string"}}, XLSX: {}}), true);
    }
}

/// Every operation is given the problem as its default answer.
impl<T: Output> Output for Answer<T> {
    fn describe(operation: &mut Operation) {
        T::describe(operation);
    }
}

impl<T: JsonSchema> Output for Json<T> {
    fn describe(operation: &mut Operation) {
        let schema = operation.shown::<T>();
        operation.answers("200", Some((JSON, schema)));
    }
}

impl<T: JsonSchema> Output for (StatusCode, Json<T>) {
    fn describe(operation: &mut Operation) {
        let schema = operation.shown::<T>();
        let statuses: &[_] = if operation.method == "put" { &["200", "201"] } else { &["2XX"] };
        statuses.iter().for_each(|status| operation.answers(status, Some((JSON, schema.clone()))));
    }
}

impl Output for StatusCode {
    fn describe(operation: &mut Operation) {
        operation.answers("204", None);
    }
}

impl Output for String {
    fn describe(operation: &mut Operation) {
        operation.answers("200", Some(("text/plain", json!({"type": "string"}))));
    }
}

/// A file, or whatever else has no schema.
impl Output for Response {
    fn describe(operation: &mut Operation) {
        operation.answers("2XX", Some(("*/*", json!({}))));
    }
}
