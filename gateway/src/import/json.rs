//! A JSON file: a list of rows, or an object with `users`, `groups` and `members`.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer};
use serde_json::{Map, Value};

use super::columns::field_name;
use super::layout::{Layout, Role};
use super::patch::Patch;
use super::{Kind, MOST_ROWS, Options, Row};

pub fn read(text: &str, options: &Options) -> Result<Vec<Row>, String> {
    let mut reader = serde_json::Deserializer::from_str(text);
    Check(&mut 0).deserialize(&mut reader).map_err(|error| error.to_string())?;
    let is_id = |(key, value): (&String, &Value)| field_name(key) == "id" && value.is_string();
    match serde_json::from_str(text).map_err(|error| error.to_string())? {
        // As `user show --json` prints one.
        Value::Object(row) if row.iter().any(is_id) => {
            section("", vec![Value::Object(row)].into(), options.kind, options)
        }
        Value::Object(sections) => {
            let mut all = Vec::new();
            for (name, rows) in sections {
                match Kind::named(&name) {
                    Some(kind) => all.append(&mut section(&name, rows, Some(kind), options)?),
                    None if name == "next" && rows.is_null() => {}
                    None if name == "next" => {
                        return Err(
                            "this is one page of a list; `floorcast export` gives all".into()
                        );
                    }
                    None => {
                        return Err(format!("`{name}`: expected `users`, `groups` or `members`"));
                    }
                }
            }
            Ok(all)
        }
        rows => section("", rows, options.kind, options),
    }
}

/// A list of rows, or an object of them by name.
fn section(
    name: &str,
    rows: Value,
    kind: Option<Kind>,
    options: &Options,
) -> Result<Vec<Row>, String> {
    let rows: Vec<(String, Option<String>, Value)> = match rows {
        Value::Array(rows) => (1..)
            .zip(rows)
            .map(|(number, row)| (format!("{name} item {number}").trim_start().into(), None, row))
            .collect(),
        Value::Object(rows) => {
            rows.into_iter().map(|(key, row)| (format!("{name}.{key}"), Some(key), row)).collect()
        }
        _ => return Err(format!("`{name}`: expected a list, or an object with names")),
    };
    let keys = rows.iter().filter_map(|(.., row)| row.as_object()).flat_map(Map::keys);
    let keys: Vec<String> = keys.collect::<BTreeSet<_>>().into_iter().cloned().collect();
    let filled = || {
        let fields = rows.iter().filter_map(|(.., row)| row.as_object()).flatten();
        let given: HashSet<_> = fields.filter(|own| !own.1.is_null()).map(|own| own.0).collect();
        keys.iter().map(|key| given.contains(key)).collect()
    };
    let layout = Layout::new(keys.clone(), filled, kind, None, options)?.accepting_answers();
    let roles: HashMap<String, Role> = keys.into_iter().zip(layout.roles.clone()).collect();
    let read = |(place, mut key, row): (String, Option<String>, Value)| {
        let Value::Object(row) = row else { return Err(format!("{place}: expected an object")) };
        let (mut fields, mut has_key) = (Vec::with_capacity(row.len()), false);
        for (field, mut value) in row {
            make_whole(&mut value);
            match (roles[&field], value) {
                (Role::Field(column), value) => fields.push((column, value)),
                (Role::Ignored, _) | (_, Value::Null) => {}
                (Role::Key, _) if has_key => {
                    return Err(format!("{place}: a field is given twice"));
                }
                (Role::Key, Value::String(given)) => (key, has_key) = (Some(given), true),
                (Role::Key, _) => return Err(format!("{place}: {field}: expected text")),
                (Role::Unknown, _) => return Err(format!("{place}: {}", layout.unknown())),
            }
        }
        let patch = Patch::new(layout.kind, fields).map_err(|why| format!("{place}: {why}"))?;
        Ok(Row::new(place, &layout, key, patch))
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

/// Refuses an object that has a key twice, since the later would silently win. It counts the
/// objects, and refuses too many before any is kept.
struct Check<'a>(&'a mut usize);

impl<'de> DeserializeSeed<'de> for Check<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($kind:ty)?))*) => {$(
        fn $method<E>(self $(, _: $kind)?) -> Result<(), E> {
            Ok(())
        }
    )*};
}

impl<'de> de::Visitor<'de> for Check<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    accept!(visit_unit() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_f64(f64) visit_str(&str));

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let mut count = 0;
        while items.next_element_seed(Check(self.0))?.is_some() {
            count += 1;
            refuse_excess(count)?;
        }
        Ok(())
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        *self.0 += 1;
        refuse_excess(*self.0)?;
        let mut keys = HashSet::new();
        while let Some(key) = map.next_key::<String>()? {
            map.next_value_seed(Check(self.0))?;
            if let Some(key) = keys.replace(key) {
                return Err(de::Error::custom(format!("`{key}` is given twice")));
            }
            refuse_excess(keys.len())?;
        }
        Ok(())
    }
}

fn refuse_excess<E: de::Error>(count: usize) -> Result<(), E> {
    let why = || E::custom(format!("split the file, which passes {MOST_ROWS} objects or items"));
    if count > MOST_ROWS { Err(why()) } else { Ok(()) }
}
