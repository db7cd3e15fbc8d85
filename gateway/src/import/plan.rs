//! Setting a file's rows against the directory: the changes to make, and the report of them.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};

use floorcast_core::Id;
use floorcast_core::directory::{Batch, Directory, Fault, Group, Member, Owner, User};
use floorcast_core::value::Name;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::patch::Invalid;
use super::{Difference, Differences, Import, Kind, Row, edit};

/// The changes that a file asks for. An entry that stays as it is is not among them.
#[derive(Debug)]
pub struct Plan {
    pub batch: Batch,
    pub places: Places,
    pub report: Imported,
}

/// What an import has done, or in a dry run would do.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Imported {
    /// How many users the file has.
    pub users: usize,
    /// How many groups it has, or has members of.
    pub groups: usize,
    /// How many of those users and groups are new.
    pub added: usize,
    /// How many of the others differ.
    pub changed: usize,
    /// What is reset; in a dry run, all that differs.
    #[serde(default)]
    pub differences: Vec<Difference>,
    /// How many more there are than the list has room for.
    pub unlisted: usize,
    pub warnings: Vec<String>,
}

/// Where in the file each entry is.
#[derive(Debug)]
pub struct Places(HashMap<Owner, String>);

impl Places {
    pub fn blame(&self, Fault { entry, error }: &Fault) -> String {
        format!("{}: {error}", self.0.get(entry).cloned().unwrap_or_else(|| entry.to_string()))
    }
}

struct Planner<'a> {
    directory: &'a Directory,
    merge: bool,
    /// The first row of each entry.
    rows: HashMap<Owner, &'a Row>,
    users: BTreeMap<Name, User>,
    groups: BTreeMap<Name, Group>,
    differences: Differences,
}

impl Import {
    pub fn plan(self, directory: &Directory) -> Result<Plan, String> {
        let Self { rows, options, mut warnings } = self;
        let mut planner = Planner {
            directory,
            merge: options.merge,
            rows: HashMap::new(),
            users: BTreeMap::new(),
            groups: BTreeMap::new(),
            differences: Differences::new(options.dry_run),
        };
        for row in rows.iter().filter(|row| row.kind != Kind::Members) {
            planner.entry(row).map_err(|why| format!("{}: {why}", row.place))?;
        }
        planner.members(rows.iter().filter(|row| row.kind == Kind::Members))?;

        let Planner { rows: firsts, users, groups, differences, .. } = planner;
        let new_users = users.keys().filter(|name| directory.user(name).is_none()).count();
        let added = new_users
            + groups.keys().filter(|name| directory.group_settings(name).is_none()).count();
        if new_users > 0 && rows.iter().any(|row| row.is_guess) {
            warnings.push(format!("{GUESSED}; for groups, give --kind groups"));
        }
        let user_count = firsts.keys().filter(|own| matches!(own, Owner::User(_))).count();
        let report = Imported {
            users: user_count,
            groups: firsts.len() - user_count,
            added,
            changed: users.len() + groups.len() - added,
            differences: differences.listed,
            unlisted: differences.unlisted,
            warnings,
        };
        let places =
            Places(firsts.into_iter().map(|(own, row)| (own, row.place.clone())).collect());
        let batch = Batch {
            users: users.into_iter().map(|(name, user)| (name, Some(user))).collect(),
            groups: groups.into_iter().map(|(name, group)| (name, Some(group))).collect(),
            ..Batch::default()
        };
        Ok(Plan { batch, places, report })
    }
}

const GUESSED: &str = "the rows are read as users, since no column is one that only groups have";

fn owner(kind: Kind, name: Name) -> Owner {
    if kind == Kind::Users { Owner::User(name) } else { Owner::Group(name) }
}

impl<'a> Planner<'a> {
    fn entry(&mut self, row: &'a Row) -> Result<(), String> {
        let id = row.patch.id("id").map_err(|why| why.to_string())?;
        let (entry, mut patch) = (self.identify(row, id.as_ref())?, row.patch.clone());
        if let Some(first) = self.rows.get(&entry) {
            return repeated(first, row, &entry, id);
        }
        self.rows.insert(entry.clone(), row);
        let updates = self.merge || row.key.is_none() || row.is_summary;
        match self.id_of(&entry) {
            // The ID only finds the entry, and may be an alias or a SIP identity.
            Some(own) if row.key.is_none() => patch.set("id", json!(own)),
            Some(_) if id.is_none() && !updates => {
                return Err(
                    "a row with a name replaces, and so needs an `id`; with --merge it updates"
                        .into(),
                );
            }
            None if id.is_none() => {
                return Err(format!("there is no {entry}, and a new one needs an `id`"));
            }
            _ => {}
        }
        let (directory, differences) = (self.directory, &mut self.differences);
        let outcome = match &entry {
            Owner::User(name) => edit::user(directory, name, &patch, updates, differences)
                .map(|user| self.users.extend(user.map(|user| (name.clone(), user)))),
            Owner::Group(name) => edit::group(directory, name, patch, updates, differences)
                .map(|group| self.groups.extend(group.map(|group| (name.clone(), group)))),
        };
        outcome.map_err(|why| why.to_string())
    }

