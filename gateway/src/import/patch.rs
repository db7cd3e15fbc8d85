//! The fields that a row or a PATCH mentions, and the entry that they make of another. As in
//! RFC 7396, null is the default, and a list is replaced whole.

use std::fmt;

use floorcast_core::Id;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::Kind;
use super::columns::{self, Column, Type};
use crate::config::did_you_mean;

/// In the order of their paths.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Patch(Vec<(&'static Column, Value)>);

#[derive(Debug)]
pub struct Invalid {
    /// Empty if no one field is at fault.
    pub field: String,
    pub why: String,
}

impl Invalid {
    pub fn new(field: &str, why: impl ToString) -> Self {
        Self { field: field.into(), why: why.to_string() }
    }

    pub fn within(self, outer: &str) -> Self {
        Self::new(format!("{outer}.{}", self.field).trim_end_matches('.'), self.why)
    }
}

impl fmt::Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let colon = if self.field.is_empty() { "" } else { ": " };
        write!(f, "{}{colon}{}", self.field, self.why)
    }
}

impl Patch {
    /// An object among the fields is taken field by field.
    pub fn new(kind: Kind, mut fields: Vec<(&'static Column, Value)>) -> Result<Self, Invalid> {
        let is_object =
            |(own, value): &(&Column, Value)| own.of == Type::Object && value.is_object();
        while let Some(at) = fields.iter().position(is_object) {
            if let (outer, Value::Object(inner)) = fields.swap_remove(at) {
                fields.extend(columns_of(kind, &format!("{}.", outer.path), inner)?);
            }
        }
        fields.sort_by_key(|(own, _)| &own.path);
        match fields.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            Some(twice) => Err(Invalid::new(&twice[0].0.path, "it is given twice")),
            None => Ok(Self(fields)),
        }
    }

    pub fn of_json(kind: Kind, object: Map<String, Value>) -> Result<Self, Invalid> {
        Self::new(kind, columns_of(kind, "", object)?)
    }

    /// The value that it gives a field, if it gives one.
    pub fn get(&self, path: &str) -> Option<&Value> {
        let found = self.0.iter().find(|(own, _)| own.path == path);
        found.map(|(_, value)| value).filter(|value| !value.is_null())
    }

    fn take(&mut self, path: &str) -> Option<Value> {
        self.0.extract_if(.., |(own, _)| own.path == path).next().map(|(_, value)| value)
    }

    pub fn set(&mut self, path: &str, value: Value) {
        self.0.iter_mut().filter(|(own, _)| own.path == path).for_each(|own| own.1 = value.clone());
    }

    pub fn id(&self, path: &str) -> Result<Option<Id>, Invalid> {
        let id = self.get(path).map(serde::Deserialize::deserialize).transpose();
        id.map_err(|why| Invalid::new(path, why))
    }

    /// The entry with these fields changed; with none, these fields and the defaults.
    pub fn apply<T: Serialize + DeserializeOwned>(&self, base: Option<&T>) -> Result<T, Invalid> {
        let whole = self.onto(base.map_or_else(|| json!({}), |base| json!(base)));
        serde_path_to_error::deserialize(whole).map_err(|error| {
            Invalid::new(error.path().to_string().trim_matches('.'), error.inner())
        })
    }

    pub fn onto(&self, mut whole: Value) -> Value {
        for (column, value) in &self.0 {
            merge(&mut whole, &column.path, value);
        }
        whole
    }

    /// Takes out `members`, each of which is an ID or an object.
    pub fn take_members(&mut self) -> Result<Option<Vec<Self>>, Invalid> {
        let items = match self.take("members") {
            // Many programs write `null` for a list that they have not set.
            None | Some(Value::Null) => return Ok(None),
            Some(Value::Array(items)) => items,
            Some(_) => return Err(Invalid::new("members", "expected a list")),
        };
        let read = |(at, item)| {
            let object = match item {
                Value::Object(object) => object,
                id => Map::from_iter([("user".into(), id)]),
            };
            Self::of_json(Kind::Members, object)
                .map_err(|why| why.within(&format!("members[{at}]")))
        };
        items.into_iter().enumerate().map(read).collect::<Result<_, _>>().map(Some)
    }
}

fn columns_of(
    kind: Kind,
    prefix: &str,
    object: Map<String, Value>,
) -> Result<Vec<(&'static Column, Value)>, Invalid> {
    let known = columns::all(kind).iter().map(|own| &*own.path);
    let column = |(key, value)| {
        let path = format!("{prefix}{key}");
        columns::find(kind, &path).map(|own| (own, value)).ok_or_else(|| {
            let advice = did_you_mean(&path, known.clone()).map(|own| format!("; {own}"));
            Invalid::new(&path, format!("unknown field{}", advice.unwrap_or_default()))
        })
    };
    object.into_iter().map(column).collect()
}

fn merge(whole: &mut Value, path: &str, value: &Value) {
    if whole.is_null() && !value.is_null() {
        *whole = json!({});
    }
    // What is no object stays, for its field to refuse.
    let Value::Object(fields) = whole else { return };
    match path.split_once('.') {
        Some((outer, _)) if value.is_null() && !fields.contains_key(outer) => {}
        Some((outer, rest)) => merge(fields.entry(outer).or_insert(Value::Null), rest, value),
        None if value.is_null() => _ = fields.remove(path),
        None => _ = fields.insert(path.into(), value.clone()),
    }
}
