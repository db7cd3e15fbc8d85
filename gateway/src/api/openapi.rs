//! The OpenAPI 3.1 document.

use std::sync::LazyLock;

use axum::Json;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::operation::Operation;
use super::routes::Route;
use super::{guard, problem};

const SCHEMAS: &str = "/components/schemas";
/// Where references to the schemas of requests point, until those join the others.
const INPUTS: &str = "/inputs";
const INPUT_PREFIX: &str = "Input.";

static DOCUMENT: LazyLock<Value> = LazyLock::new(|| write(super::routes().0));

pub async fn document() -> Json<&'static Value> {
    Json(&DOCUMENT)
}

fn write(routes: Vec<Route>) -> Value {
    let at = |path: &'static str| {
        SchemaSettings::draft2020_12().with(|own| own.definitions_path = path.into())
    };
    let inputs = &mut at(INPUTS).for_deserialize().into_generator();
    let outputs = &mut at(SCHEMAS).for_serialize().into_generator();
    let mut paths = json!({});
    for Route { method, path, summary, describe, .. } in routes {
        let words = path.split(['/', '.']).filter(|word| !["", "v1"].contains(word));
        let id = words.fold(method.to_owned(), |id, word| id + "_" + word.trim_matches(['{', '}']));
        let mut object = json!({
            "operationId": id,
            "summary": summary,
            "responses": {"default": {"$ref": "#/components/responses/Problem"}},
        });
        if guard::is_public(path) {
            object["security"] = json!([]);
        }
        let mut operation = Operation { method, path, object, inputs, outputs };
        describe(&mut operation);
        paths[path][method] = operation.object;
    }
    let problem = json!({
        "description": "A refusal, or in a cluster a 307 to the post that is to be asked",
        "content": {"application/problem+json": {"schema": outputs.subschema_for::<problem::Body>()}},
    });
    let renamed = inputs.take_definitions(true).into_iter();
    let renamed = renamed.map(|(name, schema)| (format!("{INPUT_PREFIX}{name}"), schema));
    let schemas: Map<_, _> = renamed.chain(outputs.take_definitions(true)).collect();
    let token =
        "The administrator's token, or for GET the read-only one. On loopback there may be none.";
    let mut document = json!({
        "openapi": "3.1.0",
        "info": {"title": "floorcast", "version": env!("CARGO_PKG_VERSION"), "description": env!("CARGO_PKG_DESCRIPTION")},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "responses": {"Problem": problem},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": token}},
        },
    });
    repoint(&mut document);
    document
}

fn repoint(value: &mut Value) {
    match value {
        Value::Object(fields) => fields.values_mut().for_each(repoint),
        Value::Array(items) => items.iter_mut().for_each(repoint),
        Value::String(text) => {
            if let Some(name) = text.strip_prefix(&format!("#{INPUTS}/")) {
                *text = format!("#{SCHEMAS}/{INPUT_PREFIX}{name}");
            }
        }
        _ => {}
    }
}