    fn id_of(&self, entry: &Owner) -> Option<&'a Id> {
        match entry {
            Owner::User(name) => self.directory.user(name).map(|own| &own.id),
            Owner::Group(name) => self.directory.group_settings(name).map(|own| &own.id),
        }
    }

    /// A row with no name is the entry that has its ID, or else is named after that.
    fn identify(&self, row: &Row, id: Option<&Id>) -> Result<Owner, String> {
        let named = |name: &str| {
            name.parse().map(|name| owner(row.kind, name)).map_err(|why| format!("name: {why}"))
        };
        let holder = id.and_then(|id| self.directory.owner(id));
        if let (true, Some(id), Some(group @ Owner::Group(_))) = (row.is_guess, id, holder) {
            return Err(format!("{id} already names {group}, and {GUESSED}; give --kind groups"));
        }
        match (&row.key, id, holder) {
            (Some(name), ..) => named(name),
            (None, None, _) => Err("missing field `id`".into()),
            (None, _, Some(own)) if matches!(own, Owner::User(_)) == (row.kind == Kind::Users) => {
                Ok(own.clone())
            }
            (None, Some(id), _) => {
                let entry = named(id.user())?;
                // A name that the file does not give may not take somebody else's place.
                self.id_of(&entry).map_or(Ok(entry), |other| {
                    let name = id.user();
                    Err(format!(
                        "{id} would be named `{name}`, and that name is {other}'s; {NAME_IT}"
                    ))
                })
            }
        }
    }

    /// Adds members to groups, or updates those who are there.
    fn members(&mut self, rows: impl Iterator<Item = &'a Row>) -> Result<(), String> {
        let fresh =
            self.groups.iter().map(|(name, group)| (group.id.clone(), name.clone())).collect();
        let mut by_group: BTreeMap<Name, Vec<&Row>> = BTreeMap::new();
        for row in rows {
            let name = self.group_of(row, &fresh).map_err(|why| format!("{}: {why}", row.place))?;
            by_group.entry(name).or_default().push(row);
        }
        for (name, rows) in by_group {
            let entry = Owner::Group(name.clone());
            self.rows.entry(entry.clone()).or_insert(rows[0]);
            let Some(mut group) = self.groups.get(&name).or(self.directory.group(&name)).cloned()
            else {
                continue;
            };
            let places: HashMap<Id, usize> =
                group.members.iter().map(|own| own.user.clone()).zip(0..).collect();
            let (mut seen, mut differs) = (HashMap::<Id, (&Row, Member)>::new(), false);
            for row in rows {
                let blame = |why: Invalid| format!("{}: {why}", row.place);
                let (id, mut patch) = (self.user_of(row).map_err(blame)?, row.patch.clone());
                let place = places.get(&id).copied();
                let before = place.map(|place| &group.members[place]);
                patch.set("user", json!(before.map_or(&id, |own| &own.user)));
                let member: Member = patch.apply(before).map_err(blame)?;
                match seen.entry(id) {
                    Entry::Vacant(room) => _ = room.insert((row, member.clone())),
                    Entry::Occupied(first) if first.get().1 == member => continue,
                    Entry::Occupied(first) => {
                        let (user, first) = (member.user, &first.get().0.place);
                        return Err(format!(
                            "{}: {user} is in this group at {first} already, {OTHERWISE}",
                            row.place
                        ));
                    }
                }
                differs |=
                    self.differences.compare((&entry, Some(&member.user)), before, &member, &patch);
                match place {
                    Some(place) => group.members[place] = member,
                    None => group.members.push(member),
                }
            }
            if differs {
                self.groups.insert(name, group);
            }
        }
        Ok(())
    }

    /// A member's group, by ID or by name. `fresh` has the IDs of the file's own groups.
    fn group_of(&self, row: &Row, fresh: &HashMap<Id, Name>) -> Result<Name, String> {
        let given = row.key.as_deref().ok_or("missing field `group`")?;
        let by_id = |id: Id| fresh.get(&id).or(self.directory.group_named_by(&id)).cloned();
        let exists = |name: &Name| {
            self.groups.contains_key(name) || self.directory.group_settings(name).is_some()
        };
        let found =
            given.parse().ok().and_then(by_id).or_else(|| given.parse().ok().filter(exists));
        found.ok_or_else(|| {
            format!("there is no group `{}`; import the groups first", given.escape_debug())
        })
    }

    /// A member's MCPTT ID, which may be given by the user's name.
    fn user_of(&self, row: &Row) -> Result<Id, Invalid> {
        let by_name = || {
            let name = row.patch.get("user").and_then(Value::as_str)?.parse().ok()?;
            self.users.get(&name).or(self.directory.user(&name)).map(|own| Some(own.id.clone()))
        };
        let unknown = |why: Invalid| Invalid::new("user", format!("{}, or a user's name", why.why));
        let id = row.patch.id("user").or_else(|why| by_name().ok_or_else(|| unknown(why)))?;
        id.ok_or_else(|| Invalid::new("", "missing field `user`"))
    }
}

const NAME_IT: &str = "add a column `name`, and give this row another name there";
const OTHERWISE: &str = "with other values; remove one of the two";

/// A second row for an entry is let through only if it says the same.
fn repeated(first: &Row, row: &Row, entry: &Owner, id: Option<Id>) -> Result<(), String> {
    let (Owner::User(name) | Owner::Group(name), place) = (entry, &first.place);
    let other = first.patch.id("id").ok().flatten();
    let mut patch = row.patch.clone();
    first.patch.get("id").into_iter().for_each(|spelling| patch.set("id", spelling.clone()));
    match id.zip(other).filter(|(id, other)| id != other) {
        Some((id, other)) if row.key.is_none() || first.key.is_none() => {
            Err(format!("{id} and {other}, at {place}, would both be named `{name}`; {NAME_IT}"))
        }
        Some((id, other)) => {
            Err(format!("{id} and {other}, at {place}, are both named `{name}`; rename one"))
        }
        None if first.key == row.key && first.patch == patch => Ok(()),
        None => Err(format!("{entry} is at {place} already, {OTHERWISE}")),
    }
}
