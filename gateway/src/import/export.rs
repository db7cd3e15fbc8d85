//! The directory as a file that an import reads back unchanged. Defaults are left out.

use std::sync::LazyLock;

use floorcast_core::directory::{Directory, Group, Member, User};
use floorcast_core::value::Name;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::columns::{self, Column, Type};
use super::patch::Patch;
use super::{Kind, cell};

#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Json,
    Csv,
}

/// Without a kind, JSON has users and groups, and CSV has users.
pub fn export(
    directory: &Directory,
    format: Format,
    kind: Option<Kind>,
) -> Result<String, csv::Error> {
    if format == Format::Csv {
        return csv(directory, kind.unwrap_or(Kind::Users));
    }
    let section = |kind: Kind| {
        let line = |(key, entry): (&Name, Value)| {
            let mut fields = brief(kind, &entry);
            // An import keeps the members of a group that has no list.
            if let Some(group) = (kind == Kind::Groups).then(|| directory.copy_group(key)).flatten()
            {
                fields["members"] = group.members.iter().map(listed).collect();
            }
            format!("\n  {{\"{}\":{},{}", kind.key(), json!(key), &fields.to_string()[1..])
        };
        format!("\"{kind}\": [{}\n]", rows(directory, kind).map(line).collect::<Vec<_>>().join(","))
    };
    let kinds = kind.map_or(vec![Kind::Users, Kind::Groups], |kind| vec![kind]);
    Ok(format!("{{{}}}\n", kinds.into_iter().map(section).collect::<Vec<_>>().join(", ")))
}

/// A member with nothing but an ID is written as that ID.
fn listed(member: &Member) -> Value {
    let mut fields = brief(Kind::Members, &json!(member));
    if fields.as_object().is_some_and(|own| own.len() == 1) {
        fields["user"].take()
    } else {
        fields
    }
}

fn csv(directory: &Directory, kind: Kind) -> Result<String, csv::Error> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    let headings = columns::settings(kind).map(|own| &*own.path);
    writer.write_record([kind.key()].into_iter().chain(headings))?;
    for (key, entry) in rows(directory, kind) {
        let cells = columns::settings(kind).map(|own| {
            unusual(kind, own, &entry).map(|value| cell::write(&own.of, value)).unwrap_or_default()
        });
        writer.write_record([cell::write(&Type::Text, &json!(key))].into_iter().chain(cells))?;
    }
    let bytes = writer.into_inner().map_err(|error| error.into_error())?;
    // Without the mark, Excel reads the file in its own code page.
    let mark = if bytes.is_ascii() { "" } else { "\u{feff}" };
    Ok(format!("{mark}{}", String::from_utf8_lossy(&bytes)))
}

/// Each entry with its name, or each member with its group's.
fn rows(directory: &Directory, kind: Kind) -> Box<dyn Iterator<Item = (&Name, Value)> + '_> {
    let groups = directory.group_names("");
    match kind {
        Kind::Users => Box::new(directory.users("").map(|(name, user)| (name, json!(user)))),
        Kind::Groups => Box::new(groups.map(|name| (name, json!(directory.group_settings(name))))),
        Kind::Members => Box::new(groups.flat_map(|name| {
            let members = directory.copy_group(name).into_iter().flat_map(|own| own.members);
            members.map(move |member| (name, json!(member)))
        })),
    }
}

/// An entry's settings, less those that are the default.
pub fn brief(kind: Kind, entry: &Value) -> Value {
    let fields =
        columns::settings(kind).filter_map(|own| Some((own, unusual(kind, own, entry)?.clone())));
    Patch::new(kind, fields.collect()).map_or_else(|_| entry.clone(), |patch| patch.onto(json!({})))
}

fn unusual<'a>(kind: Kind, column: &Column, entry: &'a Value) -> Option<&'a Value> {
    fn defaults<T: Serialize + DeserializeOwned>(key: &str) -> Value {
        let mut entry = json!(serde_json::from_value::<T>(json!({key: "sip:any"})).ok());
        entry[key] = Value::Null;
        entry
    }
    static DEFAULTS: LazyLock<[Value; 3]> = LazyLock::new(|| {
        [defaults::<User>("id"), defaults::<Group>("id"), defaults::<Member>("user")]
    });
    Some(column.get(entry)).filter(|value| *value != column.get(&DEFAULTS[kind as usize]))
}
