//! A JSON file: a list of rows, or an object with `users`, `groups` and `members`.

use std::fmt;

use serde::de::{self, Deserialize, Deserializer};
use serde_json::{Map, Value};

use super::{Kind, Row, entry, field_name, key_field};

pub(super) fn read(text: &str, kind: Option<Kind>) -> Result<Vec<Row>, String> {
    let NoRepeats = serde_json::from_str(text).map_err(|error| error.to_string())?;
    match serde_json::from_str(text).map_err(|error| error.to_string())? {
        Value::Object(sections) => {
            let section = |(name, rows): (String, Value)| match &*field_name(&name) {
                "users" => section(&name, rows, Some(Kind::Users)),
                "groups" => section(&name, rows, Some(Kind::Groups)),
                "members" => section(&name, rows, Some(Kind::Members)),
                _ => Err(format!("`{name}`: expected `users`, `groups` or `members`")),
            };
            let sections = sections.into_iter().map(section).collect::<Result<Vec<_>, _>>()?;
            Ok(sections.into_iter().flatten().collect())
        }
        rows => section("", rows, kind),
    }
}

/// A list of rows, or an object of them by name.
fn section(name: &str, rows: Value, kind: Option<Kind>) -> Result<Vec<Row>, String> {
    let rows: Vec<(String, Option<String>, Value)> = match rows {
        Value::Array(rows) => (1..)
            .zip(rows)
            .map(|(number, row)| (format!("{name} item {number}"), None, row))
            .collect(),
        Value::Object(rows) => {
            rows.into_iter().map(|(key, row)| (format!("{name}.{key}"), Some(key), row)).collect()
        }
        _ => return Err(format!("`{name}`: expected a list, or an object with names")),
    };
    let names: Vec<String> = (rows.iter().filter_map(|(.., row)| row.as_object()))
        .flat_map(|row| row.keys().map(|key| field_name(key)))
        .collect();
    let kind = kind.unwrap_or_else(|| Kind::of(names.iter().map(String::as_str)));
    let read = |(place, key, row): (String, Option<String>, Value)| {
        let place = place.trim_start().to_owned();
        let Value::Object(row) = row else { return Err(format!("{place}: expected an object")) };
        let count = row.len();
        let mut row: Map<String, Value> =
            row.into_iter().map(|(key, value)| (field_name(&key), value)).collect();
        if row.len() < count {
            return Err(format!("{place}: a field is given twice"));
        }
        row.retain(|_, value| !value.is_null());
        row.values_mut().for_each(make_whole);
        let key = match row.remove(key_field(kind)) {
            Some(Value::String(given)) => Some(given),
            Some(_) => return Err(format!("{place}: {}: expected text", key_field(kind))),
            None => key,
        };
        let entry = entry(kind, key.as_deref(), row.contains_key("members"), Value::Object(row));
        entry.map_err(|why| format!("{place}: {why}")).map(|entry| Row { place, entry })
    };
    rows.into_iter().map(read).collect()
}

/// A column with a gap in it is often saved with `.0` on each number.
fn make_whole(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(make_whole),
        Value::Object(fields) => fields.values_mut().for_each(make_whole),
        Value::Number(number) => {
            if let Some(Ok(whole)) = number.to_string().strip_suffix(".0").map(str::parse::<u64>) {
                *number = whole.into();
            }
        }
        _ => {}
    }
}

/// Any JSON in which no object has a key twice. Otherwise the later would silently win.
struct NoRepeats;

impl<'de> Deserialize<'de> for NoRepeats {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?))*) => {$(
        fn $method<E>(self $(, _: $kind)?) -> Result<Self, E> {
            Ok(self)
        }
    )*};
}

impl<'de> de::Visitor<'de> for NoRepeats {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str));

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<Self, A::Error> {
        while let Some(Self) = items.next_element()? {}
        Ok(self)
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Self, A::Error> {
        let mut keys = std::collections::HashSet::new();
        while let Some((key, Self)) = map.next_entry::<String, _>()? {
            if let Some(key) = keys.replace(key) {
                return Err(de::Error::custom(format!("`{key}` is given twice")));
            }
        }
        Ok(self)
    }
}
