//! Reading users and groups from CSV and JSON, as people save them.

mod cell;
mod json;
mod sheet;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use floorcast_core::Id;
use floorcast_core::directory::{Batch, Directory, Fault, Group, Member, Owner, User};
use floorcast_core::value::Name;
use schemars::JsonSchema;
use serde::Deserialize;

/// What the rows of a file are, where its columns do not show it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Users,
    Groups,
    Members,
}

impl Kind {
    /// Goes by the names of a row's fields.
    fn of<'a>(mut fields: impl Iterator<Item = &'a str> + Clone) -> Self {
        const OF_GROUPS: [&str; 6] =
            ["model", "members", "regroups", "phones", "codecs", "hang_time_ms"];
        if fields.clone().any(|field| field == "group") {
            Self::Members
        } else if fields.any(|field| OF_GROUPS.contains(&field)) {
            Self::Groups
        } else {
            Self::Users
        }
    }
}

/// One row, which is at `place`: such as `line 7`.
#[derive(Debug)]
struct Row {
    place: String,
    entry: Entry,
}

#[derive(Debug)]
enum Entry {
    User(Option<Name>, Box<User>),
    /// If the row has nothing to say of members, the group keeps its own.
    Group {
        name: Option<Name>,
        group: Box<Group>,
        has_members: bool,
    },
    /// The group's name or ID.
    Member(String, Member),
}

/// A file that has been read, and is yet to be set against the directory.
#[derive(Debug)]
pub struct Import(Vec<Row>);

/// The changes that a file asks for, and where in it each entry is.
#[derive(Debug)]
pub struct Plan {
    pub batch: Batch,
    pub places: Places,
}

#[derive(Debug, Default)]
pub struct Places(std::collections::HashMap<Owner, String>);

impl Places {
    pub fn blame(&self, fault: &Fault) -> String {
        format!(
            "{}: {}",
            self.0.get(&fault.entry).cloned().unwrap_or_else(|| fault.entry.to_string()),
            fault.error
        )
    }
}

impl Import {
    /// An error names the row.
    pub fn read(text: &str, kind: Option<Kind>) -> Result<Self, String> {
        let is_json = text.trim_start().starts_with(['{', '[']);
        let rows = if is_json { json::read(text, kind)? } else { sheet::read(text, kind)? };
        if rows.is_empty() { Err("the file has no rows".into()) } else { Ok(Self(rows)) }
    }

    pub fn plan(self, directory: &Directory) -> Result<Plan, String> {
        let (mut users, mut groups, mut places) =
            (Vec::new(), BTreeMap::<Name, Group>::new(), Places::default());
        let mut members = Vec::new();
        for Row { place, entry } in self.0 {
            // An entry with no name is the one that has its ID, or else is named after that.
            let named = |name: Option<Name>, known: Option<&Name>, id: &Id| {
                let derived = || id.user().parse().map_err(|why| format!("{place}: name: {why}"));
                name.or(known.cloned()).map_or_else(derived, Ok)
            };
            let owner = match entry {
                Entry::User(name, user) => {
                    let is_derived = name.is_none();
                    let name = named(name, directory.user_named_by(&user.id), &user.id)?;
                    let other = directory.user(&name).map(|other| &other.id);
                    refuse_to_replace(
                        other.filter(|&other| is_derived && *other != user.id),
                        &name,
                        &place,
                    )?;
                    users.push((name.clone(), Some(*user)));
                    Owner::User(name)
                }
                Entry::Group { name, mut group, has_members } => {
                    let is_derived = name.is_none();
                    let name = named(name, directory.group_named_by(&group.id), &group.id)?;
                    let other = directory.group(&name);
                    refuse_to_replace(
                        other.map(|own| &own.id).filter(|&own| is_derived && *own != group.id),
                        &name,
                        &place,
                    )?;
                    if let Some(before) = other.filter(|_| !has_members) {
                        group.members.clone_from(&before.members);
                    }
                    groups.insert(name.clone(), *group);
                    Owner::Group(name)
                }
                Entry::Member(group, member) => {
                    members.push((place, group, member));
                    continue;
                }
            };
            if let Some(first) = places.0.insert(owner.clone(), place.clone()) {
                return Err(format!("{place}: {owner} is at {first} already"));
            }
        }
        add_members(members, directory, &mut groups, &mut places)?;
        let groups = groups.into_iter().map(|(name, group)| (name, Some(group))).collect();
        Ok(Plan { batch: Batch { users, groups, declared: false }, places })
    }
}

