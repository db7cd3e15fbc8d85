//! The fields of users, groups and members, by dotted path. They are read off the API's schemas,
//! so a new field can be imported and exported with no change here.

use std::sync::LazyLock;

use floorcast_core::directory::{Group, Member, User};
use floorcast_core::invisible;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::Value;

use super::Kind;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Type {
    Text,
    Enum,
    Boolean,
    Integer,
    List(Box<Type>),
    /// Its fields are columns too.
    Object,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Column {
    /// Such as `floor.t2_ms`.
    pub path: String,
    pub of: Type,
}

impl Column {
    /// Its value in an entry's JSON.
    pub fn get<'a>(&self, entry: &'a Value) -> &'a Value {
        match self.path.split('.').fold(entry, |value, key| &value[key]) {
            // Some are left out when they are off.
            Value::Null if self.of == Type::Boolean => &Value::Bool(false),
            value => value,
        }
    }
}

/// The ID is first, and an object is before its fields.
pub fn all(kind: Kind) -> &'static [Column] {
    static ALL: LazyLock<[Vec<Column>; 3]> =
        LazyLock::new(|| [columns::<User>(), columns::<Group>(), columns::<Member>()]);
    &ALL[kind as usize]
}

/// Those that are compared and exported: not the password, nor a group's members.
pub fn settings(kind: Kind) -> impl Iterator<Item = &'static Column> + Clone {
    let is_apart = |own: &Column| matches!(&*own.path, "password" | "members");
    all(kind).iter().filter(move |own| own.of != Type::Object && !is_apart(own))
}

/// A heading may have `_` for the dot.
pub fn find(kind: Kind, field: &str) -> Option<&'static Column> {
    let is_same = |(own, given)| own == given || (own, given) == (b'.', b'_');
    let is_it =
        |path: &str| path.len() == field.len() && path.bytes().zip(field.bytes()).all(is_same);
    all(kind).iter().find(|own| is_it(&own.path))
}

/// A heading as a field's name: `MCPTT ID` and `Receive-Only` are `id` and `receive_only`.
pub fn field_name(heading: &str) -> String {
    match &*snake_case(heading) {
        "mcptt_id" | "mcptt_group_id" => "id".into(),
        "organization" => "organisation".into(),
        other => other.into(),
    }
}

pub fn snake_case(text: &str) -> String {
    let text = invisible::strip(text);
    let words = text.split(|c: char| c.is_whitespace() || matches!(c, '-' | ','));
    words.filter(|own| !own.is_empty()).collect::<Vec<_>>().join("_").to_lowercase()
}

fn columns<T: JsonSchema>() -> Vec<Column> {
    let settings = SchemaSettings::default().with(|own| own.inline_subschemas = true);
    let mut columns = Vec::new();
    add("", settings.into_generator().root_schema_for::<T>().as_value(), &mut columns);
    columns.sort_by_key(|own| !matches!(&*own.path, "id" | "user"));
    columns
}

fn add(prefix: &str, object: &Value, columns: &mut Vec<Column>) {
    for (name, schema) in present(object)["properties"].as_object().into_iter().flatten() {
        columns.push(Column { path: format!("{prefix}{name}"), of: type_of(schema) });
        add(&format!("{prefix}{name}."), schema, columns);
    }
}

/// The schema of what an optional field has when it is given.
fn present(schema: &Value) -> &Value {
    schema["anyOf"].get(0).unwrap_or(schema)
}

fn type_of(schema: &Value) -> Type {
    let schema = present(schema);
    match schema["type"].get(0).unwrap_or(&schema["type"]).as_str() {
        Some("boolean") => Type::Boolean,
        Some("integer") => Type::Integer,
        Some("array") => Type::List(type_of(&schema["items"]).into()),
        Some("object") => Type::Object,
        Some("string") if schema["enum"].is_null() => Type::Text,
        _ => Type::Enum,
    }
}