/// A name that the file does not give may not take somebody else's place.
fn refuse_to_replace(other: Option<&Id>, name: &Name, place: &str) -> Result<(), String> {
    other.map_or(Ok(()), |other| {
        Err(format!("{place}: the name `{name}` is {other}'s; give this row a name"))
    })
}

/// Adds members to groups, or changes those who are there.
fn add_members(
    rows: Vec<(String, String, Member)>,
    directory: &Directory,
    groups: &mut BTreeMap<Name, Group>,
    places: &mut Places,
) -> Result<(), String> {
    let mut added: BTreeMap<Name, Vec<Member>> = BTreeMap::new();
    let mut seen = std::collections::HashMap::new();
    for (place, group, member) in rows {
        let by_id = |id: Id| {
            let fresh = groups.iter().find(|(_, own)| own.id == id).map(|(name, _)| name);
            fresh.or(directory.group_named_by(&id)).cloned()
        };
        let by_name = || {
            group
                .parse()
                .ok()
                .filter(|name| groups.contains_key(name) || directory.group(name).is_some())
        };
        let name = group.parse().ok().and_then(by_id).or_else(by_name);
        let name: Name =
            name.ok_or_else(|| format!("{place}: there is no group `{}`", group.escape_debug()))?;
        if let Some(first) = seen.insert((name.clone(), member.user.clone()), place.clone()) {
            return Err(format!("{place}: {} is in this group at {first} already", member.user));
        }
        places.0.entry(Owner::Group(name.clone())).or_insert(place);
        added.entry(name).or_default().push(member);
    }
    for (name, members) in added {
        if let Some(mut group) = groups.remove(&name).or_else(|| directory.group(&name).cloned()) {
            group.members.retain(|member| !seen.contains_key(&(name.clone(), member.user.clone())));
            group.members.extend(members);
            groups.insert(name, group);
        }
    }
    Ok(())
}

/// Reads a row's fields as `T`, naming the field that is wrong.
fn fields<'de, T: Deserialize<'de>, D: serde::Deserializer<'de>>(row: D) -> Result<T, String> {
    serde_path_to_error::deserialize(row).map_err(|error| match error.path().iter().len() {
        0 => error.inner().to_string(),
        _ => error.to_string(),
    })
}

/// Makes an entry of a row's fields, less its `name` or `group`, which is `key`.
fn entry<'de>(
    kind: Kind,
    key: Option<&str>,
    has_members: bool,
    row: impl serde::Deserializer<'de>,
) -> Result<Entry, String> {
    let name = || key.map(str::parse).transpose().map_err(|why| format!("name: {why}"));
    Ok(match kind {
        Kind::Users => Entry::User(name()?, fields(row)?),
        Kind::Groups => Entry::Group { name: name()?, group: fields(row)?, has_members },
        Kind::Members => Entry::Member(key.ok_or("missing field `group`")?.into(), fields(row)?),
    })
}

/// The field that names a row, or the row's group.
fn key_field(kind: Kind) -> &'static str {
    if kind == Kind::Members { "group" } else { "name" }
}

/// A heading as a field's name: `MCPTT ID` and `Receive-Only` are `id` and `receive_only`.
fn field_name(heading: &str) -> String {
    let words: Vec<&str> = heading
        .split(|c: char| c.is_whitespace() || c == '-')
        .filter(|own| !own.is_empty())
        .collect();
    match &*words.join("_").to_lowercase() {
        "mcptt_id" | "mcptt_group_id" => "id".into(),
        "organization" => "organisation".into(),
        other => other.into(),
    }
}
